"""Records as the unbroken segments that a model is fitted to and scored on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

import cosim
from cosim_controllers.models.base import Scale
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.sources import Source, open_source

Units = Mapping[str, str | None]

_BRIDGED_STEPS = 3
"""Holes this short are closed, or a few bad rows in each tag would leave no stretch long enough to train on."""


class Series(NamedTuple):
    """An unbroken stretch of rows."""

    inputs: Array
    outputs: Array

    def rows(self, rows: slice) -> "Series":
        return Series(self.inputs[rows], self.outputs[rows])

    def without_gaps(self) -> list["Series"]:
        """The stretches in which no value is missing."""
        is_whole = np.isfinite(np.hstack(self)).all(axis=1)
        edges = np.flatnonzero(np.diff(is_whole, prepend=False, append=False))
        return [self.rows(slice(first, end)) for first, end in edges.reshape(-1, 2)]


class Data(NamedTuple):
    step: float
    inputs: Units
    outputs: Units
    segments: list[Series]

    def last(self, steps: int | None) -> "Data":
        """With only so many rows at its end, or with all."""
        kept, left = list[Series](), steps or sum(len(series.inputs) for series in self.segments)
        for series in reversed(self.segments):
            if left > 0:
                kept.insert(0, series.rows(slice(-left, None)))
            left -= len(series.inputs)
        return self._replace(segments=kept)


def load_segments(sources: Sequence[Source], inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> Data:
    """These signals, or else those of the plant, at the step and in the units of the first log or else table."""
    opened = [open_source(source) for source in sources]
    logs = [source for source in opened if isinstance(source, cosim.Log)]
    first = (logs or opened)[0]
    for log in (log for log in logs if log.step != logs[0].step):
        raise cosim.InputError(
            f"{log.name} has a step of {log.step:g} s and {logs[0].name} of {logs[0].step:g} s. A model has one step."
        )
    found = plant_signals(first) if isinstance(first, cosim.Log) else ([], [])
    sides = [given or own for given, own in zip((inputs, outputs), found, strict=True)]
    if not all(sides):
        lack = "has no plant with inputs and outputs" if logs else "does not say which columns are inputs and outputs"
        raise cosim.InputError(f"{first.path} {lack}. Name them in the plan's 'inputs' and 'outputs'.")
    if isinstance(first, cosim.Log):
        step = first.step
        reads, writes = ({n: first.signals[n].unit if n in first.signals else None for n in side} for side in sides)
    else:
        step = first.usual_step([*sides[0], *sides[1]])
        reads, writes = ({name: first.unit(name) for name in side} for side in sides)
    return segments_at(opened, step, reads, writes)


def segments_at(sources: Sequence[Source], step: float, inputs: Units, outputs: Units) -> Data:
    """These signals in these units. Tables are resampled to the step."""
    series = []
    for source in map(open_source, sources):
        if not isinstance(source, cosim.Log):
            series.append(_resampled(source, inputs, outputs, step))
        elif source.step == step:
            series.append(read_series(source, inputs, outputs))
        else:
            raise cosim.InputError(f"{source.path} has a step of {source.step:g} s, and the model of {step:g} s.")
    return Data(step, inputs, outputs, [segment for each in series for segment in each.without_gaps()])


def _resampled(table: "cosim.DataTable", inputs: Units, outputs: Units, step: float) -> Series:
    units = {**inputs, **outputs}
    if (own := table.usual_step(list(units))) > 1.25 * step:
        raise cosim.InputError(f"{table.path} has a row each {own:g} s, and the model a step of {step:g} s.")
    sensed = {name: f"{name}.measured" if f"{name}.measured" in table.columns else name for name in units}
    values = table.resample({sensed[name]: unit for name, unit in units.items()}, step, bridge=_BRIDGED_STEPS).values
    table.warn()
    return Series(*(np.column_stack([values[sensed[name]] for name in side]) for side in (inputs, outputs)))


def plant_signals(log: cosim.Log) -> tuple[list[str], list[str]]:
    """The signals that the log's plants read from outside, and those that they write."""
    outputs = [name for name, info in log.signals.items() if info.role == "output"]
    plants = dict.fromkeys(log.signals[name].writer for name in outputs)
    reads = dict.fromkeys(name for plant in plants for name in log.components[plant]["reads"])
    return [name for name in reads if name not in outputs], outputs


def read_series(log: cosim.Log, inputs: Units, outputs: Units) -> Series:
    """The signals of a log as the sensors measured them, each in the unit that is given for it."""

    def table(units: Units) -> Array:
        sensed = {name: f"{name}.measured" if f"{name}.measured" in log.signals else name for name in units}
        columns = {name: log.read(sensed[name], unit) for name, unit in units.items()}
        for name, column in columns.items():
            if column.ndim > 1:
                raise cosim.InputError(f"{log.path}: '{name}' is an array, and a model takes scalars. Leave it out.")
        return np.column_stack(list(columns.values()))

    return Series(table(inputs), table(outputs))


def hold_out(segments: Sequence[Series], share: float) -> tuple[list[Series], list[Series]]:
    """The start of each segment, and this share at its end."""
    cuts = [round(len(series.inputs) * (1 - share)) for series in segments]
    seen = [series.rows(slice(cut)) for series, cut in zip(segments, cuts, strict=True)]
    return seen, [series.rows(slice(cut, None)) for series, cut in zip(segments, cuts, strict=True)]


def longer_than(rows: int, segments: Sequence[Series], mend: str) -> list[Series]:
    longest = max((len(series.inputs) for series in segments), default=0)
    if longest <= rows:
        raise cosim.InputError(
            f"The data is too short: a stretch of {longest} rows, where more than {rows} are needed. "
            f"Give a longer log, or {mend}."
        )
    return [series for series in segments if len(series.inputs) > rows]


def scales_of(data: Data) -> tuple[dict[str, Scale], dict[str, Scale]]:
    """Of the inputs and of the outputs."""

    def of_side(units: Units, tables: list[Array], side: str) -> dict[str, Scale]:
        scales = {}
        for (name, unit), column in zip(units.items(), np.concatenate(tables).T, strict=True):
            if np.ptp(column) <= 1e-12 * np.abs(column).max():
                raise cosim.InputError(
                    f"'{name}' never changes in the data, so nothing can be learned of it. Excite it, or list the "
                    f"{side} without it."
                )
            scales[name] = Scale(unit=unit, mean=float(column.mean()), spread=float(column.std()))
        return scales

    inputs = of_side(data.inputs, [series.inputs for series in data.segments], "inputs")
    return inputs, of_side(data.outputs, [series.outputs for series in data.segments], "outputs")
