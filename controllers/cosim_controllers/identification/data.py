"""Logs as the arrays that a model is trained and scored on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import cosim
from cosim_controllers.models.gru import GruModel, Scale
from cosim_controllers.support.arrays import Array


class Series(NamedTuple):
    """An unbroken stretch of rows."""

    inputs: Array
    outputs: Array

    def rows(self, rows: slice) -> "Series":
        return Series(self.inputs[rows], self.outputs[rows])


def plant_signals(log: cosim.Log) -> tuple[list[str], list[str]]:
    """The signals that the log's plants read from outside, and those that they write."""
    outputs = [name for name, info in log.signals.items() if info.role == "output"]
    plants = dict.fromkeys(log.signals[name].writer for name in outputs)
    reads = dict.fromkeys(name for plant in plants for name in log.components[plant]["reads"])
    return [name for name in reads if name not in outputs], outputs


def read_series(log: cosim.Log, inputs: dict[str, str | None], outputs: dict[str, str | None]) -> Series:
    """The signals of a log, each in the unit that is given for it."""

    def table(units: dict[str, str | None]) -> Array:
        columns = {name: log.read(name, unit) for name, unit in units.items()}
        for name, column in columns.items():
            if column.ndim > 1:
                raise cosim.InputError(f"{log.path}: '{name}' is an array, and a model takes scalars. Leave it out.")
        return np.column_stack(list(columns.values()))

    return Series(table(inputs), table(outputs))


def scales_of(units: dict[str, str | None], values: Array, side: str) -> dict[str, Scale]:
    scales = {}
    for (name, unit), column in zip(units.items(), values.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise cosim.InputError(
                f"'{name}' never changes in the data, so nothing can be learned of it. Excite it, or list the "
                f"{side} without it."
            )
        scales[name] = Scale(unit=unit, mean=float(column.mean()), spread=float(column.std()))
    return scales


def free_run_fit(model: GruModel, data: Sequence[Series], washout: int) -> dict[str, float | None]:
    """100 (1 - |y - prediction| / |y - mean y|) for each output, from the inputs alone. None for a constant one."""
    measured = np.concatenate([series.outputs[washout:] for series in data])
    predicted = np.concatenate([model.predict(series.inputs)[washout:] for series in data])
    error, variation = np.linalg.norm(measured - predicted, axis=0), np.linalg.norm(measured - measured.mean(0), axis=0)
    return {
        name: float(100 * (1 - miss / spread)) if spread > 0 else None
        for name, miss, spread in zip(model.outputs, error, variation, strict=True)
    }


def free_run_error(model: GruModel, series: Series, washout: int) -> float:
    """The mean of the outputs' RMS errors, each in units of its spread in the model's first training."""
    errors = (model.predict(series.inputs) - series.outputs)[washout:]
    return float(np.mean(np.sqrt(np.mean(errors**2, axis=0)) / [scale.spread for scale in model.outputs.values()]))
