"""Logs and tables as features, on the baseline's step and with their gaps."""

from __future__ import annotations  # naming DataTable would load pandas

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import cosim
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.support.arrays import Array


class Record(NamedTuple):
    name: str
    time: Array
    features: Array
    """Of the window that ends at each time; NaN where there is none."""
    gaps: list[tuple[float, float]]
    """The first and last time of each stretch without usable data."""


def step_of(source: cosim.Log | cosim.DataTable, definition: FeatureSet) -> float:
    return source.step if isinstance(source, cosim.Log) else source.usual_step(list(definition.signals))


def read_record(source: cosim.Log | cosim.DataTable, definition: FeatureSet, step: float) -> Record:
    if step_of(source, definition) > 1.25 * step or (isinstance(source, cosim.Log) and len(source.time) < 2):
        raise cosim.InputError(f"{source.path} has fewer rows than one each {step:g} s, the baseline's step.")
    grid, columns = read_columns(source, definition.signals, step)
    sources = definition.sources(columns)
    sources[~np.all([np.isfinite(column) for column in columns.values()], axis=0)] = np.nan
    edges = np.flatnonzero(np.diff(np.concatenate([[0], ~np.isfinite(sources).all(axis=1), [0]])))
    gaps = [(float(grid[first]), float(grid[end - 1])) for first, end in edges.reshape(-1, 2)]
    return Record(str(source.path), grid, definition.sliding(sources), gaps)


def read_columns(
    source: cosim.Log | cosim.DataTable, units: Mapping[str, str | None], step: float
) -> tuple[Array, dict[str, Array]]:
    """The times, and the signals as a component would have read them: as measured, where that is not the truth."""
    known = source.signals if isinstance(source, cosim.Log) else source.columns
    sensed = {name: f"{name}.measured" if f"{name}.measured" in known else name for name in units}
    if not isinstance(source, cosim.Log):
        samples = source.resample({sensed[name]: unit for name, unit in units.items()}, step)
        source.warn()
        return samples.time, {name: samples.values[sensed[name]] for name in units}
    columns = {name: source.read(sensed[name], unit) for name, unit in units.items()}
    for name in (name for name, column in columns.items() if column.ndim > 1):
        raise cosim.InputError(f"{source.path}: '{name}' is an array, and a feature takes scalars.")
    grid = source.time[0] + step * np.arange(int((source.time[-1] - source.time[0]) / step + 0.5) + 1)
    nearest = np.searchsorted((source.time[:-1] + source.time[1:]) / 2, grid, side="right")
    is_gap = np.abs(source.time[nearest] - grid) > step / 2
    return grid, {name: np.where(is_gap, np.nan, column[nearest]) for name, column in columns.items()}
