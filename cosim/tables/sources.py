"""Any source of data as a sheet. A file is known by its content, whatever its suffix."""

import csv
import io
import os
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cosim.log.reader import Log
from cosim.support.errors import InputError
from cosim.support.files import WORKBOOK_MARKS, read_text
from cosim.tables.delimited import read_sheet
from cosim.tables.frames import as_frame, frame_sheet, log_sheet
from cosim.tables.modelica_files import choose, is_text_table, mat_sheet, text_table_sheet
from cosim.tables.sheet import Sheet
from cosim.tables.weather import epw_sheet, is_epw


def open_sheet(source: Any, time_column: str | None, encoding: str | None, sheet: str | None) -> Sheet:
    if isinstance(source, Log):
        return log_sheet(source)
    if not isinstance(source, str | os.PathLike):
        name = Path("the data")
        return frame_sheet(as_frame(source, name), name, time_column)
    path, mark = Path(source), b""
    if path.is_file() and os.access(path, os.R_OK):  # a pipe can be read only once
        with path.open("rb") as file:
            mark = file.read(8)
    if mark.startswith(b"\x89HDF"):
        return log_sheet(Log(path))
    if mark.startswith(b"PAR1"):
        try:
            frame = pd.read_parquet(path, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error
        return frame_sheet(frame, path, time_column)
    if mark.startswith(WORKBOOK_MARKS):
        return _workbook_sheet(path, sheet, time_column)
    if mark.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in mark):
        return mat_sheet(path, sheet, time_column)
    text = read_text(path, encoding)
    if is_epw(text):
        return epw_sheet(path, text)
    return text_table_sheet(path, text, sheet) if is_text_table(text) else read_sheet(path, text, time_column)


def _workbook_sheet(path: Path, wanted: str | None, time_column: str | None) -> Sheet:
    """The first sheet that holds a table. It is read as its CSV would be, so that titles and units are found alike."""
    from python_calamine import CalamineError, CalamineWorkbook

    faults: list[str] = []
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            for name in [choose(path, names, wanted)[0]] if wanted else names:
                text = io.StringIO()
                cells = book.get_sheet_by_name(name)
                top = cells.start[0] if cells.start else 0
                text.write("\n" * top)
                csv.writer(text, lineterminator="\n").writerows(map(_as_saved, row) for row in cells.to_python())
                try:
                    sheet = read_sheet(path, text.getvalue(), time_column)
                except InputError as error:
                    faults.append(f"{error} (Sheet '{name}')")
                    continue
                sheet.row_word = f"sheet '{name}', row"
                sheet.notes += choose(path, [name, *(other for other in names if other != name)], wanted)[1]
                return sheet
    except CalamineError as error:
        raise InputError(f"{path}: this is an archive, or a workbook that cannot be read ({error}).") from error
    raise InputError(*faults or [f"{path} has no sheet."])


def _as_saved(cell: Any) -> Any:
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 1e15 else cell
    if isinstance(cell, str):
        return "\f".join(cell.splitlines())  # still a line break to a title, but each row stays one line
    # Adding up steps in a spreadsheet leaves times such as 00:59:59.998.
    if isinstance(cell, datetime | time) and not 5000 < cell.microsecond < 995_000:
        moment = cell if isinstance(cell, datetime) else datetime.combine(datetime.min, cell)
        moment = (moment + timedelta(seconds=0.5)).replace(microsecond=0)
        return moment if isinstance(cell, datetime) else moment.time()
    return cell
