"""Data from any source, as a time axis and named columns."""

import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.components.ports import element_names
from cosim.support.arrays import Array
from cosim.support.durations import Duration, format_duration, seconds
from cosim.support.errors import InputError, listing, suggest
from cosim.support.size_limits import check_size
from cosim.support.units import conversion, is_unit
from cosim.tables.bad_values import coded_rows, flagged_rows
from cosim.tables.dates import Order, looks_like_date
from cosim.tables.header import meant_unit, told_apart
from cosim.tables.long_format import Source, group_by_tag, tagged_sources
from cosim.tables.numbers import Mark, is_missing, is_truth, read_numbers, shows, starts_as_number
from cosim.tables.resampling import Samples, first_time, resample, usual_step
from cosim.tables.sheet import Cells, Mask, Rows, any_cell, is_numeric
from cosim.tables.sources import open_sheet
from cosim.tables.times import TimeSettings, read_axis

_SUBSCRIPT = re.compile(r"\[[\d, ]+\]$")
_LEFT_OUT = "and count as gaps."


class DataTable:
    """Signals over time, from a file or from memory. Each may carry a unit, as in `P [kW]`.

    The source is the path of a CSV, Excel, Parquet, EPW, Modelica or MAT file or of a log; or a `Log`, a data frame or
    a dict of arrays. The options are those of a scenario's `table`. Times of day without a date count from the first
    row, or with `from_midnight` as they stand.
    """

    def __init__(
        self,
        path: Any,
        *,
        time_column: str | None = None,
        time_unit: str | None = None,
        time_zero: str | None = None,
        time_zone: str | None = None,
        date_order: Order | None = None,
        decimal: Mark | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        tag_column: str | None = None,
        missing: Sequence[str | float] | None = None,
        from_midnight: bool = False,
    ) -> None:
        self._sheet = found = open_sheet(path, time_column, encoding, sheet)
        self.path, self._decimal = found.path, decimal
        self.notes = found.notes
        """What was assumed in reading it, for the user to see. Reading a column may add to them."""
        self.doubts = found.doubts
        """What may have been misread, each with its mend. Reading a column may add to them."""
        self._words = {word.strip().lower() for word in missing or () if isinstance(word, str)}
        self._codes = None if missing is None else [code for code in missing if not isinstance(code, str)]
        self._file_shows = functools.cache(lambda mark: any(shows(column, mark) for column in found.columns))

        tag_index = group_by_tag(found, tag_column) if found.has_measurements else None
        axis = read_axis(found, TimeSettings(time_unit, date_order, time_zone, time_zero, from_midnight), self._numbers)
        self._row_times = self._in_order(axis.times)
        self.is_long = found.tags is not None
        """Whether it is in long format, where each signal has rows and times of its own."""
        self.times: Array = np.unique(self._row_times) if self.is_long else self._row_times
        """Seconds, never falling."""

        own = [index for index, title in enumerate(found.titles) if title.name and index not in axis.columns]
        tagged = [] if tag_index is None else tagged_sources(found, tag_index, own)
        if tag_index is not None and self.is_long:
            self.notes.append(f"it is in long format, and '{found.titles[tag_index].name}' names each row's signal.")
        listed = tagged if self.is_long else [Source(found.titles[index], index) for index in own]
        titles = told_apart([source.title for source in listed])
        self.columns = [title.name for title in titles]
        """The names of the columns but the time's, or in long format those of the tags."""
        self._exact: dict[str, list[Source]] = {}
        self._loose: dict[str, list[Source]] = {}
        plain = set(self.columns)
        for source, title in zip(listed, titles, strict=True):
            for name in {title.name, title.cell, title.name if source.title.name in plain else source.title.name}:
                self._exact.setdefault(name, []).append(source._replace(title=title))
            self._loose.setdefault(_loosely(title.name), []).append(source._replace(title=title))
        for source in tagged:  # a file of one tag answers to that name too
            self._exact.setdefault(source.title.name, [source])

    def __repr__(self) -> str:
        return f"<DataTable {self.path}: {len(self.times)} times, columns {listing(self.columns)}>"

    def _in_order(self, times: Array) -> Array:
        sheet = self._sheet
        if np.isnan(times).any():
            self.notes.append(f"skipped {np.isnan(times).sum()} empty rows in an hour that a clock change left out.")
            sheet.keep(~np.isnan(times))
            times = times[~np.isnan(times)]
        steps = sheet.steps(times)
        if not np.any(steps < 0):
            return times
        if sheet.tags is None and not (len(steps) > 1 and np.all(steps < 0)):
            row, cells = int(np.argmax(steps < 0)) + 1, sheet.cells(sheet.time_index)
            raise InputError(
                f"{sheet.place(sheet.lines[row])}: the time goes back, from {cells.text(row - 1)} to "
                f"{cells.text(row)}. Sort the rows by time. If the clock was put back, add the UTC offset. "
                "If a column names each row's signal, set tag_column."
            )
        if sheet.tags is None:
            self.notes.append("its newest row is first, so it was read from the end.")
        order = np.argsort(times) if sheet.tags is None else np.lexsort((times, sheet.tags))
        sheet.keep(order)
        return times[order]

    def matching(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that have columns. If none has, the file is surely not the one that was meant."""
        spelled = set(names)
        found = [
            name
            for name in names
            if ((column := self.column_for(name)) and (name in self._exact or column not in spelled))
            or (not column and any(element not in spelled for element in self._elements(name)))
        ]
        if not found:
            raise InputError(
                f"{self.path}: none of its columns ({listing(self.columns)}) is an input. "
                f"Name them after the inputs: {listing(names) or 'there are none'}."
            )
        return found

    def column_for(self, name: str) -> str | None:
        """The column of that name, or else the one that differs from it in letter case alone."""
        found = self._exact.get(name) or self._loose.get(_loosely(name), [])
        if len(found) > 1:
            names = list(dict.fromkeys(source.title.name for source in found))
            mend = f"Name the one that is meant: {listing(names)}" if len(names) > 1 else "Give each a name of its own"
            raise InputError(f"{self.path}: there are {len(found)} columns named '{name}'. {mend}.")
        return found[0].title.name if found else None

    def columns_for(self, name: str, shape: tuple[int, ...] = ()) -> list[str]:
        """The columns that hold a signal: its own, or for an array `x[1]`, `x[2]` and so on."""
        names = [name] if self.column_for(name) else element_names(name, shape)
        return [self._source(each).title.name for each in names]

    def unit(self, name: str, target: str | None = None) -> str | None:
        """That of a column, or of an array's first column that has one. A `target` unit settles what `C` means."""
        if not self.column_for(name) and (elements := self._elements(name)):
            return next(filter(None, (self.unit(element, target) for element in elements)), None)
        title = self._source(name).title
        is_part_of_name = name == title.cell != title.name and not is_unit(title.unit or "")  # as in f(x)
        return None if is_part_of_name else meant_unit(title, target)

    def is_text(self, name: str) -> bool:
        """Whether a column has words, dates or nothing, and no number."""
        column = self._cells(name).column
        if is_numeric(column):
            return bool(column.isna().all())
        return not any_cell(column, lambda cell: is_truth(cell) or (starts_as_number(cell) and not _is_moment(cell)))

    def usual_columns(self) -> list[str]:
        """The columns of numbers, less a result's parameters and a weather file's columns with gaps."""
        return [name for name in self.columns if not self._source(name).title.is_spare and not self.is_text(name)]

    def texts(self, name: str) -> Sequence[str]:
        """A column's cells as they are written."""
        texts = self._cells(name).texts
        return (texts.iloc[self._latest(name)] if self.is_long else texts).tolist()

    def fault(self, name: str, row: int, message: str) -> InputError:
        """An error that gives the line of a column's cell."""
        return self._cells(name).fault(self._latest(name)[row] if self.is_long else row, message)

    def values(
        self,
        name: str,
        unit: str | None = None,
        *,
        shape: tuple[int, ...] = (),
        allow_gaps: bool = False,
        linear: bool = False,
    ) -> Array:
        """A column at `times`, converted to `unit` if its header states another.

        With `allow_gaps`, a missing or bad value is NaN. An array of `shape` comes from a column for each element, or
        from one with spaces between the elements. In long format a tag holds its value between its own rows, or with
        `linear` moves in a straight line; before its first row, it has that row's value.
        """
        if shape and not self.column_for(name):
            unit = unit or self.unit(name)
            names = element_names(name, shape)
            elements = [self.values(each, unit, allow_gaps=allow_gaps, linear=linear) for each in names]
            return np.column_stack(elements).reshape(-1, *shape)
        values = self._own_values(name, unit, shape, allow_gaps)
        if not self.is_long:
            return values
        if (late := self._own_times(name)[0]) > self.times[0]:
            _add(
                self.notes, f"'{name}' starts at {format_duration(round(late, 6))}, and has its first value until then."
            )
        if linear and not shape:
            return np.asarray(np.interp(self.times, self._own_times(name), values))
        return values[self._latest(name)]

    def usual_step(self, names: Sequence[str] = ()) -> float:
        """The seconds between the rows of these signals, or of all, with the jitter of their times rounded away."""
        step = usual_step(list(map(self._own_times, names or self.columns)) if self.is_long else [self.times])
        if step is None:
            raise InputError(f"{self.path} has only one time. Give a longer record.")
        return step

    def resample(self, signals: Mapping[str, str | None], step: Duration | None = None, *, bridge: int = 0) -> Samples:
        """`signals`, which maps names to the units to give them in, on an even step: by default `usual_step`.

        Each step takes the row nearest to it. Rows that keep to no step are joined by straight lines, and a tag that
        is logged on change holds its value. A line closes holes of up to `bridge` steps. Longer ones are NaN.
        """
        size = self.usual_step(list(signals)) if step is None else float(seconds(step))
        if size <= 0 or not signals:
            raise InputError(f"{self.path}: give one or more signals, and a step above 0.")
        series = {name: self._own_times(name) for name in signals}
        first, last = min(times[0] for times in series.values()), max(times[-1] for times in series.values())
        first = first_time(list(series.values()) if self.is_long else [self.times], first, size)
        count = max(math.floor((last - first) / size + 0.5), 0) + 1
        check_size("TABLE_STEPS", count, f"{self._widest_hole()} At a step of {format_duration(size)}, the table")
        grid = first + size * np.arange(count)
        everyones = self.times if self.is_long else None
        values = {
            name: resample(series[name], self._own_values(name, unit, (), True), grid, size, bridge, everyones)
            for name, unit in signals.items()
        }
        return Samples(size, grid, values)

    def warn(self) -> None:
        """Issue the doubts, and what was left out as bad, as Python warnings. Call it after reading the columns."""
        for message in (*self.doubts, *(note for note in self.notes if note.endswith(_LEFT_OUT))):
            warnings.warn(f"{self.path}: {message}", stacklevel=2)

    def _widest_hole(self) -> str:
        if len(self.times) < 2:
            return f"{self.path}:"
        hole, cells = int(np.diff(self.times).argmax()), self._sheet.cells(self._sheet.time_index)
        one, other = (int(np.argmax(self._row_times == time)) for time in self.times[hole : hole + 2])
        place = self._sheet.place(cells.lines[one if hole < len(self.times) / 2 else other])
        return f"{place}: the time goes from {cells.text(one)} to {cells.text(other)}. Check these rows."

    def _own_times(self, name: str) -> Array:
        return self._row_times[self._source(name).rows]

    def _latest(self, name: str) -> Rows:
        """For each of `times`, the last of a tag's own rows."""
        return np.maximum(np.searchsorted(self._own_times(name), self.times, side="right") - 1, 0)

    def _own_values(self, name: str, unit: str | None, shape: tuple[int, ...], allow_gaps: bool) -> Array:
        source, cells = self._source(name), self._cells(name)
        try:
            factor, offset = conversion(self.unit(name, unit), unit, difference=source.title.difference)
        except InputError as error:
            raise InputError(f"{self.path}, column '{name}': {error}") from error
        if shape:
            numbers = self._numbers(_spread(cells, math.prod(shape)), allow_gaps)
        else:
            numbers = self._without_bad_values(source, cells, self._numbers(cells, allow_gaps), allow_gaps)
        return np.asarray(numbers * factor + offset).reshape(-1, *shape)

    def _without_bad_values(self, source: Source, cells: Cells, numbers: Array, allow_gaps: bool) -> Array:
        """Where there may be no gaps, a bad value is kept and named as a doubt."""
        stated = np.isin(numbers, self._codes or [])
        for row in np.flatnonzero(stated & (not allow_gaps))[:1]:
            raise cells.fault(row, f'{cells.text(row)} stands for no value. Write one, or set gaps = "fill".')
        numbers[stated] = np.nan
        kinds = (
            {"are marked as bad": self._flagged[source.column][source.rows]} if source.column in self._flagged else {}
        )
        if self._codes is None and self._sheet.has_measurements:
            kinds["look like a code for no value"] = coded_rows(numbers)
        for kind, is_bad in kinds.items():
            if len(rows := np.flatnonzero(is_bad & ~np.isnan(numbers))):
                first = f"{cells.text(rows[0])} in {self._sheet.row_word} {cells.lines[rows[0]]}"
                what = f"{len(rows)} values of '{cells.name}' {kind}, such as {first},"
                if allow_gaps:
                    numbers[rows] = np.nan
                    _add(self.notes, f"{what} {_LEFT_OUT}")
                else:
                    _add(self.doubts, f'{what} but were used. To leave them out, give the table gaps = "fill".')
        return numbers

    @functools.cached_property
    def _flagged(self) -> dict[int, Mask]:
        return flagged_rows(self._sheet) if self._sheet.has_measurements else {}

    def _numbers(self, cells: Cells, allow_gaps: bool = False) -> Array:
        return read_numbers(cells, self._decimal, self._file_shows, allow_gaps, self._words)

    def _cells(self, name: str) -> Cells:
        source = self._source(name)
        return self._sheet.cells(source.column, source.rows)._replace(name=source.title.name)

    def _elements(self, name: str) -> list[str]:
        return self._arrays.get(name.lower(), [])

    @functools.cached_property
    def _arrays(self) -> dict[str, list[str]]:
        arrays: dict[str, list[str]] = {}
        for column in filter(_SUBSCRIPT.search, self.columns):
            arrays.setdefault(_SUBSCRIPT.sub("", column).lower(), []).append(column)
        return arrays

    def _source(self, name: str) -> Source:
        if self.column_for(name) is None:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggest(name, self.columns)}")
        return (self._exact.get(name) or self._loose[_loosely(name)])[0]


CsvTable = DataTable
"""The same class, under the name that it had when it read CSV alone."""


def _add(messages: list[str], message: str) -> None:
    if message not in messages:
        messages.append(message)


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().replace(", ", ",")


def _is_moment(cell: str) -> bool:
    return ":" in cell or looks_like_date(cell)


def _spread(cells: Cells, size: int) -> Cells:
    """A cell for each element."""
    rows = [[""] * size if is_missing(cell) else cell.strip("[]{}").split() for cell in cells.texts]
    for row, parts in enumerate(rows):
        if len(parts) != size:
            raise cells.fault(row, f"'{cells.text(row)}' has {len(parts)} values. Write {size}, with spaces between.")
    texts = pd.Series([part.rstrip(",") for parts in rows for part in parts], dtype="str")
    return cells._replace(column=texts, lines=np.repeat(cells.lines, size))
