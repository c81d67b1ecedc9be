"""Delimited text as a sheet: its header and units are found here, and Arrow's parser splits the rows."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cosim.support.durations import unit_seconds
from cosim.support.errors import InputError
from cosim.tables.dates import looks_like_date
from cosim.tables.header import as_time, time_index, title_of, unit_of
from cosim.tables.numbers import starts_as_number
from cosim.tables.sheet import Sheet, release_memory

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 500
_MOST_TEXT_ROWS = 3
"""Between the header and the data: units, descriptions and the like."""
_HEAD = re.compile(rf"(?:.*\n?){{,{4 * _MOST_TITLE_LINES}}}")
_WRAPPED = re.compile(r'(?m)^(?:[^"\n]|"[^"\n]*")*(?<![^,;\t|\n])"[^"\n]*\n[^"]*"(?:[^"\n]|"[^"]*")*$')
_SPREADSHEET_ERROR = re.compile(r"#(#+|[A-Z/0]+[!?]|N/?A|NV)")

Row = Sequence[str]


def read_sheet(path: Path, text: str, time_column: str | None) -> Sheet:
    source = _head(text)
    start, sheet = _find_header(path, source, time_column)
    rows = ((line, _split(each, sheet.delimiter)) for line, each in enumerate(source[start + 1 :], start + 2))
    described = _described(sheet, ((line, row) for line, row in rows if any(row)))
    _take_units(sheet, described)
    above = _split(source[start - 1], sheet.delimiter) if start else []
    if len(above) == len(sheet.titles) and unit_seconds(unit_of(above[sheet.time_index]) or "?"):
        _take_units(sheet, _described(sheet, iter([(start, above)])))
    last = described[-1][0] if described else start + 1
    read_rows(sheet, text, last + source[last - 1].count("\v"), _split(source[start], sheet.delimiter))
    if not sheet.titles[-1].cell and sheet.delimiter == ",":
        for row in np.flatnonzero(sheet.columns[-1] != "")[:1]:
            if sheet.columns[-1].iloc[row].isdigit():
                raise InputError(
                    f"{sheet.place(sheet.lines[row])}: a number stands in the last column, which has no name. "
                    "Name it. If a decimal comma split a number, save the file with semicolons or decimal points."
                )
    return sheet


def read_rows(sheet: Sheet, text: str, skipped: int, header: Row = ()) -> None:
    """Fill the sheet from the lines after the first `skipped`, less comments, blank rows and repeats of the header."""
    width, time = len(sheet.titles), sheet.time_index
    _split_rows(sheet, text, skipped)
    stamps, marks = sheet.columns[time], sheet.columns[0].str.startswith(("#", "%", "//"))
    odd = np.flatnonzero(marks | (stamps == _cell(header, time)) | (stamps == ""))
    rows = zip(*(column.iloc[odd].tolist() for column in sheet.columns), strict=True)
    header = tuple(_cell(header, index) for index in range(len(sheet.columns)))
    is_data = np.ones(len(stamps), dtype=bool)
    is_data[odd] = [any(row) and row != header and not _is_comment(row, time) for row in rows]
    for last in np.flatnonzero(is_data)[:0:-1]:
        if not _is_footer(row := sheet.row(last), time):
            break
        is_data[last] = False
        sheet.notes.append(f"skipped line {sheet.lines[last]}, '{next(filter(None, row))}', which has no time.")
    if not is_data.any():
        raise InputError(f"{sheet.path}: there are no rows under the header. Add at least one, for time 0.")
    if not is_data.all():
        sheet.keep(is_data)
    for line in sorted(line for extra in sheet.columns[width:] for line in sheet.lines[extra != ""][:1])[:1]:
        count = len(_split(text.split("\n", line)[line - 1], sheet.delimiter))
        raise InputError(
            f"{sheet.place(line)}: {count} cells under a header of {width}. "
            "If a decimal comma split a number, save the file with semicolons or decimal points."
        )
    del sheet.columns[width:]


def _split_rows(sheet: Sheet, text: str, skipped: int) -> None:
    offset = 0
    for _ in range(skipped):
        offset = text.find("\n", offset) + 1 or len(text)
    body = memoryview(text.encode())[len(text[:offset].encode()) :]
    first = _split(text[offset : text.find("\n", offset) % (len(text) + 1)], sheet.delimiter)
    has_quotes = text.find('"', offset) >= 0
    is_plain = sheet.delimiter != " " and not (has_quotes and text.find(f'{sheet.delimiter} "', offset) >= 0)
    is_plain &= not (has_quotes and re.search(r'  "|\n "', text))
    width = len(sheet.titles)
    # Where the rows end early, as in ENTSO-E's files, the last columns are empty.
    columns = _parse(body, sheet.delimiter, max(len(first), 2)) if is_plain else None
    del body
    if columns is None:
        columns = _parse(_even_rows(sheet, text, offset, skipped), ",", width + 1)
    if columns is None:
        raise InputError(f"{sheet.path}: its rows cannot be split into cells. Check its quotes.")
    count = len(columns[0])
    sheet.lines = np.arange(skipped + 1, skipped + 1 + count)
    if has_quotes and text.count("\n", offset, len(text) - 1) >= count:
        breaks = sum(column.str.count("\n").to_numpy() for column in columns)
        sheet.lines += np.cumsum(breaks) - breaks
        for column in columns:
            for line in sheet.lines[column.str.contains(rf"\n.*\d *[{sheet.delimiter}] *[-+]?\d")][:1]:
                raise InputError(f"{sheet.place(line)}: a quote opens here, and takes in the next rows. Close it.")
    while columns:
        sheet.columns.append(columns.pop(0).str.strip())
    release_memory()
    sheet.columns += [pd.Series("", index=range(count), dtype="str")] * (width - len(sheet.columns))


def _parse(body: memoryview | bytes, delimiter: str, width: int) -> list[pd.Series] | None:
    """None unless all rows have `width` cells."""
    names = list(map(str, range(width)))
    try:
        table = pa.csv.read_csv(
            pa.BufferReader(body or b"\n"),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 22),
            pa.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [pd.Series(column, dtype="str") for column in table.columns]


def _even_rows(sheet: Sheet, text: str, offset: int, skipped: int) -> bytes:
    """The rows as plain CSV, each with one cell more than the header, for whatever stands beyond it."""
    lines = (match[0] for match in re.compile(r".*\n|.+").finditer(text, offset))
    if sheet.delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sheet.delimiter, skipinitialspace=True)
    width, output, done = len(sheet.titles), io.TextIOWrapper(buffer := io.BytesIO(), "utf-8", newline=""), 0
    writer = csv.writer(output, lineterminator="\n")
    try:
        for row in reader:
            row[width:] = [""] * (width - len(row)) + ["".join(row[width:])]
            writer.writerow(row)
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"{sheet.place(skipped + done + 1)}: {error}. Check its quotes.") from error
    output.flush()
    return buffer.getvalue()


def _head(text: str) -> list[str]:
    """The first lines. One with a line break in a quoted cell is joined by \\v, and blank lines keep the count."""

    def joined(match: re.Match[str]) -> str:
        is_runaway = re.search(r"\n[-+]?\d.*[,;\t|] *[-+]?\d", match[0])
        return match[0] if is_runaway else match[0].replace("\n", "\v") + "\n" * match[0].count("\n")

    head = next(_HEAD.finditer(text))[0]
    return (_WRAPPED.sub(joined, head) if '"' in head else head).split("\n")


def _is_time(cell: str) -> bool:
    return starts_as_number(cell) or looks_like_date(cell)


def _cell(row: Row, index: int) -> str:
    return row[index] if index < len(row) else ""


def _is_comment(row: Row, time: int) -> bool:
    if not row[0].startswith(("#", "%", "//")) or _SPREADSHEET_ERROR.fullmatch(row[0]):
        return False
    return row[0].startswith("# ") or not _is_time(_cell(row, time))


def _is_footer(row: Row, time: int) -> bool:
    """Such as a row of totals. One that has only lost its time is a fault, found later."""
    label = _cell(row, time) or row[0]
    if any(map(str.isdigit, label)) and sum(map(bool, row)) > 1 and len(re.findall(r"[^\W\d]{4,}", label)) < 2:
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


def header_cells(line: str, delimiter: str) -> Row:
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
                if start == 0 and not time_column and not looks_like_date(line.lstrip('" ')):
                    continue  # a weather station's number
                break
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                cells = header_cells(line, delimiter)
                if len(cells) < 2 or not any(cells[1:]) or all(starts_as_number(c) for c in cells if c):
                    continue
                titles = list(map(title_of, cells))
                index = time_index(titles, time_column)
                if not by_name:
                    below = _split(_cell(source, start + 1 + line.count("\v")), delimiter)[: len(cells)]
                    index = next((i for i, cell in enumerate(below) if looks_like_date(cell)), None)
                if index is not None:
                    titles[index] = as_time(titles[index])
                    yield start, Sheet(path, titles, index, delimiter=delimiter)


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


def _described(sheet: Sheet, numbered: Iterator[tuple[int, Row]]) -> list[tuple[int, Row]]:
    """The first rows, as far as they are not data."""
    time, described = sheet.time_index, list[tuple[int, Row]]()
    for line, row in numbered:
        if _is_time(_cell(row, time)) or not any(cell and not starts_as_number(cell) for cell in row):
            break
        if not _is_comment(row, time) and any(re.fullmatch(r"[-+\d.,]*\d", cell) and cell != "1" for cell in row):
            break
        described.append((line, row))
    return described


def _take_units(sheet: Sheet, described: list[tuple[int, Row]]) -> None:
    """Give the titles the units that one of these rows has."""
    time = sheet.time_index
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
