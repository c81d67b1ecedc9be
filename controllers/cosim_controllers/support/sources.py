"""Opening the data that a user gives to a command."""

from __future__ import annotations  # naming DataTable would load pandas

import os
from pathlib import Path
from typing import Any

import cosim

Source = Any
"""A log, a `cosim.DataTable`, or whatever one is made from."""


def open_source(source: Source) -> cosim.Log | cosim.DataTable:
    """A log stays one, as it knows its scenario, and only the signals that are needed are read from it."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".h5", ".hdf5"):
        return cosim.Log(source)
    if isinstance(source, cosim.Log):
        return source
    return source if isinstance(source, cosim.DataTable) else cosim.DataTable(source)


def listed(sources: Source) -> list[Source]:
    """One source may stand alone. A data frame and a dict are one source, though they can be iterated."""
    is_one = isinstance(sources, str | os.PathLike | cosim.Log) or hasattr(sources, "keys") or hasattr(sources, "shape")
    return [] if sources is None else list(sources) if not is_one and hasattr(sources, "__iter__") else [sources]
