"""A file as columns of text under a header, less its titles, comments and blank rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cosim.support.durations import unit_seconds
from cosim.support.errors import InputError
from cosim.tables.dates import looks_like_date
from cosim.tables.header import Title, as_time, time_index, title_of, unit_of

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 500
_MOST_TEXT_ROWS = 3
"""Between the header and the data: units, descriptions and the like."""
_STARTS_AS_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d")
_SPREADSHEET_ERROR = re.compile(r"#(#+|[A-Z/0]+[!?]|N/?A|NV)")

Row = Sequence[str]


class Cells(NamedTuple):
    """One column, and where in the file each of its cells is."""

    path: Path
    name: str
    texts: Sequence[str]
    lines: Sequence[int]

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}, column '{self.name}': {message}")


@dataclass
class Sheet:
    path: Path
    delimiter: str
    titles: list[Title]
    time_index: int
    lines: list[int] = field(default_factory=list)
    columns: list[Sequence[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def cells(self, index: int) -> Cells:
        return Cells(self.path, self.titles[index].name, self.columns[index], self.lines)

    def reverse(self) -> None:
        self.lines, self.columns = self.lines[::-1], [column[::-1] for column in self.columns]


def read_sheet(path: Path, text: str, time_column: str | None) -> Sheet:
    source = text.split("\n")
    start, sheet = _find_header(path, source, time_column)
    width = len(sheet.titles)
    (_, first), *numbered = _rows(path, source, start, sheet.delimiter)
    del numbered[: _take_units(sheet, numbered)]
    above = _split(source[start - 1], sheet.delimiter) if start else []
    if len(above) == width and unit_seconds(unit_of(above[sheet.time_index]) or "?"):
        _take_units(sheet, [(start, above)])
    numbered = [(line, row) for line, row in numbered if row != first and not _is_comment(row, sheet.time_index)]
    while len(numbered) > 1 and _is_footer(numbered[-1][1], sheet.time_index):
        line, row = numbered.pop()
        sheet.notes.append(f"skipped line {line}, '{next(filter(None, row))}', which has no time.")
    if not numbered:
        raise InputError(f"{path}: there are no rows under the header. Add at least one, for time 0.")
    for line, row in numbered:
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under a header of {width}. "
                "If a decimal comma split a number, save the file with semicolons or decimal points."
            )
    sheet.lines = [line for line, _ in numbered]
    sheet.columns = list(zip(*(row if len(row) == width else _fitted(row, width) for _, row in numbered), strict=True))
    if not sheet.titles[-1].cell and any(sheet.columns[-1]) and sheet.delimiter == ",":
        row_number = next(i for i, cell in enumerate(sheet.columns[-1]) if cell)
        if sheet.columns[-1][row_number].isdigit():
            raise InputError(
                f"{path}, line {sheet.lines[row_number]}: a number stands in the last column, which has no name. "
                "Name it. If a decimal comma split a number, save the file with semicolons or decimal points."
            )
    return sheet


def starts_as_number(cell: str) -> bool:
    return bool(_STARTS_AS_NUMBER.match(cell))


def _is_time(cell: str) -> bool:
    return starts_as_number(cell) or looks_like_date(cell)


def _cell(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""


def _fitted(row: Row, width: int) -> Row:
    return [_cell(row, index) for index in range(width)]


def _is_comment(row: Row, time: int) -> bool:
    if not row[0].startswith(("#", "%", "//")) or _SPREADSHEET_ERROR.fullmatch(row[0]):
        return False
    return row[0].startswith("# ") or not _is_time(_cell(row, time))


def _is_footer(row: Row, time: int) -> bool:
    """Such as a row of totals. One that has only lost its time is a fault, found later."""
    label = _cell(row, time) or row[0]
    if any(map(str.isdigit, label)) and sum(map(bool, row)) > 1:
        return False
    return (
        (label[:1].isalpha() or label.startswith(("```", "---", "===")))
        and not _is_time(label)
        and label.lower() not in ("nan", "nat", "na", "inf")
    )


def _split(line: str, delimiter: str) -> Row:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _header_cells(line: str, delimiter: str) -> Row:
    """With `x[1,2]` whole again, and `P [kW]` where spaces split the cells."""
    cells: list[str] = []
    for cell in _split(line.lstrip("#% ") if delimiter == " " else line, delimiter):
        is_index = cells and re.search(r"\[[\d, ]+$", cells[-1]) and re.match(r"\d+(\]|$)", cell)
        if is_index or (cells and delimiter == " " and cell.startswith(("[", "("))):
            cells[-1] += delimiter + cell
        else:
            cells.append(cell)
    return cells


def _candidates(path: Path, source: list[str], time_column: str | None) -> Iterator[tuple[int, Sheet]]:
    """Each line that could be the header: by a name for the time, or else by a timestamp under it."""
    lines = list(enumerate(source[:_MOST_TITLE_LINES]))
    for delimiters, by_name in ((_DELIMITERS, True), (_DELIMITERS, False), (" ", True)):
        for start, line in lines:
            if not by_name and (time_column or _is_time(line.lstrip('" '))):
                break
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                cells = _header_cells(line, delimiter)
                if len(cells) < 2 or not any(cells[1:]) or all(starts_as_number(c) for c in cells if c):
                    continue
                titles = list(map(title_of, cells))
                index = time_index(titles, time_column)
                if not by_name:
                    below = _split(_cell(source, start + 1), delimiter)[: len(cells)]
                    index = next((i for i, cell in enumerate(below) if looks_like_date(cell)), None)
                if index is not None:
                    titles[index] = as_time(titles[index])
                    yield start, Sheet(path, delimiter, titles, index)


def _find_header(path: Path, source: list[str], time_column: str | None) -> tuple[int, Sheet]:
    """The candidate nearest above the data. A title such as `Date,2024-03-31` has the word too, but no data."""
    fallback = None
    for start, sheet in _candidates(path, source, time_column):
        rows = (_split(line, sheet.delimiter) for line in itertools.islice(source, start + 1, None))
        filled = (row for row in rows if any(row))
        has_a_value = any(looks_like_date(title.cell) or re.match(r"\d+:\d\d", title.cell) for title in sheet.titles)
        if not has_a_value and _leads_to_data(filled, sheet, time_column):
            return start, sheet
        if sheet.delimiter != " " and not has_a_value:
            fallback = fallback or (start, sheet)
    if fallback:
        return fallback
    mend = "Correct time_column" if time_column else "Start the table with a header like time,u1,u2, or set time_column"
    raise InputError(f"{path}: no row has a column '{time_column or 'time'}' beside others. {mend}.")


def _leads_to_data(rows: Iterator[Row], sheet: Sheet, time_column: str | None) -> bool:
    text_rows = 0
    for row in rows:
        if _is_comment(row, sheet.time_index):
            if _is_another_header(row, time_column):
                return False
            continue
        if _is_time(_cell(row, sheet.time_index)):
            return len(row) > 1
        text_rows += 1
        if text_rows > _MOST_TEXT_ROWS or len(row) < 2 or _is_another_header(row, time_column):
            break
    return False


def _is_another_header(row: Row, time_column: str | None) -> bool:
    index = time_index(list(map(title_of, row)), time_column) if len(row) > 1 else None
    return index is not None and not unit_seconds(row[index])


def _rows(path: Path, source: list[str], start: int, delimiter: str) -> list[tuple[int, Row]]:
    """The rows that are not blank, from the header on, with their line numbers."""
    lines = source[start:] if delimiter != " " else [line.replace("\t", " ").strip() for line in source[start:]]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows, last = list[tuple[int, Row]](), start
    try:
        for cells in reader:
            line, last = last + 1, start + reader.line_num
            if last > line and any(re.search(f"\n.*\\d *{re.escape(delimiter)} *[-+]?\\d", cell) for cell in cells):
                raise InputError(f"{path}, line {line}: a quote opens here, and takes in the next rows. Close it.")
            if any(row := tuple(map(str.strip, cells))):  # unlike lists, these cost the garbage collector nothing
                rows.append((line, row))
    except csv.Error as error:
        raise InputError(f"{path}, line {last + 1}: {error}. Check its quotes.") from error
    return rows


def _take_units(sheet: Sheet, numbered: list[tuple[int, Row]]) -> int:
    """Give the titles the units of a row under the header, and return how many rows there are not data."""
    time, described = sheet.time_index, list[tuple[int, Row]]()
    for line, row in numbered:
        if _is_time(_cell(row, time)) or not any(cell and not starts_as_number(cell) for cell in row):
            break
        if not _is_comment(row, time) and any(re.fullmatch(r"[-+\d.,]*\d", cell) and cell != "1" for cell in row):
            break
        described.append((line, row))
    count = len(described)
    described = [(line, row) for line, row in described if "".join(row).strip("-=_:")]  # a ruled line says nothing
    bare = [(line, [re.sub(r"^(#+|//)\s*", "", row[0]), *row[1:]]) for line, row in described]
    timed: list[tuple[int, Row]] = [
        (line, row) for line, row in bare if len(row) > 1 and unit_seconds(unit_of(_cell(row, time)) or "?")
    ]
    for line, row in (timed or [(n, row) for n, row in described if len(row) > 1 and not _is_comment(row, time)])[:1]:
        for index, (title, cell) in enumerate(zip(sheet.titles, row, strict=False)):
            unit = None if index == time and cell.lower().strip("[]():") in ("unit", "units", "-") else unit_of(cell)
            if unit and title.unit and unit != title.unit:
                raise InputError(
                    f"{sheet.path}, line {line}: '{title.name}' has the units {title.unit} and {unit}. Keep one."
                )
            sheet.titles[index] = title._replace(unit=title.unit or unit)
    return count
