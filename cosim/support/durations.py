"""Durations as users write them, held exactly so that no number of steps drifts."""

import re
from fractions import Fraction
from typing import Annotated

from pydantic import PlainValidator

from cosim.support.errors import InputError

_SECONDS = {
    name: Fraction(size)
    for size, names in (
        ("1e-9", "ns"),
        ("1e-6", "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s microsecond microseconds"),
        ("1e-3", "ms msec millisecond milliseconds"),
        ("1", "s sec secs second seconds sek"),
        ("60", "min mins minute minutes"),
        ("3600", "h hr hrs hour hours std"),
        ("86400", "d day days"),
        ("604800", "week weeks"),
    )
    for name in names.split()
}
_TERM = re.compile(r"(\d+/[1-9]\d*|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*([^\W\d_]*)\s*")
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?")


def unit_seconds(unit: str) -> Fraction | None:
    """The seconds in `min`, `Hours` and the like; None if it is no unit of time."""
    return _SECONDS.get(unit.lower())


def seconds(value: object) -> Fraction:
    """The seconds in `300`, `"5min"`, `"1/60 s"`, `"2 days"`, `"1h 30min"` or the time of day `"07:30"`."""
    text = str(value).strip().lower()
    if clock := _CLOCK.fullmatch(text):
        return Fraction(3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0))
    terms = _TERM.findall(text)
    # In 1h30 the 30 is not meant as seconds, so of several terms each needs a unit.
    sizes = [_SECONDS.get(unit or ("s" if len(terms) == 1 else ""), Fraction(0)) for _, unit in terms]
    if not terms or _TERM.sub("", text) or not all(sizes) or sizes != sorted(set(sizes), reverse=True):
        raise InputError(
            f"'{value}' is not a duration. Write seconds, or a number with ms, s, min, h or d: 300, 5min, 1.5h, 35d."
        )
    total = sum((Fraction(number) * size for (number, _), size in zip(terms, sizes, strict=True)), Fraction(0))
    if isinstance(value, float):
        simple = total.limit_denominator(10**6)  # 1/60 as Python computes it means 1/60
        return simple if float(simple) == value else total
    return total


def format_duration(value: float | Fraction) -> str:
    for unit in ("d", "h", "min"):
        if value and value % _SECONDS[unit] == 0:
            return f"{int(value / _SECONDS[unit])}{unit}"
    return f"{float(value):.12g}s"


def clock(time: float) -> str:
    """A moment of a run, like `42.5 s` or `6 d 01:05`."""
    if time < 3600 or time % 1:
        return f"{time:,.12g} s"
    minutes, seconds = divmod(int(time), 60)
    return f"{minutes // 1440} d {minutes // 60 % 24:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


Duration = Annotated[Fraction | float | str, PlainValidator(seconds)]
"""The type of a setting that takes a duration; `seconds` gives its value."""
