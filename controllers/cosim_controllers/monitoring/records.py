"""Logs and CSV files as features, on the baseline's step and with their gaps."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cosim
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.support.arrays import Array

Source = cosim.Log | str | os.PathLike[str]


class Record(NamedTuple):
    name: str
    time: Array
    features: Array
    """Of the window that ends at each time; NaN where there is none."""
    gaps: list[tuple[float, float]]
    """The first and last time of each stretch without usable data."""


def open_source(source: Source) -> cosim.Log | cosim.CsvTable:
    if isinstance(source, cosim.Log):
        return source
    return cosim.Log(source) if Path(source).suffix.lower() in (".h5", ".hdf5") else cosim.CsvTable(Path(source))


def step_of(source: cosim.Log | cosim.CsvTable) -> float:
    if isinstance(source, cosim.Log):
        return source.step
    intervals = np.diff(np.unique(source.times))
    if not len(intervals):
        raise cosim.InputError(f"{source.path} has only one time. Give a longer record.")
    return float(np.median(intervals))


def read_record(source: cosim.Log | cosim.CsvTable, definition: FeatureSet, step: float) -> Record:
    """Each step takes the row nearest to it. With none within half a step, or an empty cell, it is a gap."""
    if isinstance(source, cosim.Log):
        times, columns = source.time, {name: source.read(name, unit) for name, unit in definition.signals.items()}
    else:
        times = source.times
        columns = {name: source.values(name, unit, allow_gaps=True) for name, unit in definition.signals.items()}
    for name in (name for name, column in columns.items() if column.ndim > 1):
        raise cosim.InputError(f"{source.path}: '{name}' is an array, and a feature takes scalars.")
    if len(times) < 2 or step_of(source) > 1.25 * step:
        raise cosim.InputError(f"{source.path} has fewer rows than one each {step:g} s, the baseline's step.")

    grid = times[0] + step * np.arange(int((times[-1] - times[0]) / step + 0.5) + 1)
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, grid, side="right")
    sources = definition.sources({name: column[nearest] for name, column in columns.items()})
    sources[np.abs(times[nearest] - grid) > step / 2] = np.nan
    edges = np.flatnonzero(np.diff(np.concatenate([[0], ~np.isfinite(sources).all(axis=1), [0]])))
    gaps = [(float(grid[first]), float(grid[end - 1])) for first, end in edges.reshape(-1, 2)]
    return Record(str(source.path), grid, definition.sliding(sources), gaps)
