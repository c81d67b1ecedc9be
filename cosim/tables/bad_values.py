"""Numbers that are no measurements: those that a column of quality marks as bad, and codes such as -9999."""

import re

import numpy as np
import pandas as pd

from cosim.support.arrays import Array
from cosim.tables.sheet import Mask, Sheet

_QUALITY = re.compile(
    r"(?i)(.*?)[ ._:/(-]*(?:opc|data|value)?[ _]?(quality|qualität|qual|status|validity|valid|flag|questionable|isgood)"
    r"(?:[ _]?(?:code|flag|text))?\)?"
)
_BAD_WORD = re.compile(r"(?i)bad|uncertain|questionable|invalid|suspect|schlecht|ungültig|(i/o timeout|comm fail)$")
_OPC_GOOD = 192
_CODES = [
    *(sign * code for sign in (-1, 1) for code in (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)),
    *(-99, -99.9, -99.99, -7999, -6999, -32768, -32767, 32767, 65535),
]
_HUGE = 1e30
_FAR = 3
"""A code lies this many times the range of the other values outside it."""


def flagged_rows(sheet: Sheet) -> dict[int, Mask]:
    """For each column that a column of quality speaks of, the rows that it marks as bad."""
    matches = {i: match for i, title in enumerate(sheet.titles) if (match := _QUALITY.fullmatch(title.name))}
    bare = [match[0].lower() for match in matches.values() if not match[1]]
    flagged: dict[int, Mask] = {}
    for index, match in matches.items():
        if not (bad := _bad(sheet, index, match[2].lower())).any():
            continue
        owner = match[1].lower()
        if owner:
            owners = [i for i, title in enumerate(sheet.titles) if title.name.lower().startswith(owner)]
            owners = [
                i for i in owners if re.fullmatch(r"[ ._:/-]*(value)?", sheet.titles[i].name[len(owner) :].lower())
            ]
        else:
            owners = [index - 1] if bare.count(match[0].lower()) > 1 else list(range(len(sheet.titles)))
        for each in (each for each in owners if each not in matches):
            flagged[each] = flagged.get(each, False) | bad
    return flagged


def _bad(sheet: Sheet, index: int, kind: str) -> Mask:
    codes, distinct = pd.factorize(sheet.cells(index).texts)
    words = [word.lower() for word in distinct.tolist()]
    if kind == "questionable":
        is_bad = [word in ("true", "1") for word in words]
    elif kind in ("validity", "valid", "isgood"):
        is_bad = [word in ("false", "0", "no", "invalid") for word in words]
    elif kind.startswith("qual") and str(_OPC_GOOD) in words and np.mean(codes == words.index(str(_OPC_GOOD))) > 0.5:
        is_bad = [word.isdecimal() and int(word) < _OPC_GOOD for word in words]
    else:
        is_bad = [bool(_BAD_WORD.match(word)) for word in words]
    return np.array(is_bad, dtype=bool)[codes]


def coded_rows(values: Array) -> Mask:
    """Where a logger's code for no value stands, far from all the other values."""
    is_code = np.isin(values, _CODES) | (np.abs(values) >= _HUGE)
    if not is_code.any() or not len(others := values[~is_code & ~np.isnan(values)]):
        return is_code & (values <= -999)
    low, high = np.percentile(others, [0.1, 99.9])
    reach = _FAR * (high - low)
    # In a schedule of a few values, 999 or -99 may well be one of them.
    is_code &= (values < -100) | (len(np.unique(others)) > 10)
    return np.asarray(is_code & ((values < low - reach) | (values > high + reach)))
