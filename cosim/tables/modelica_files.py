"""The tables that Modelica's `CombiTimeTable` reads, and the results that Dymola and OpenModelica write."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.support.durations import unit_seconds
from cosim.support.errors import InputError, listing, suggest
from cosim.support.units import is_unit
from cosim.tables.delimited import header_cells, read_rows
from cosim.tables.frames import as_frame, frame_sheet
from cosim.tables.header import Title, as_time, time_index, title_of
from cosim.tables.numbers import read_numbers
from cosim.tables.sheet import Sheet
from cosim.tables.weather import FIELDS, weather_sheet

_DECLARATION = re.compile(r"(?m)^[ \t]*(?:double|float)\s+(\w+)\s*\(\s*(\d+)\s*,\s*(\d+)\s*\)")
_TIME = Title("time", "time", "s")


def is_text_table(text: str) -> bool:
    return text.startswith("#1") and bool(_DECLARATION.search(text, 0, 100_000))


def choose(path: Path, names: list[str], wanted: str | None) -> tuple[str, list[str]]:
    """The table that is wanted or else the first, and a note if there are others."""
    if wanted is not None and wanted not in names:
        raise InputError(f"{path} has no sheet or table '{wanted}'. {suggest(wanted, names)}")
    others = [f"read '{names[0]}', and not {listing(names[1:])}. The key sheet names another."]
    return wanted or names[0], others if len(names) > 1 and not wanted else []


def text_table_sheet(path: Path, text: str, wanted: str | None) -> Sheet:
    declared = list(_DECLARATION.finditer(text))
    names = [match[1] for match in declared]
    name, notes = choose(path, names, wanted)
    place = names.index(name)
    match, end = declared[place], declared[place + 1].start() if place + 1 < len(declared) else len(text)
    body, rows, width = text[match.end() : end], int(match[2]), int(match[3])
    comments = re.findall(r"#(.*)", text[2 if place == 0 else match.start() : match.end()] + body[:100_000])
    body = re.sub(r"#.*", "", body).translate(str.maketrans(",;", "  "))
    first = re.search(r"\S.*", body)
    found = len(first[0].split()) if first else 0
    if found < 2:
        raise InputError(f"{path}: the table {name} has no row with a time and a value. Add one.")

    sheet = Sheet(path, _titles(comments, found), 0, delimiter=" ", notes=notes)
    read_rows(sheet, "\n" * text.count("\n", 0, match.end()) + body, 0)
    if (len(sheet.lines), found) != (rows, width):
        sheet.doubts.append(f"{name} is declared with {rows} rows of {width}, and has {len(sheet.lines)} of {found}.")
    sheet.delimiter = ","  # as a sign that a point is always a decimal point
    if found == len(FIELDS) + 1 and any(comment.startswith("LOCATION") for comment in comments):
        values = [read_numbers(sheet.cells(index), ".", bool, True) for index in range(1, found)]
        weather = weather_sheet(path, _TIME, sheet.columns[0], values)
        sheet.titles, sheet.columns, sheet.has_measurements = weather.titles, weather.columns, False
    return sheet


def _titles(comments: list[str], width: int) -> list[Title]:
    """From a comment that is a header, or from those like `#C2 Outdoor [degC]`. The others are `column2` and so on."""
    for comment in comments:
        for delimiter in "\t,; ":
            titles = list(map(title_of, header_cells(comment, delimiter)))
            if len(titles) == width and time_index(titles, None) == 0:
                time = as_time(titles[0])
                return [time if unit_seconds(time.unit or time.name) else time._replace(unit="s"), *titles[1:]]
    named = {int(match[1]): match[2] for comment in comments if (match := re.match(r" ?C(\d+):? +(\S.*)", comment))}
    return [_TIME, *(title_of(named.get(number, f"column{number}")) for number in range(2, width + 1))]


def mat_sheet(path: Path, wanted: str | None, time_column: str | None) -> Sheet:
    import scipy.io

    try:
        content = scipy.io.loadmat(path, chars_as_strings=False)
    except NotImplementedError as error:
        raise InputError(f"{path} is a MAT file of version 7.3. Save it with the option -v7.") from error
    except Exception as error:  # SciPy raises many kinds
        raise InputError(f"{path} is not a MAT file, or is damaged ({error}).") from error
    if {"Aclass", "name", "dataInfo", "data_2"} <= content.keys():
        try:
            return _result_sheet(path, content)
        except (IndexError, KeyError) as error:
            raise InputError(f"{path} is not a whole simulation result. Simulate again.") from error
    arrays = {k: v for k, v in content.items() if isinstance(v, np.ndarray) and v.dtype.kind in "fiub" and v.ndim == 2}
    vectors = {name: array.ravel() for name, array in arrays.items() if min(array.shape) == 1 and array.size > 1}
    if wanted is None and vectors and (time := time_index(list(map(title_of, vectors)), time_column)) is not None:
        rows = len(list(vectors.values())[time])
        columns = {name: vectors.get(name, array) for name, array in arrays.items()}
        return frame_sheet(as_frame({k: v for k, v in columns.items() if len(v) == rows}, path), path, time_column)
    if not (tables := [name for name, array in arrays.items() if array.shape[1] > 1]):
        raise InputError(f"{path} has no matrix with the time in its first column, and no vector named time.")
    name, notes = choose(path, tables, wanted)
    sheet = Sheet.of(path, _titles([], arrays[name].shape[1]), list(arrays[name].T))
    sheet.notes += notes
    return sheet


def _result_sheet(path: Path, content: dict[str, Any]) -> Sheet:
    """`dataInfo` gives each variable's block, 1 for constants, and its column there. A minus negates the values."""
    is_transposed = "binTrans" in _lines(content["Aclass"])

    def matrix(name: str) -> Any:
        return content[name].T if is_transposed else content[name]

    names, data = _lines(matrix("name")), matrix("data_2")
    descriptions = _lines(matrix("description")) if "description" in content else [""] * len(names)
    titles, columns = [_TIME], [pd.Series(data[:, 0], dtype=float)]
    for name, description, (block, column, *_) in zip(
        names, descriptions, matrix("dataInfo").astype(int), strict=False
    ):
        if block == 0 or name.lower() == "time":
            continue
        values = np.sign(column) * (data[:, abs(column) - 1] if block == 2 else matrix("data_1")[0, abs(column) - 1])
        unit = re.search(r"\[([^\[\]|:]+)(\|[^\[\]]*)?\]$", description)
        titles.append(Title(name, name, unit[1] if unit and is_unit(unit[1]) else None, is_spare=block != 2))
        columns.append(pd.Series(np.broadcast_to(np.asarray(values, dtype=float), len(data)), copy=False))
    return replace(Sheet.of(path, titles, columns), has_measurements=False)


def _lines(characters: Any) -> list[str]:
    return ["".join(row).rstrip("\0 ") for row in characters.tolist()]
