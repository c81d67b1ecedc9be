"""A CSV file as a time axis and named columns."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cosim.components.ports import element_names
from cosim.support.arrays import Array
from cosim.support.errors import InputError, listing, suggest
from cosim.support.files import StrPath, read_text
from cosim.support.units import conversion, is_unit
from cosim.tables.dates import Order, looks_like_date
from cosim.tables.numbers import Mark, certain_marks, is_missing, is_truth, read_numbers
from cosim.tables.sheet import Cells, read_sheet, starts_as_number
from cosim.tables.times import TimeSettings, read_axis

_SUBSCRIPT = re.compile(r"\[[\d, ]+\]$")


class CsvTable:
    """A time column and others, each of which may carry a unit, as in `P [kW]`. The options are those of `table`.

    Times of day without a date count from the first row, or with `from_midnight` as they stand.
    """

    def __init__(
        self,
        path: StrPath,
        *,
        time_column: str | None = None,
        time_unit: str | None = None,
        time_zero: str | None = None,
        time_zone: str | None = None,
        date_order: Order | None = None,
        decimal: Mark | None = None,
        encoding: str | None = None,
        from_midnight: bool = False,
    ) -> None:
        self.path, self._decimal = Path(path), decimal
        self._sheet = sheet = read_sheet(self.path, read_text(self.path, encoding), time_column)
        self._marks_of_file = functools.cache(lambda: certain_marks(sheet.columns))
        axis = read_axis(sheet, TimeSettings(time_unit, date_order, time_zone, time_zero, from_midnight), self._numbers)
        self.times = axis.times
        """Seconds, never falling."""
        self.notes = [*sheet.notes, *([f"time 0 is '{axis.zero_row}'."] if axis.zero_row else [])]
        """What was assumed in reading it, for the user to see."""
        self._put_in_order()

        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        own = [(index, title) for index, title in enumerate(sheet.titles) if title.name and index not in axis.columns]
        for index, title in own:
            for name in {title.name, title.cell}:
                self._exact.setdefault(name, []).append(index)
            self._loose.setdefault(_loosely(title.name), []).append(index)
        self.columns = [title.name for _, title in own]

    def _put_in_order(self) -> None:
        steps = np.diff(self.times)
        if len(steps) > 1 and np.all(steps < 0):
            self._sheet.reverse()
            self.times = self.times[::-1].copy()
            self.notes.append("its newest row is first, so it was read from the end.")
            return
        for row in np.flatnonzero(steps < 0)[:1] + 1:
            cells = self._sheet.cells(self._sheet.time_index)
            raise InputError(
                f"{self.path}, line {cells.lines[row]}: the time goes back, from {cells.texts[row - 1]} to "
                f"{cells.texts[row]}. Sort the rows by time. If the clock was put back, add the UTC offset."
            )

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
            raise InputError(f"{self.path}: there are {len(found)} columns named '{name}'. Keep one.")
        return self._sheet.titles[found[0]].name if found else None

    def columns_for(self, name: str, shape: tuple[int, ...] = ()) -> list[str]:
        """The columns that hold a signal: its own, or for an array `x[1]`, `x[2]` and so on."""
        names = [name] if self.column_for(name) else element_names(name, shape)
        return [self._sheet.titles[self._index(each)].name for each in names]

    def unit(self, name: str) -> str | None:
        """That of a column, or of an array's first column that has one."""
        if not self.column_for(name) and (elements := self._elements(name)):
            return next(filter(None, map(self.unit, elements)), None)
        title = self._sheet.titles[self._index(name)]
        is_part_of_name = name == title.cell != title.name and not is_unit(title.unit or "")  # as in f(x)
        return None if is_part_of_name else title.unit

    def is_text(self, name: str) -> bool:
        """Whether a column has words, dates or nothing, and no number."""
        cells = (cell for cell in self.texts(name) if not is_missing(cell))
        return not any(is_truth(cell) or (starts_as_number(cell) and not _is_moment(cell)) for cell in cells)

    def texts(self, name: str) -> Sequence[str]:
        return self._sheet.columns[self._index(name)]

    def fault(self, name: str, row: int, message: str) -> InputError:
        """An error that gives the line of a column's cell."""
        return self._sheet.cells(self._index(name)).fault(row, message)

    def values(
        self, name: str, unit: str | None = None, *, shape: tuple[int, ...] = (), allow_gaps: bool = False
    ) -> Array:
        """A column, converted to `unit` if its header states another. With `allow_gaps`, a missing value is NaN.

        An array of `shape` comes from a column for each element, or from one with spaces between the elements.
        """
        if shape and not self.column_for(name):
            unit = unit or self.unit(name)
            elements = [self.values(each, unit, allow_gaps=allow_gaps) for each in element_names(name, shape)]
            return np.column_stack(elements).reshape(-1, *shape)
        cells = self._sheet.cells(self._index(name))
        try:
            factor, offset = conversion(self.unit(name), unit)
        except InputError as error:
            raise InputError(f"{self.path}, column '{name}': {error}") from error
        numbers = self._numbers(_spread(cells, int(np.prod(shape))) if shape else cells, allow_gaps)
        return np.asarray(numbers * factor + offset).reshape(-1, *shape)

    def _numbers(self, cells: Cells, allow_gaps: bool = False) -> Array:
        return read_numbers(cells, self._decimal, self._marks_of_file, self._sheet.delimiter, allow_gaps)

    def _elements(self, name: str) -> list[str]:
        return self._arrays.get(name.lower(), [])

    @functools.cached_property
    def _arrays(self) -> dict[str, list[str]]:
        arrays: dict[str, list[str]] = {}
        for column in filter(_SUBSCRIPT.search, self.columns):
            arrays.setdefault(_SUBSCRIPT.sub("", column).lower(), []).append(column)
        return arrays

    def _index(self, name: str) -> int:
        if self.column_for(name) is None:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggest(name, self.columns)}")
        return (self._exact.get(name) or self._loose[_loosely(name)])[0]


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().replace(", ", ",")


def _is_moment(cell: str) -> bool:
    return ":" in cell or looks_like_date(cell)


def _spread(cells: Cells, size: int) -> Cells:
    """A cell for each element."""
    rows = [[""] * size if is_missing(cell) else cell.strip("[]{}").split() for cell in cells.texts]
    for row, parts in enumerate(rows):
        if len(parts) != size:
            raise cells.fault(row, f"'{cells.texts[row]}' has {len(parts)} values. Write {size}, with spaces between.")
    texts = [part.rstrip(",") for parts in rows for part in parts]
    return cells._replace(texts=texts, lines=[line for line in cells.lines for _ in range(size)])
