"""`cosim export`: a log as a CSV file."""

import csv
from pathlib import Path

import h5py
import numpy as np

from cosim.components.ports import element_names
from cosim.log.layout import dataset_name
from cosim.log.reader import Log, as_log
from cosim.support.errors import InputError
from cosim.support.files import StrPath, new_file

_CELLS_AT_ONCE = 1_000_000


def export(log: Log | StrPath, output: StrPath, *, overwrite: bool = False) -> Path:
    """Write `time`, then a column for each scalar, with all its digits."""
    log = as_log(log)
    if Path(output).resolve() == log.path.resolve():
        raise InputError(f"{output} is the log itself. Name a .csv file.")
    header = [
        "time",
        *(_text(element) for name, info in log.signals.items() for element in element_names(name, info.shape)),
    ]
    batch = max(_CELLS_AT_ONCE // len(header), 1)
    with (
        new_file(output, overwrite) as scratch,
        scratch.open("w", newline="", encoding="utf-8") as text,
        h5py.File(log.path, "r") as file,
    ):
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        for first in range(0, len(log.time), batch):
            rows = slice(first, min(first + batch, len(log.time)))
            columns = [log.time[rows].tolist()]
            for name, info in log.signals.items():
                dataset = file["signals"][dataset_name(name)]
                values = np.vectorize(_text)(dataset.asstr()[rows]) if info.dtype is str else dataset[rows]
                columns += (values.astype(int) if values.dtype == bool else values).reshape(len(values), -1).T.tolist()
            writer.writerows(zip(*columns, strict=True))
    return Path(output)


def _text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name
