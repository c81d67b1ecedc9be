"""What every format is read into: columns of text or numbers under their titles."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from cosim.support.arrays import Array
from cosim.support.errors import InputError
from cosim.tables.header import Title

Rows = NDArray[np.int64]
Mask = NDArray[np.bool_]

_GLANCE = 100


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def as_text(column: pd.Series) -> pd.Series:
    if not is_numeric(column):
        return column
    return pd.Series(pa.array(column).cast(pa.large_string()), dtype="str").fillna("")


def release_memory() -> None:
    """Arrow keeps what it has freed, where NumPy cannot use it."""
    pa.default_memory_pool().release_unused()


def glance(texts: pd.Series) -> list[str]:
    """The first rows. They most often decide a question, and then the rest need no search."""
    return list(pa.array(texts.array)[:_GLANCE].to_pylist())


def any_cell(texts: pd.Series, test: Callable[[str], object]) -> bool:
    return any(map(test, glance(texts))) or any(map(test, texts.unique()))


def any_match(texts: pd.Series, pattern: str) -> bool:
    if any(map(re.compile(pattern).fullmatch, glance(texts))):
        return True
    return len(texts) > _GLANCE and bool(texts.str.fullmatch(pattern).any())


def each_distinct(texts: pd.Series, function: Callable[[str], Any], dtype: Any = float) -> NDArray[Any]:
    """`function` of each cell, called once for each distinct text."""
    codes, distinct = pd.factorize(texts)
    return np.array([function(text) for text in distinct.tolist()], dtype=dtype)[codes]


class Cells(NamedTuple):
    """One column, and where in the file each of its cells is."""

    sheet: "Sheet"
    name: str
    column: pd.Series
    lines: Rows

    @property
    def texts(self) -> pd.Series:
        return as_text(self.column)

    def text(self, row: int) -> str:
        return str(as_text(self.column.iloc[[row]]).iloc[0] if is_numeric(self.column) else self.column.iloc[row])

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.sheet.place(self.lines[row])}, column '{self.name}': {message}")


@dataclass
class Sheet:
    path: Path
    titles: list[Title]
    time_index: int
    columns: list[pd.Series] = field(default_factory=list)
    lines: Rows = field(default_factory=lambda: np.empty(0, dtype=int))
    delimiter: str = ","
    row_word: str = "line"
    tags: Rows | None = None
    """In long format, the number of each row's tag. The rows of one tag stand together."""
    zone: str | None = None
    has_measurements: bool = True
    """False for a format that leaves nothing to guess, with no tags, columns of quality or codes such as -9999."""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, path: Path, titles: list[Title], columns: Sequence[Any], time_index: int = 0) -> "Sheet":
        """From a source that has rows and no lines."""
        if not len(columns[0]):
            raise InputError(f"{path} has no rows. Add at least one, for time 0.")
        series = [pd.Series(column, copy=False).reset_index(drop=True) for column in columns]
        return cls(path, titles, time_index, series, np.arange(1, len(series[0]) + 1), row_word="row")

    def place(self, line: int) -> str:
        return f"{self.path}, {self.row_word} {line}"

    def cells(self, index: int, rows: slice = slice(None)) -> Cells:
        return Cells(self, self.titles[index].name, self.columns[index].iloc[rows], self.lines[rows])

    def row(self, row: int) -> list[str]:
        return [Cells(self, "", column, self.lines).text(row) for column in self.columns]

    def keep(self, rows: Rows | Mask | slice) -> None:
        for index in range(len(self.columns)):
            self.columns[index] = self.columns[index].iloc[rows].reset_index(drop=True)
            release_memory()
        self.lines, self.tags = self.lines[rows], None if self.tags is None else self.tags[rows]

    def steps(self, times: NDArray[Any]) -> Array:
        """From each row to the next, and NaN where the next has another tag."""
        steps = np.diff(times).astype(float, copy=False)
        return steps if self.tags is None else np.where(np.diff(self.tags) == 0, steps, np.nan)
