"""A sheet's time axis: from numbers, durations, times of day or timestamps."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.support.arrays import Array
from cosim.support.durations import seconds, unit_seconds
from cosim.support.errors import InputError
from cosim.tables.dates import DAY, Order, clock_of, looks_like_date
from cosim.tables.header import DATE_NAMES
from cosim.tables.numbers import is_missing
from cosim.tables.sheet import Cells, Sheet, each_distinct, is_numeric
from cosim.tables.stamps import read_stamps, zone_named
from cosim.tables.time_columns import join_time_columns

_UNIX_TIMES = (6e8, 4.2e9)
"""From 1989 to 2103. No run starts that late, and the ranges of s, ms, us and ns do not overlap."""
_SERIAL_DAYS = (25569, 73051)
"""A spreadsheet's numbers for the years 1970 and 2100."""
_ORDER_BY_LETTER: dict[str, Order] = {
    **dict.fromkeys("dt", "day-first"),
    "m": "month-first",
    **dict.fromkeys("yj", "year-first"),
}
_PATTERN = re.compile(r"(?i)%?([dtmyj])\1*[-/.]%?[dtmyja]+[-/.]%?[dtmyja]+")
_ZONE = re.compile(
    r"(?i:utc|gmt)(?:[-+][\d:]+)?|\b[CEW]ET\b"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Canada|Europe|Indian|Pacific|US)(?:/[\w-]+)+"
)
_DAYS_AND_CLOCK = re.compile(r"(?:(\d+) ?(?:days?|d),? )?(\d+:.*)")
_MEND = "Write the time in seconds, or like 2024-03-31 12:00."


class TimeSettings(NamedTuple):
    unit: str | None
    date_order: Order | None
    zone: str | None
    zero: str | None
    from_midnight: bool


class Axis(NamedTuple):
    times: Array
    """NaN for a row that is to be left out."""
    columns: list[int]
    """Those that it was read from."""


def read_axis(sheet: Sheet, settings: TimeSettings, numbers: Callable[[Cells], Array]) -> Axis:
    _check_complete(sheet.cells(sheet.time_index))
    for title, column in zip(sheet.titles, sheet.columns, strict=True):
        if title.cell == sheet.titles[sheet.time_index].cell != "" and not column.equals(
            sheet.columns[sheet.time_index]
        ):
            raise InputError(f"{sheet.path}: two columns named '{title.cell}' differ. Give each a table of its own.")
    cells, columns, are_intervals = join_time_columns(sheet, settings.unit is not None)
    _check_complete(sheet.cells(sheet.time_index))
    title, first = sheet.titles[sheet.time_index], cells.text(0)
    unit = title.unit or settings.unit or (title.name if unit_seconds(title.name) else None)

    def from_earliest(times: Array, is_assumed: bool) -> Axis:
        if is_assumed:
            sheet.notes.append(f"time 0 is '{cells.text(int(np.nanargmin(times)))}'.")
        return Axis(times - np.nanmin(times), columns)

    if unit is None and (days := _day_numbers(cells, title.key in DATE_NAMES, numbers)) is not None:
        cells, first = cells._replace(column=days), days.iloc[0]
    if looks_like_date(first):
        hints = " ".join(sheet.titles[index].cell + " " + (sheet.titles[index].unit or "") for index in columns)
        pattern, zone = _PATTERN.search(hints), _ZONE.search(hints)
        order = settings.date_order or (_ORDER_BY_LETTER[pattern[1].lower()] if pattern else None)
        name = settings.zone or (zone[0] if zone else sheet.zone)
        try:
            time_zone = zone_named(name) if name else None
        except InputError as error:
            raise InputError(f"{sheet.path}: {error}") from error
        times = read_stamps(cells, order, time_zone, None if settings.zero == "first" else settings.zero, are_intervals)
        return Axis(times, columns) if settings.zero else from_earliest(times, True)

    if ":" in first:
        times, starts_anywhere = _clock_times(cells, unit), not settings.from_midnight
    else:
        times, starts_anywhere = _plain_times(cells, unit, title.key in DATE_NAMES, numbers, settings)
    if settings.zero is None and not starts_anywhere:
        return Axis(times, columns)
    if settings.zero in (None, "first"):
        return from_earliest(times, starts_anywhere)
    try:
        return Axis(times - float(seconds(settings.zero)), columns)
    except InputError as error:
        raise InputError(f'{sheet.path} has no dates, so time_zero is "first" or a duration. {error}') from error


def _check_complete(cells: Cells) -> None:
    column = cells.column
    for row in np.flatnonzero(
        column.isna() if is_numeric(column) else ~column.str.slice(0, 1).str.isdecimal()
    ).tolist():
        if is_missing(cell := cells.text(row)) and (not cell or cell[0].isalpha()):
            raise cells.fault(row, f"the row has no time. {_MEND}")
        if looks_like_date(cell):  # with the month's name first, as all the others will have
            return


def _clock_times(cells: Cells, unit: str | None) -> Array:
    """Times of day, which may pass midnight, or elapsed times such as `26:30:00` and `1 days 02:30:00`."""
    in_minutes = (unit or "").lower() in ("mm:ss", "min", "min:s", "min:sec", "m:s")

    def read(cell: str) -> float:
        match = _DAYS_AND_CLOCK.fullmatch(cell)
        text = match[2] if match else "?"
        clock = clock_of(f"0:{text.zfill(5)}" if re.fullmatch(r"\d\d:\d\d[.,]\d+", text) else text)
        if not match or clock is None:
            return np.nan
        is_sixty_times = in_minutes and re.fullmatch(r"\d+:\d\d", text)
        return DAY * int(match[1] or 0) + clock.seconds / (60 if is_sixty_times else 1) - (clock.offset or 0)

    values = each_distinct(cells.texts, read)
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise cells.fault(row, f"'{cells.text(row)}' is not a time like the first, '{cells.text(0)}'. {_MEND}")
    if values.max() <= DAY:
        midnights, tags = pd.Series([False, *(cells.sheet.steps(values) < -DAY / 2)]), cells.sheet.tags
        values += DAY * (midnights if tags is None else midnights.groupby(tags)).cumsum().to_numpy()
    return values


def _day_numbers(cells: Cells, is_date: bool, numbers: Callable[[Cells], Array]) -> pd.Series | None:
    """Timestamps, if the cells are a spreadsheet's day numbers. They could also be the seconds of a morning."""
    if not re.fullmatch(r"\d{5}([.,]\d+)?", cells.text(0)) or not cells.texts.str.fullmatch(r"[\d.,]+").all():
        return None
    values = numbers(cells)
    if not _SERIAL_DAYS[0] < values.min() <= values.max() < _SERIAL_DAYS[1]:
        return None
    steps = cells.sheet.steps(values)
    steps = np.abs(steps[~np.isnan(steps)][:100])
    is_whole = np.allclose(steps * DAY, np.round(steps * DAY), rtol=0, atol=0.01)
    # Steps that are odd fractions of a second, but whole seconds if taken as days, settle it.
    if is_date or (is_whole and np.abs(steps - steps.round(3)).sum() > 1e-6):
        cells.sheet.notes.append(f"'{cells.name}' was read as a spreadsheet's day numbers.")
        exact = (values - _SERIAL_DAYS[0]) * DAY * 1000
        slack = max(DAY * 1000 * 10.0 ** (len("45323.") - cells.texts.str.len().max()) / 2, 0.5) + 0.01
        # The roundest times, in milliseconds, that give the digits which were saved.
        rounded = (np.round(exact / grain) * grain for grain in (3_600_000, 300_000, 60_000, 1000, 1))
        moments = next(each for each in rounded if np.all(np.abs(each - exact) <= slack))
        return pd.Series(moments.astype("datetime64[ms]")).astype("str")
    if len(steps) and np.median(steps) <= 1:
        cells.sheet.doubts.append(
            f"'{cells.text(0)}' was read as seconds, but may be a spreadsheet's day number. "
            f"Name the column date if it is, and {cells.name} [s] if it is not."
        )
    return None


def _plain_times(
    cells: Cells, unit: str | None, is_date: bool, numbers: Callable[[Cells], Array], settings: TimeSettings
) -> tuple[Array, bool]:
    """Numbers, or durations such as `5 min`, in seconds; and whether they are Unix times."""

    def duration(cell: str) -> float:
        try:
            return float(seconds(cell + unit if unit and cell[-1:].isdigit() else cell))
        except InputError:
            return np.nan

    if not is_numeric(texts := cells.column):
        times = each_distinct(texts, duration) if texts.str.slice(-1).str.isalpha().any() else None
        is_wrong = np.isnan(times) if times is not None else ~texts.str.match("[-+\N{MINUS SIGN}]?[.,]?\\d")
        for row in np.flatnonzero(is_wrong)[:1]:
            raise cells.fault(row, f"'{cells.text(row)}' is not a time. {_MEND}")
        if times is not None:
            return times, False
    first = cells.text(0)
    if re.match(r"\d+([-/.])\d+\1\d|\d+[-/]\d", first) and not re.fullmatch(r"\d+(\.\d{3})+", first):
        raise cells.fault(0, f"'{first}' is no date. {_MEND}")

    values = numbers(cells)
    is_unix = unit is None or unit.lower() in ("unix", "epoch", "utc")
    scale = unit_seconds(unit or "s") or (1 if is_unix else None)
    if scale is None:
        raise cells.fault(0, f"'{unit}' is not a unit of time. Write ms, s, min, h or d.")
    if settings.unit and unit_seconds(settings.unit) != scale:
        raise cells.fault(0, f"the header says {unit}, and time_unit {settings.unit}. Keep one.")
    for each in [1, 1e-3, 1e-6, 1e-9] if is_unix else [float(scale)]:
        if _UNIX_TIMES[0] < values[0] * each < _UNIX_TIMES[1]:
            # A float holds a Unix time to about 0.2 microseconds.
            return (np.round((values - values[0]) * each, 6), True) if settings.zero is None else (values * each, True)
    if is_date and unit is None:
        raise cells.fault(0, f"'{first}' is a bare number, not a date. {_MEND}")
    return values * scale.numerator / scale.denominator, False
