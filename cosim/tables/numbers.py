"""Cells as numbers, with either decimal mark."""

import contextlib
import math
import re
from collections.abc import Callable, Collection
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from cosim.support.arrays import Array
from cosim.tables.sheet import Cells, any_match, each_distinct, is_numeric

Mark = Literal[".", ","]

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SIGN = "[-+\N{MINUS SIGN}]?"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_SPACED = re.compile(rf"[-+]?\d{{1,3}}([{_SPACES}]\d{{3}})+([.,]\d*)?")
_STARTS_AS_NUMBER = re.compile(rf"{_SIGN}[.,]?\d")
_SMALL_WHOLE = rf"{_SIGN}[1-9]\d{{0,2}}"
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"{_SMALL_WHOLE}([{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER.items()}
_SURELY_GROUPED = {
    mark: rf"{_SMALL_WHOLE}[{other}]\d{{3}}(?:(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?|[{mark}]\d*)"
    for mark, other in _OTHER.items()
}
_SURELY_DECIMAL = {
    mark: rf"{_SIGN}(?:[\d{_SPACES}]*[{mark}](?:\d\d?|\d{{4,}}|\d+[eEdD][-+]?\d+)"
    rf"|(?:0\d*|[\d{_SPACES}]{{4,}})?[{mark}]\d{{3}})"
    for mark in _OTHER
}

_MISSING = {
    *("", "nan", "-nan", "na", "n/a", "n/e", "null", "none", "-", "--", "---", "?", "<na>", "missing"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#wert!", "#num!", "#ref!"),
    # What historians write for a value that they do not have.
    *("no data", "nodata", "no result", "no sample", "i/o timeout", "timeout", "comm fail", "calc failed", "failed"),
    *("shutdown", "intf shut", "scan off", "scan timeout", "pt created", "configure", "not connect", "out of serv"),
    *("arc off-line", "over range", "under range", "overrange", "underrange", "invalid", "invalid data", "error"),
}
_BAD = re.compile(r"(?:bad|uncertain)(?:[ _:(-].*)?|\[-\d+\] .*|\*{3,}|#{3,}")
_TRUTH = {
    **dict.fromkeys(["true", "on", "yes", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "off", "no", "falsch", "faux"], 0.0),
}


def starts_as_number(cell: str) -> bool:
    return bool(_STARTS_AS_NUMBER.match(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or bool(_BAD.fullmatch(cell.lower()))


def is_truth(cell: str) -> bool:
    return cell.lower() in _TRUTH


def shows(column: pd.Series, mark: Mark) -> bool:
    """Whether a cell can be read only with this decimal mark, as `0,5`, `1.234,5` and `1.234.567` only with a comma."""
    if is_numeric(column):
        return False
    searched = column if _may_hold(column, mark) else column.iloc[:100]
    return any_match(searched, f"(?:{_SURELY_DECIMAL[mark]}|{_SURELY_GROUPED[mark]})")


def _may_hold(texts: pd.Series, mark: Mark) -> bool:
    """From the bytes behind the cells, which is many times faster than a search of each."""
    cells = pa.array(texts)
    buffers = (chunk.buffers()[2] for chunk in getattr(cells, "chunks", [cells]))
    return any(np.any(np.frombuffer(buffer, np.uint8) == ord(mark)) for buffer in buffers if buffer)


def read_numbers(
    cells: Cells,
    decimal: Mark | None,
    file_shows: Callable[[Mark], bool],
    allow_gaps: bool,
    words: Collection[str] = (),
) -> Array:
    """With `allow_gaps`, a missing value is NaN. `words` are further ones that stand for a missing value."""
    mark = "." if is_numeric(cells.column) else decimal or _decimal_mark(cells, file_shows)
    numbers = cells.column.to_numpy(float, copy=True) if is_numeric(cells.column) else _plain(cells.column, mark)
    if not len(rest := np.flatnonzero(~np.isfinite(numbers))):
        return numbers
    texts = cells._replace(column=cells.column.iloc[rest]).texts
    grouped = decimal is not None or any_match(texts, _SURELY_GROUPED[mark])
    numbers[rest] = each_distinct(texts, lambda cell: _number(cell, mark, grouped))
    is_gap = each_distinct(texts, lambda cell: is_missing(cell) or cell.lower() in words, bool)
    for place in np.flatnonzero(np.isnan(numbers[rest]) & ~(is_gap & allow_gaps))[:1]:
        cell = texts.iloc[place]
        fault = f"'{cell}' is not a number" if cell else "the cell is empty"
        setting = 'gaps = "fill"' if is_gap[place] else f'missing = ["{cell}"]' if cell[0].isalpha() else None
        fill = f", or give the scenario's table {setting}" if setting else ""
        raise cells.fault(rest[place], f"{fault}. Write a value like 1234{mark}5{fill}.")
    return numbers


def _plain(texts: pd.Series, mark: Mark) -> Array:
    """The cells that are numbers with no thousands separator. The others are NaN."""
    if mark == ",":
        texts = (texts.str.replace(".", "?") if _may_hold(texts, ".") else texts).str.replace(",", ".")
    with contextlib.suppress(pa.ArrowInvalid):
        return np.asarray(pa.array(texts).cast(pa.float64())).copy()
    return np.asarray(pa.array(texts.where(texts.str.fullmatch(_NUMBER))).cast(pa.float64())).copy()


def _decimal_mark(cells: Cells, file_shows: Callable[[Mark], bool]) -> Mark:
    """From the cells that can be read only one way: those of the column, or else of the file."""
    texts, delimiter = cells.column, cells.sheet.delimiter
    if (delimiter == "," and not _may_hold(texts, ",") and not file_shows(",")) or shows(texts.iloc[:100], "."):
        return "."
    for mark in (mark for mark in _OTHER if shows(texts, mark)):
        return mark
    if not len(rows := np.flatnonzero(texts.str.fullmatch(rf"{_SMALL_WHOLE}[.,]\d{{3}}"))):
        return "."
    doubtful = texts.iloc[rows]
    written = {mark for mark in _OTHER if doubtful.str.contains(mark, regex=False).any()}
    marks = {mark for mark in _OTHER if file_shows(mark)}
    # Semicolons come from countries with a decimal comma, where a point may group thousands.
    is_plain = written == (marks or {"," if delimiter == ";" else "."})
    # 1.500 beside 950: no format of decimals would pad the one and not the other.
    is_padded = not marks and delimiter != "," and doubtful.str.endswith("0").any() and any_match(texts, _SMALL_WHOLE)
    if not is_plain or len(written) > 1 or is_padded:
        raise cells.fault(
            rows[0],
            f"'{doubtful.iloc[0]}' may have decimals or thousands. Save the numbers with a decimal point and no "
            'thousands separator, or give the scenario\'s table decimal = "." or ",".',
        )
    return written.pop()


def _number(cell: str, mark: Mark, grouped: bool) -> float:
    text = cell.replace("\N{MINUS SIGN}", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^-+\d.,]", "", text)
    elif grouped and _GROUPED[mark].fullmatch(text):
        text = text.replace(_OTHER[mark], "")
    if _OTHER[mark] not in text:
        text = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", text.replace(mark, "."))  # Fortran's 1.5D+03
        if re.fullmatch(_NUMBER, text) and math.isfinite(number := float(text)):
            return number
    return _TRUTH.get(cell.lower(), math.nan)
