"""What the cells of a header say: names, units, and which column holds the time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cosim.support.durations import unit_seconds
from cosim.support.errors import InputError
from cosim.support.units import conversion, is_unit

_BRACKETED = re.compile(r"(.+?)\s*\[([^\[\]]*[^\d\s,\[\]][^\[\]]*)\]|(.+?)\s+[\[(](.+)[\])]")
_TIGHT = re.compile(r"(?!(?:der|pre|previous)\()([^()]+)\((\D.*)\)")
_UNIT_WITHIN = re.compile(r"[^\[\]]+ \[([^\[\]]*[^\d\s,\[\]][^\[\]]*)\] [^\[\]]+")
_WORDED = re.compile(r"(.+?)(?: in| /|,) (\S+)")
_TIME_AND_UNIT = re.compile(r"((?i:time|zeit|timestamp)|t)[_ /,]+(\w+)")
_ENERGYPLUS = re.compile(r"(.+?) ?(\[[^\[\]]*\]) ?\((?:Hourly|TimeStep|Each Call|Daily|Monthly|RunPeriod)\)")
_ELECTRIC = re.compile(r"(?i)charge|ladung|capacit|kapazit|^[qc](?![a-z])")
_NO_UNIT = {"-": "1", "": None}

_TIME_NAMES = (
    *("time", "timestamp", "datetime", "simulationtime", "simtime", "elapsedtime", "zeit", "zeitstempel"),
    "timestring",
)
"""The surest first."""
_FIRST_COLUMN_NAMES = (
    *("elapsed", "timeofday", "localtime", "uhrzeit", "temps", "heure", "tiempo", "tempo", "hora", "tijd", "tid"),
    *("sec", "second", "seconds", "minute", "minutes", "hour", "hours", "day", "days"),
)
"""Elsewhere, one of these may well be a signal."""
DATE_NAMES = ("date", "datum", "fecha", "dato")
HOUR_NAMES = ("hour", "hours", "hr", "hh", "he", "hourending", "hourofday", "stunde", "heure", "hora", "ora", "uur")
_CALENDAR = {
    "year": ("year", "yr", "yyyy", "yy", "jahr"),
    "month": ("month", "mo", "mon", "mm", "monat"),
    "day": ("day", "dy", "dd", "tag"),
    "hour": HOUR_NAMES,
    "minute": ("minute", "min", "mn", "mm"),
    "second": ("second", "sec", "ss"),
}


class Title(NamedTuple):
    cell: str
    name: str
    unit: str | None
    difference: bool = False
    is_spare: bool = False
    """A column that often has gaps, and is read only if a user names it."""

    @property
    def key(self) -> str:
        return re.sub(r"[\W_]", "", self.name.lower())


def title_of(cell: str) -> Title:
    """`P [kW]`, `P (kW)` and `P in kW` have a unit; `x[1]`, `der(x)` and `T_s` are names."""
    lines = cell.strip().splitlines()
    cell = re.sub(r"^(#+|%|//)\s*", "", " ".join(cell.split()))
    if match := _ENERGYPLUS.fullmatch(cell):
        return Title(cell, match[1], unit_of(match[2]))
    if match := _BRACKETED.fullmatch(cell) or _TIGHT.fullmatch(cell):
        name, unit = filter(None, match.groups())
        return Title(cell, name, unit_of(unit))
    if (match := _UNIT_WITHIN.fullmatch(cell)) and is_unit(match[1]):
        return Title(cell, cell, match[1])
    if (match := _WORDED.fullmatch(cell)) and is_unit(match[2]):
        return Title(cell, match[1], match[2])
    if len(lines) > 1 and is_unit(unit := lines[-1].strip()):
        return Title(cell, cell.removesuffix(unit).strip() or cell, unit)
    return Title(cell, cell, None)


def told_apart(titles: Sequence[Title]) -> list[Title]:
    """Titles that differ only in their brackets, as `Occupancy[Day]` and `Occupancy[Night]` do, keep them."""
    groups: dict[str, list[Title]] = {}
    for title in titles:
        groups.setdefault(title.name, []).append(title)
    renamed = {}
    for group in (group for group in groups.values() if len({title.cell for title in group}) > 1):
        units = [title.unit for title in group if title.unit]
        are_alike = all(is_unit(unit) and convertible(unit, units[0]) for unit in units)
        for title in group:
            is_set_off = title.cell[len(title.name) :].startswith(" ") and is_unit(title.unit or "?")
            renamed[title] = title._replace(name=title.cell, unit=title.unit if are_alike or is_set_off else None)
    return [renamed.get(title, title) for title in titles]


def convertible(source: str | None, target: str | None) -> bool:
    try:
        conversion(source, target)
    except InputError:
        return False
    return True


def meant_unit(title: Title, target: str | None = None) -> str | None:
    """`C` and `F` are degrees, as weather and building tools write them, unless the name or `target` says not."""
    if title.unit not in ("C", "F"):
        return title.unit
    is_degrees = not convertible(title.unit, target) if target else not _ELECTRIC.search(title.name)
    return f"deg{title.unit}" if is_degrees else title.unit


def calendar_columns(titles: Sequence[Title]) -> dict[str, int]:
    """Those of the year, month and day, and as far as they follow, of the hour, minute and second.

    The year may be left out where there is an hour.
    """
    found: dict[str, int] = {}
    for part, names in _CALENDAR.items():
        after = max(found.values()) if "day" in found else -1
        places = [i for i, title in enumerate(titles[:12]) if title.key in names and i > after]
        if not places and part != "year":
            break
        found |= dict(zip([part], places, strict=False))
    return found if len(found) >= 3 else {}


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
    lone = (i for i, title in enumerate(titles) if title.name == "t" and unit_seconds(title.unit or "?"))
    return next(dates, next(lone, calendar_columns(titles).get("month")))
