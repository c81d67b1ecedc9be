"""Cells as numbers, with either decimal mark."""

import contextlib
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np

from cosim.support.arrays import Array
from cosim.tables.sheet import Cells

Mark = Literal[".", ","]

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = b"-+0123456789.eE\n"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_SPACED = re.compile(rf"[-+]?\d{{1,3}}([{_SPACES}]\d{{3}})+([.,]\d*)?")
# The patterns below search a whole column at once, a cell to a line.
_DOUBTFUL = re.compile(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$", re.MULTILINE)
_SMALL_WHOLE = re.compile(r"^[-+]?[1-9]\d{0,2}$", re.MULTILINE)
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_CERTAIN = {
    mark: re.compile(
        rf"^(?![-+]?[1-9]\d{{0,2}}[.,]\d{{3}}$)[-+]?[\d{_SPACES}]*[{mark}]\d+([eEdD][-+]?\d+)?$", re.MULTILINE
    )
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"^[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$", re.MULTILINE)
    for mark, other in _OTHER.items()
}

_MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "#n/a", "#nv", "#div/0!", "#value!", "#num!"}
_TRUTH = {
    **dict.fromkeys(["true", "on", "yes", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "off", "no", "falsch", "faux"], 0.0),
}


def certain_marks(columns: Iterable[Sequence[str]]) -> set[Mark]:
    """The decimal marks of the cells that can be read only one way."""
    texts = ["\n".join(column).replace("\N{MINUS SIGN}", "-") for column in columns]
    return {
        mark
        for mark in _OTHER
        if any((mark in text and _CERTAIN[mark].search(text)) or _is_grouped(text, mark) for text in texts)
    }


def _is_grouped(text: str, mark: Mark) -> bool:
    """Whether a cell, such as 1,234.5 or 1,234,567, shows that the other mark groups thousands."""
    return _OTHER[mark] in text and any(not _DOUBTFUL.match(match[0]) for match in _GROUPED[mark].finditer(text))


def read_numbers(
    cells: Cells, decimal: Mark | None, marks_of_file: Callable[[], set[Mark]], delimiter: str, allow_gaps: bool
) -> Array:
    """With `allow_gaps`, a missing value is NaN."""
    texts = list(cells.texts)
    gaps = [row for row, cell in enumerate(texts) if cell.lower() in _MISSING] if allow_gaps else []
    for row in gaps:
        texts[row] = "0"
    numbers = _read_complete(cells._replace(texts=texts), decimal, marks_of_file, delimiter)
    numbers[gaps] = np.nan
    return numbers


def _read_complete(cells: Cells, decimal: Mark | None, marks_of_file: Callable[[], set[Mark]], delimiter: str) -> Array:
    text = "\n".join(cells.texts).replace("\N{MINUS SIGN}", "-")
    mark = decimal or _decimal_mark(cells, text, marks_of_file, delimiter)
    if _OTHER[mark] not in text and not (plain := text.replace(mark, ".")).encode().translate(None, _PLAIN):
        with contextlib.suppress(ValueError):
            numbers = np.array(plain.split("\n"), dtype=float)
            if len(numbers) == len(cells.texts) and np.isfinite(numbers).all():
                return numbers

    grouped = decimal is not None or _is_grouped(text, mark)
    known = {cell: _number(cell, mark, grouped) for cell in set(cells.texts)}
    for row, cell in enumerate(cells.texts):
        if known[cell] is None:
            fault = f"'{cell}' is not a number" if cell else "the cell is empty"
            fill = ', or give the scenario\'s table gaps = "fill"' if is_missing(cell) else ""
            raise cells.fault(row, f"{fault}. Write a value like 1234{mark}5{fill}.")
    return np.array([known[cell] for cell in cells.texts], dtype=float)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_truth(cell: str) -> bool:
    return cell.lower() in _TRUTH


def _decimal_mark(cells: Cells, text: str, marks_of_file: Callable[[], set[Mark]], delimiter: str) -> Mark:
    """From the cells that can be read only one way: those of the column, or else of the file."""
    marks = certain_marks([[text]])
    if not marks and (doubtful := _DOUBTFUL.findall(text)):
        written = {mark for mark in _OTHER if any(mark in cell for cell in doubtful)}
        marks = marks_of_file()
        # Semicolons come from countries with a decimal comma, where a point may group thousands.
        is_plain = written == (marks or {"," if delimiter == ";" else "."})
        # 1.500 beside 950: no format of decimals would pad the one and not the other.
        is_padded = delimiter != "," and any(cell.endswith("0") for cell in doubtful) and _SMALL_WHOLE.search(text)
        if not is_plain or len(written) > 1 or (is_padded and not marks):
            row = next(row for row, cell in enumerate(text.split("\n")) if _DOUBTFUL.match(cell))
            raise cells.fault(
                row,
                f"'{doubtful[0]}' may have decimals or thousands. Save the numbers with a decimal point and no "
                'thousands separator, or give the scenario\'s table decimal = "." or ",".',
            )
        return written.pop()
    return "," if marks == {","} else "."


def _number(cell: str, mark: Mark, grouped: bool) -> float | None:
    text = cell.replace("\N{MINUS SIGN}", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^-+\d.,]", "", text)
    elif grouped and _GROUPED[mark].fullmatch(text):
        text = text.replace(_OTHER[mark], "")
    if _OTHER[mark] not in text:
        text = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", text.replace(mark, "."))  # Fortran's 1.5D+03
        if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)):
            return number
    return _TRUTH.get(cell.lower())
