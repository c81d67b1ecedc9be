"""`cosim export`: a log as a CSV, Excel or Parquet file."""

import csv
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cosim.components.ports import element_names
from cosim.log.layout import dataset_name
from cosim.log.reader import Log, as_log
from cosim.support.errors import InputError
from cosim.support.files import StrPath, new_file

_CELLS_AT_ONCE = 1_000_000
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384


def export(log: Log | StrPath, output: StrPath, *, overwrite: bool = False) -> Path:
    """Write `time` in seconds, then a column for each scalar, in the format that the suffix of `output` names.

    That is `.csv`, `.tsv`, `.xlsx` or `.parquet`. The last two also hold the units.
    """
    log, suffix = as_log(log), Path(output).suffix.lower()
    writers = {".xlsx": _write_excel, ".parquet": _write_parquet, ".pq": _write_parquet}
    known = suffix if suffix in (*writers, ".tsv") else ".csv"
    with new_file(output, overwrite, suffix=known, inputs=[log.path]) as scratch:
        if suffix in writers:
            writers[suffix](log, scratch)
        else:
            _write_text(log, scratch, "\t" if suffix == ".tsv" else ",")
    return Path(output)


def _write_text(log: Log, path: Path, delimiter: str) -> None:
    with path.open("w", newline="", encoding="utf-8") as text:
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow(_text(name) for name, _ in _units(log))
        has_text = any(info.dtype is str for info in log.signals.values())
        rows = _rows(log)
        writer.writerows(([_text(c) if type(c) is str else c for c in row] for row in rows) if has_text else rows)


def _write_excel(log: Log, path: Path) -> None:
    import xlsxwriter

    header = [f"{name} [{'-' if unit == '1' else unit}]" if unit else name for name, unit in _units(log)]
    if len(log.time) >= _EXCEL_ROWS or len(header) > _EXCEL_COLUMNS:
        raise InputError(
            f"{log.path} has {len(log.time):,} rows of {len(header):,} values, more than an Excel sheet holds. "
            "Export it to a .parquet or .csv file."
        )
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        sheet = book.add_worksheet("signals")
        sheet.freeze_panes(1, 1)
        sheet.set_column(0, len(header) - 1, 16)
        for number, row in enumerate(itertools.chain([header], _rows(log))):
            for column, cell in enumerate(row):
                if type(cell) is str or math.isinf(cell):
                    sheet.write_string(number, column, str(cell))
                elif not math.isnan(cell):
                    sheet.write_number(number, column, cell)


def _write_parquet(log: Log, path: Path) -> None:
    frame = log.to_pandas()
    frame.index = log.time
    frame.attrs["units"] = {"time": "s"} | frame.attrs["units"]
    if "time" in frame:
        raise InputError(f"{log.path} has a signal named time, and Parquet takes no name twice. Export a .csv file.")
    frame.reset_index(names="time").to_parquet(path, index=False)


def _units(log: Log) -> list[tuple[str, str | None]]:
    signals = log.signals.items()
    return [("time", "s"), *((each, info.unit) for name, info in signals for each in element_names(name, info.shape))]


def _rows(log: Log) -> Iterator[tuple[Any, ...]]:
    batch = max(_CELLS_AT_ONCE // len(_units(log)), 1)
    with h5py.File(log.path, "r") as file:
        for first in range(0, len(log.time), batch):
            rows = slice(first, min(first + batch, len(log.time)))
            columns = [log.time[rows].tolist()]
            for name, info in log.signals.items():
                dataset = file["signals"][dataset_name(name)]
                values = np.asarray((dataset.asstr() if info.dtype is str else dataset)[rows])
                columns += (values.astype(int) if values.dtype == bool else values).reshape(len(values), -1).T.tolist()
            yield from zip(*columns, strict=True)


def _text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
