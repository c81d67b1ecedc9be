"""CSV files with a time column, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from cosim.component import Array
from cosim.errors import InputError, listing, suggest
from cosim.files import read_text
from cosim.units import conversion

_DELIMITERS = ",;\t|"
_NAME_AND_UNIT = re.compile(
    r"(.+?)\s*(?:\[([^\[\]]*[^\d\s,\[\]][^\[\]]*)\]|\s\((.+)\)|(?<=^time)\((.+)\))", re.IGNORECASE
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_TRUTH = {"true": 1.0, "false": 0.0}


class CsvTable:
    """The header is the first row with a column `time`. A name may carry a unit, as in `P [kW]`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._delimiter, header, self._rows = _split(path)
        named = [_name_and_unit(cell) for cell in header]
        self._names, self._units = [name for name, _ in named], [unit for _, unit in named]
        if not self._rows:
            raise InputError(f"{path}: there are no rows under the header. Add at least one, for time 0.")
        for line, cells in self._rows:
            if any(cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}. "
                    "If a decimal comma split a number, save the file with semicolons or decimal points."
                )
        self._time = next(name for name in self._names if name.lower() == "time")
        self.columns = [name for name in self._names if name and name != self._time]
        self.times = self._read_times()

    def matching(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that have a column. If none has, the file is surely not the one that was meant."""
        spelled = set(names)
        found = [
            name for name in names if (column := self.column_for(name)) and (column == name or column not in spelled)
        ]
        if not found:
            raise InputError(
                f"{self.path}: none of its columns ({listing(self.columns)}) is an input. "
                f"Name them after the inputs: {listing(names) or 'there are none'}."
            )
        return found

    def column_for(self, name: str) -> str | None:
        """The column of that name, or else the one that differs from it in letter case alone."""
        found = [c for c in self._names if c == name] or [c for c in self._names if c.lower() == name.lower()]
        if len(found) > 1:
            raise InputError(f"{self.path}: there are {len(found)} columns named '{name}'. Keep one.")
        return found[0] if found else None

    def unit(self, name: str) -> str | None:
        return self._units[self._index(name)]

    def values(self, name: str, unit: str | None = None, *, allow_gaps: bool = False) -> Array:
        """A column, converted to `unit` if its header states another. With `allow_gaps`, a missing value is NaN."""
        index = self._index(name)
        cells = [(line, row[index] if index < len(row) else "") for line, row in self._rows]
        mark = self._decimal_mark(cells, name)
        try:
            factor, offset = conversion(self._units[index], unit)
        except InputError as error:
            raise InputError(f"{self.path}, column '{name}': {error}") from error
        missing = _MISSING if allow_gaps else ()
        numbers = [np.nan if cell.lower() in missing else self._number(line, cell, name, mark) for line, cell in cells]
        return np.asarray(np.array(numbers) * factor + offset)

    def _index(self, name: str) -> int:
        if (column := self.column_for(name)) is None:
            raise InputError(f"{self.path}: there is no column '{name}'. {suggest(name, self.columns)}")
        return self._names.index(column)

    def _read_times(self) -> Array:
        first_row, index = self._rows[0][1], self._index(self._time)
        is_stamped = index < len(first_row) and re.match(r"\d{4}-\d\d-\d\d", first_row[index])
        times = self._read_stamps(index) if is_stamped else self.values(self._time, "s")
        for row in np.flatnonzero(np.diff(times) < 0)[:1] + 1:
            raise InputError(
                f"{self.path}, line {self._rows[row][0]}: the time goes back, from {times[row - 1]:g} "
                f"to {times[row]:g} s. Sort the rows by time. If the clock was put back, add the UTC offset."
            )
        return times

    def _read_stamps(self, index: int) -> Array:
        """ISO 8601 timestamps, as seconds from the first."""
        stamps: list[datetime] = []
        for line, row in self._rows:
            try:
                stamps.append(datetime.fromisoformat(row[index]))
                stamps[-1] - stamps[0]  # fails if only one of them has a time zone
            except (ValueError, TypeError, IndexError) as error:
                raise InputError(
                    f"{self.path}, line {line}: the time is not written like the first, {self._rows[0][1][index]}."
                ) from error
        return np.array([(stamp - stamps[0]).total_seconds() for stamp in stamps])

    def _decimal_mark(self, cells: list[tuple[int, str]], name: str) -> str:
        """Point or comma, from the cells that can be read only one way: those of the column, or else of the file."""
        doubtful = [(line, cell) for line, cell in cells if _MAYBE_THOUSANDS.fullmatch(cell)]
        marks = _certain_marks([cell for _, cell in cells])
        if not marks and doubtful:
            marks = _certain_marks([cell for _, row in self._rows for cell in row])
            mixed = any(_other(mark) in cell for mark in marks for _, cell in doubtful)
            # Semicolons come from countries where a point may group thousands.
            if mixed or (not marks and (self._delimiter == ";" or any("," in cell for _, cell in doubtful))):
                line, cell = doubtful[0]
                raise InputError(
                    f"{self.path}, line {line}, column '{name}': '{cell}' may have decimals or thousands. "
                    "Save the numbers with a decimal point and no thousands separator."
                )
        return "," if marks == {","} else "."

    def _number(self, line: int, cell: str, name: str, mark: str) -> float:
        text = _ungrouped(cell)
        if _other(mark) not in text and _NUMBER.fullmatch(text := text.replace(mark, ".")) and np.isfinite(float(text)):
            return float(text)
        if cell.lower() in _TRUTH:
            return _TRUTH[cell.lower()]
        fault = f"'{cell}' is not a number" if cell else "the cell is empty"
        example = "the time in seconds, or like 2024-03-31 12:00" if name == self._time else f"a value like 1234{mark}5"
        raise InputError(f"{self.path}, line {line}, column '{name}': {fault}. Write {example}.")


def _ungrouped(cell: str) -> str:
    """Without the spaces or apostrophes that group thousands, and with a plain minus."""
    text = cell.replace("\N{MINUS SIGN}", "-")
    return re.sub(r"[\s']", "", text) if re.fullmatch(r"[-+]?\d{1,3}([\s']\d{3})+([.,]\d*)?", text) else text


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _certain_marks(cells: list[str]) -> set[str]:
    numbers = (cell for cell in map(_ungrouped, cells) if _NUMBER.fullmatch(cell.replace(",", ".")))
    return {mark for cell in numbers if not _MAYBE_THOUSANDS.fullmatch(cell) for mark in ".," if mark in cell}


def _name_and_unit(cell: str) -> tuple[str, str | None]:
    """`P [kW]` and `P (kW)` have a unit; `x[1]` and `der(x)` are names."""
    cell = cell.lstrip("# ")
    match = _NAME_AND_UNIT.fullmatch(cell)
    unit = match and (match[2] or match[3] or match[4]).strip()
    return (match[1], "1" if unit == "-" else unit) if match else (cell, None)


def _split(path: Path) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header, and the rows under it with their line numbers, less blank rows and comments."""
    text = read_text(path)
    lines = text.split("\n")
    for start, line in enumerate(lines):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            header = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
            if len(header) > 1 and any(_name_and_unit(cell)[0].lower() == "time" for cell in header):
                body = io.StringIO("\n".join(lines[start + 1 :]))
                reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
                try:
                    rows = [(start + 1 + reader.line_num, [cell.strip() for cell in row]) for row in reader]
                except csv.Error as error:
                    raise InputError(
                        f"{path}, line {start + 1 + reader.line_num}: {error}. Check its quotes."
                    ) from error
                return (
                    delimiter,
                    header,
                    [(number, row) for number, row in rows if any(row) and not row[0].startswith("# ")],
                )
    raise InputError(
        f"{path}: no row has a column 'time' beside others. Start the table with a header like time,u1,u2."
    )
