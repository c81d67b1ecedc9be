"""One timestamp: its date, its time of day and its offset from UTC."""

import contextlib
import re
from datetime import date, time
from typing import Literal, NamedTuple

Order = Literal["day-first", "month-first", "year-first"]
ORDERS: tuple[Order, ...] = ("day-first", "month-first", "year-first")
DAY = 86400

_MONTHS = {
    name: number
    for number, names in enumerate(
        ("jan", "feb", "mar mär mrz", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"), 1
    )
    for name in names.split()
}
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_DATE = re.compile(
    _WEEKDAY + r"(?:(?P<a>\d{4}|\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d?)(?![\d:])\.?"
    r"|(?P<day>\d\d?)(?:st|nd|rd|th)?[-./ ]*(?P<month>[^\W\d]{3,9})[-./, ]+(?P<year>\d{4}|\d\d)(?![\d:])"
    r"|(?P<month2>[^\W\d]{3,9})[-./ ]+(?P<day2>\d\d?)(?:st|nd|rd|th)?[-./, ]+(?P<year2>\d{4}|\d\d)(?![\d:])"
    r"|(?P<compact>(?:19|20)\d{6})(?=[T_ ]\d))",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(\d+)(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?\s*(?:uhr)?"
    r"\s*([a-z]{1,4})?\s*(?:([-+])(\d\d?)(?::?(\d\d))?)?"
)


class Clock(NamedTuple):
    seconds: float
    offset: float | None
    """Seconds ahead of UTC, if it says."""


def looks_like_date(cell: str) -> bool:
    return any(day_of(split_stamp(cell)[0], order) for order in ORDERS)


def split_stamp(cell: str) -> tuple[str, str]:
    """The date and the time of day; either may be empty."""
    match = _DATE.match(cell)
    return (match[0], cell[match.end() :].lstrip("Tt_, ")) if match else ("", cell)


def is_dotted(text: str) -> bool:
    match = _DATE.fullmatch(text)
    return match is not None and match["mark"] == "."


def day_of(text: str, order: Order) -> int | None:
    """The day's ordinal, or None if there is no such day. `order` counts only where the text leaves it open."""
    match = _DATE.fullmatch(text)
    if text.isdigit() and len(text) == 8:
        year, month, day = text[:4], text[4:6], text[6:]
    elif match is None:
        return None
    elif match["a"]:
        a, b, c = match.group("a", "b", "c")
        is_year_first = len(a) == 4 or order == "year-first"
        year, month, day = (a, b, c) if is_year_first else (c, b, a) if order == "day-first" else (c, a, b)
    else:
        name = (match["month"] or match["month2"]).lower()
        year, day = match["year"] or match["year2"], match["day"] or match["day2"]
        month = str(_MONTHS.get(name[:3], 0))
    if len(year) == 1 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return date(century + int(year), int(month), int(day)).toordinal()
    except ValueError:
        return None


def clock_of(text: str) -> Clock | None:
    """`14:05`, `2:05:30.5 PM`, `14:05+01:00`, `14:05 CET` or `140530`. The hours may pass 24, and no text is 0:00."""
    if len(text) == 8 and text[2::3] == "::":  # the usual form, many times faster
        with contextlib.suppress(ValueError):
            moment = time.fromisoformat(text)
            return Clock(3600 * moment.hour + 60 * moment.minute + moment.second, None)
    text = re.sub(r"^(\d\d)[-.]?(\d\d)[-.]?(\d\d)(?![\d:])|^(\d\d)\.?(\d\d)(?![\d:])", _with_colons, text.lower())
    match = _CLOCK.fullmatch(text or "0")
    if not match:
        return None
    hours, minutes, seconds, half, zone, sign, offset_hours, offset_minutes = match.groups()
    if (zone and zone not in _ZONE_HOURS) or (half and int(hours) > 12):
        return None
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    offset = None
    if sign:
        offset = (3600 * int(offset_hours) + 60 * int(offset_minutes or 0)) * (1 if sign == "+" else -1)
    elif zone:
        offset = 3600 * _ZONE_HOURS[zone]
    return Clock(3600 * hour + 60 * int(minutes or 0) + float((seconds or "0").replace(",", ".")), offset)


def _with_colons(match: re.Match[str]) -> str:
    return ":".join(filter(None, match.groups()))
