"""Durations as users write them, held exactly so that no number of steps drifts."""

import re
from fractions import Fraction
from typing import Annotated

from pydantic import PlainValidator

from cosim.errors import InputError

_SECONDS: dict[str, int | Fraction] = {"": 1, "ms": Fraction(1, 1000), "s": 1, "min": 60, "h": 3600, "d": 86400}
_PATTERN = re.compile(r"(\d+/[1-9]\d*|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*(ms|s|min|h|d|)")
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?")


def seconds(value: object) -> Fraction:
    """The seconds in `300`, `"5min"`, `"1/60 s"`, `"35d"` or the time of day `"07:30"`."""
    text = str(value).strip().lower()
    if clock := _CLOCK.fullmatch(text):
        return Fraction(3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0))
    match = _PATTERN.fullmatch(text)
    if not match:
        raise InputError(
            f"'{value}' is not a duration. Write seconds, or a number with ms, s, min, h or d: 300, 5min, 12h, 35d."
        )
    number = Fraction(match[1])
    if isinstance(value, float):
        simple = number.limit_denominator(10**6)  # 1/60 as Python computes it means 1/60
        number = simple if float(simple) == value else number
    return number * _SECONDS[match[2]]


def format_duration(value: float | Fraction) -> str:
    for unit in ("d", "h", "min"):
        if value and value % _SECONDS[unit] == 0:
            return f"{int(value / _SECONDS[unit])}{unit}"
    return f"{float(value):.12g}s"


Duration = Annotated[Fraction | float | str, PlainValidator(seconds)]
"""The type of a setting that takes a duration; `seconds` gives its value."""
