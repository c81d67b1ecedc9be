"""What the cells of a header say: names, units, and which column holds the time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cosim.support.durations import unit_seconds
from cosim.support.units import is_unit

_BRACKETED = re.compile(r"(.+?)\s*\[([^\[\]]*[^\d\s,\[\]][^\[\]]*)\]|(.+?)\s+[\[(](.+)[\])]")
_TIGHT = re.compile(r"(?!(?:der|pre|previous)\()([^()]+)\((\D.*)\)")
_WORDED = re.compile(r"(.+?)(?: in| /|,) (\S+)")
_TIME_AND_UNIT = re.compile(r"((?i:time|zeit|timestamp)|t)[_ /,]+(\w+)")
_NO_UNIT = {"-": "1", "": None}

_TIME_NAMES = ("time", "timestamp", "datetime", "simulationtime", "simtime", "elapsedtime", "zeit", "zeitstempel")
"""The surest first."""
_FIRST_COLUMN_NAMES = (
    *("elapsed", "timeofday", "localtime", "uhrzeit", "temps", "heure", "tiempo", "tempo", "hora", "tijd", "tid"),
    *("sec", "second", "seconds", "minute", "minutes", "hour", "hours", "day", "days"),
)
"""Elsewhere, one of these may well be a signal."""
DATE_NAMES = ("date", "datum", "fecha", "dato")


class Title(NamedTuple):
    cell: str
    name: str
    unit: str | None

    @property
    def key(self) -> str:
        return re.sub(r"[\W_]", "", self.name.lower())


def title_of(cell: str) -> Title:
    """`P [kW]`, `P (kW)` and `P in kW` have a unit; `x[1]`, `der(x)` and `T_s` are names."""
    cell = re.sub(r"^(#+|%|//)\s*", "", " ".join(cell.split()))
    if match := _BRACKETED.fullmatch(cell) or _TIGHT.fullmatch(cell):
        name, unit = filter(None, match.groups())
        return Title(cell, name, unit_of(unit))
    if (match := _WORDED.fullmatch(cell)) and is_unit(match[2]):
        return Title(cell, match[1], match[2])
    return Title(cell, cell, None)


def as_time(title: Title) -> Title:
    """In the time's column alone, `time_h` and `t/s` have a unit."""
    match = _TIME_AND_UNIT.fullmatch(title.name)
    if match and not title.unit and (unit_seconds(match[2]) or match[2].upper() == "UTC"):
        return Title(title.cell, match[1], match[2])
    return title


def unit_of(cell: str) -> str | None:
    text = re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$", lambda match: match[1] or match[2] or "", cell.strip()).strip()
    return _NO_UNIT.get(text, text)


def time_index(titles: Sequence[Title], wanted: str | None) -> int | None:
    """The column of the time, by its name."""
    if wanted is not None:
        exact = [i for i, title in enumerate(titles) if wanted in (title.cell, title.name)]
        return next(iter(exact or [i for i, t in enumerate(titles) if t.name.lower() == wanted.lower()]), None)
    keys, timed = [title.key for title in titles], list(map(as_time, titles))
    for spelled in (keys, [title.key for title in timed]):
        for name in (name for name in _TIME_NAMES if name in spelled):
            return spelled.index(name)
    # A capital T is a temperature, and so is a small one in degC.
    if keys[0] in _FIRST_COLUMN_NAMES or (timed[0].name == "t" and unit_seconds(timed[0].unit or "s")):
        return 0
    dates = (keys.index(name) for name in DATE_NAMES if name in keys)
    return next(dates, next((i for i, t in enumerate(titles) if t.name == "t" and unit_seconds(t.unit or "?")), None))
