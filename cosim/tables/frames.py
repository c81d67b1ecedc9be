"""Data that has its columns already: a data frame, a dict of arrays, or a log."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cosim.components.ports import element_names
from cosim.log.reader import Log
from cosim.support.errors import InputError, listing
from cosim.tables.dates import looks_like_date
from cosim.tables.header import Title, as_time, time_index, title_of
from cosim.tables.sheet import Sheet


def log_sheet(log: Log) -> Sheet:
    titles, columns = [Title("time", "time", "s")], [log.time]
    for name, info in log.signals.items():
        titles += [Title(each, each, info.unit, info.difference) for each in element_names(name, info.shape)]
        columns += list(log[name].reshape(len(log.time), int(np.prod(info.shape))).T)
    return replace(Sheet.of(log.path, titles, columns), has_measurements=False)


def as_frame(data: Any, path: Path) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame | pd.Series):
        return pd.DataFrame(data) if isinstance(data, pd.Series) else data
    if hasattr(data, "to_pandas"):  # Polars and Arrow
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping):
        raise InputError(
            f"A table is a file, a data frame or a dict of arrays such as {{'time': t, 'u': u}}, "
            f"not a {type(data).__name__}."
        )
    columns: dict[str, Any] = {}
    for name, values in data.items():
        if isinstance(values, pd.Series | pd.Index):
            columns[str(name)] = values.array
            continue
        try:
            array, title = np.asarray(values), title_of(str(name))
        except ValueError as error:
            raise InputError(f"{path}: the rows of '{name}' differ in length. Give each the same.") from error
        if array.ndim < 2 or array.shape[1:] == (1,):
            columns[str(name)] = array.ravel()
        else:
            names = (each + title.cell[len(title.name) :] for each in element_names(title.name, array.shape[1:]))
            columns |= zip(names, array.reshape(len(array), int(np.prod(array.shape[1:]))).T, strict=True)
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing([f"{name} has {len(column)}" for name, column in columns.items()])
        raise InputError(f"{path}: its columns differ in length ({lengths}). Give each a value for every time.")
    return pd.DataFrame(columns)


def frame_sheet(frame: pd.DataFrame, path: Path, time_column: str | None) -> Sheet:
    """The time is a column, or else the index. Units stand in the names, or in `frame.attrs["units"]`."""
    units = frame.attrs.get("units")
    names = [".".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    titles = list(map(title_of, names))
    columns = [frame.iloc[:, place] for place in range(len(names))]
    index = frame.index
    is_timed = index.dtype.kind in "mM" or isinstance(index, pd.PeriodIndex)
    has_time = bool(titles) and time_index(titles, time_column) is not None
    if is_timed or any(index.names) or (index.dtype.kind in "fO" and not has_time):
        levels = [str(name or "time") for name in index.names]
        names, titles = [*levels, *names], [*map(title_of, levels), *titles]
        columns = [*(pd.Series(index.get_level_values(level)) for level in range(index.nlevels)), *columns]
    if isinstance(units, Mapping):
        for place, name in ((place, name) for place, name in enumerate(names) if name in units):
            titles[place] = Title(name, name, units[name] or None)

    time = 0 if is_timed and not time_column else time_index(titles, time_column) if titles else None
    if time is None and not time_column:
        moments = (c.dtype.kind in "mM" or any(looks_like_date(str(cell)) for cell in c.iloc[:1]) for c in columns)
        time = next((place for place, is_moment in enumerate(moments) if is_moment), None)
    if time is None:
        raise InputError(
            f"{path} has no column '{time_column or 'time'}', and no index of times. Its columns are: {listing(names)}."
        )
    titles[time] = as_time(titles[time])
    for place in (place for place, column in enumerate(columns) if column.dtype.kind == "m"):
        titles[place] = titles[place]._replace(unit="s")
    sheet = Sheet.of(path, titles, list(map(_plain_column, columns)), time)
    if zone := getattr(columns[time].dtype, "tz", None):
        sheet.zone = getattr(zone, "key", None) or getattr(zone, "zone", None) or columns[time].iloc[0].strftime("%z")
    return sheet


def _plain_column(column: pd.Series) -> pd.Series:
    """Numbers or text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    column = column.infer_objects()
    if column.dtype.kind == "m":
        return pd.Series(column.dt.total_seconds())
    if column.dtype.kind == "M":
        is_zoned = getattr(column.dtype, "tz", None) is not None
        moments = pa.array(column.dt.tz_convert(None) if is_zoned else column).cast(pa.large_string())
        texts = pd.Series(moments, dtype="str").str.replace(r"\.0+$", "", regex=True)
        return (texts + "Z" if is_zoned else texts).fillna("")
    if column.dtype.kind in "fiub":
        return column if isinstance(column.dtype, np.dtype) else pd.Series(column.to_numpy(float, na_value=np.nan))
    return column.astype("str").fillna("").str.strip()
