"""A sheet's time axis: from numbers, durations, times of day or timestamps."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosim.support.arrays import Array
from cosim.support.durations import seconds, unit_seconds
from cosim.support.errors import InputError
from cosim.tables.dates import DAY, Order, clock_of, looks_like_date, split_stamp
from cosim.tables.header import DATE_NAMES
from cosim.tables.numbers import is_missing
from cosim.tables.sheet import Cells, Sheet, starts_as_number
from cosim.tables.stamps import read_stamps, zone_named

_UNIX_TIMES = (6e8, 4.2e9)
"""From 1989 to 2103. No run starts that late, and the ranges of s, ms, us and ns do not overlap."""
SERIAL_DAYS = (25569, 73051)
"""A spreadsheet's numbers for the years 1970 and 2100."""
_ORDER_BY_LETTER: dict[str, Order] = {
    **dict.fromkeys("dt", "day-first"),
    "m": "month-first",
    **dict.fromkeys("yj", "year-first"),
}
_PATTERN = re.compile(r"(?i)%?([dtmyj])\1*[-/.]%?[dtmyja]+[-/.]%?[dtmyja]+")
_ZONE = re.compile(
    r"(?i:utc|gmt)(?:[-+][\d:]+)?|\b[CE]ET\b"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Canada|Europe|Indian|Pacific|US)(?:/[\w-]+)+"
)
_DAYS_AND_CLOCK = re.compile(r"(?:(\d+) ?(?:days?|d),? )?(\d+:.*)")
_SPAN = re.compile(r"(?<![\d:])(\d\d?:\d\d) ?- ?(\d\d?:\d\d)$")
_DIGITS_ALONE = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]):?(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"
)
_MEND = "Write the time in seconds, or like 2024-03-31 12:00."


class TimeSettings(NamedTuple):
    unit: str | None
    date_order: Order | None
    zone: str | None
    zero: str | None
    from_midnight: bool


class Axis(NamedTuple):
    times: Array
    columns: list[int]
    """Those that it was read from."""
    zero_row: str | None = None
    """The cell that was taken for time 0, where the file and the settings name none."""


def read_axis(sheet: Sheet, settings: TimeSettings, numbers: Callable[[Cells], Array]) -> Axis:
    columns = _columns(sheet)
    cells = sheet.cells(sheet.time_index)
    for row in (row for row, cell in enumerate(cells.texts) if not cell or (cell[0].isalpha() and is_missing(cell))):
        raise cells.fault(row, f"the row has no time. {_MEND}")
    for title, column in zip(sheet.titles, sheet.columns, strict=True):
        if title.cell == sheet.titles[sheet.time_index].cell != "" and column != cells.texts:
            raise InputError(f"{sheet.path}: two columns named '{title.cell}' differ. Give each a table of its own.")
    if len(columns) == 2:
        dates = [split_stamp(cell)[0] for cell in sheet.columns[columns[0]]]
        cells = cells._replace(texts=[f"{day} {clock}" for day, clock in zip(dates, cells.texts, strict=True)])
    title = sheet.titles[sheet.time_index]
    cells = cells._replace(texts=_starts(cells.texts if unit_seconds(title.unit or "?") else _expanded(cells.texts)))
    first = cells.texts[0]

    if looks_like_date(first):
        hints = " ".join(sheet.titles[index].cell + " " + (sheet.titles[index].unit or "") for index in columns)
        pattern, zone = _PATTERN.search(hints), _ZONE.search(hints)
        order = settings.date_order or (_ORDER_BY_LETTER[pattern[1].lower()] if pattern else None)
        name = settings.zone or (zone[0] if zone else None)
        try:
            time_zone = zone_named(name) if name else None
        except InputError as error:
            raise InputError(f"{sheet.path}: {error}") from error
        times = read_stamps(cells, order, time_zone, None if settings.zero == "first" else settings.zero)
        return Axis(times, columns, None if settings.zero else cells.texts[0 if times[0] == 0 else -1])

    unit = title.unit or settings.unit or (title.name if unit_seconds(title.name) else None)
    if ":" in first:
        times, starts_anywhere = _clock_times(cells, unit), not settings.from_midnight
    else:
        times, starts_anywhere = _plain_times(cells, unit, title.key in DATE_NAMES, numbers, settings)
    if settings.zero is None and not starts_anywhere:
        return Axis(times, columns)
    earliest = 0 if times[0] <= times[-1] else -1
    if settings.zero in (None, "first"):
        return Axis(times - times[earliest], columns, cells.texts[earliest] if starts_anywhere else None)
    try:
        return Axis(times - float(seconds(settings.zero)), columns)
    except InputError as error:
        raise InputError(f'{sheet.path} has no dates, so time_zero is "first" or a duration. {error}') from error


def _starts(texts: Sequence[str]) -> Sequence[str]:
    """`00:00-01:00` above `01:00-02:00` is a span, and no UTC offset."""
    spans = [_SPAN.search(text) for text in texts[:2]]
    if len(spans) == 2 and spans[0] and spans[1] and spans[0][2] == spans[1][1] != spans[1][2]:
        return [_SPAN.sub(r"\1", text) for text in texts]
    return texts


def _expanded(texts: Sequence[str]) -> Sequence[str]:
    """Timestamps of digits alone, such as 2024033114, with their marks. They would pass for seconds."""
    expanded = []
    for text in texts:
        match = _DIGITS_ALONE.fullmatch(text) if len(text) == len(texts[0]) else None
        if not match:
            return texts
        year, month, day, *clock = filter(None, match.groups())
        expanded.append(f"{year}-{month}-{day} {':'.join(clock)}".strip())
    return expanded


def _columns(sheet: Sheet) -> list[int]:
    """The time's column, after that of the date if the two are apart. It may correct the sheet's `time_index`."""
    firsts = [column[0] for column in sheet.columns]
    clocks = [i for i, cell in enumerate(firsts) if re.match(r"\d\d?:\d\d", cell)]
    dates = [i for i, cell in enumerate(firsts) if looks_like_date(cell) and not _has_time_of_day(sheet, i)]
    if sheet.time_index in dates and sheet.time_index + 1 in clocks:
        sheet.time_index += 1
    if sheet.time_index in clocks and dates:
        return [min(dates, key=lambda index: abs(index - sheet.time_index)), sheet.time_index]
    return [sheet.time_index]


def _has_time_of_day(sheet: Sheet, index: int) -> bool:
    """A spreadsheet may write 00:00 after each date."""
    return any(split_stamp(cell)[1].strip("0: ") for cell in sheet.columns[index])


def _clock_times(cells: Cells, unit: str | None) -> Array:
    """Times of day, which may pass midnight, or elapsed times such as `26:30:00` and `1 days 02:30:00`."""
    in_minutes = (unit or "").lower() in ("mm:ss", "min", "min:s", "min:sec", "m:s")
    times = []
    for row, cell in enumerate(cells.texts):
        match = _DAYS_AND_CLOCK.fullmatch(cell)
        text = match[2] if match else "?"
        clock = clock_of(f"0:{text.zfill(5)}" if re.fullmatch(r"\d\d:\d\d[.,]\d+", text) else text)
        if not match or clock is None:
            raise cells.fault(row, f"'{cell}' is not a time like the first, '{cells.texts[0]}'. {_MEND}")
        is_sixty_times = in_minutes and re.fullmatch(r"\d+:\d\d", text)
        times.append(DAY * int(match[1] or 0) + clock.seconds / (60 if is_sixty_times else 1) - (clock.offset or 0))
    values = np.array(times)
    if values.max() <= DAY:
        values[1:] += DAY * np.cumsum(np.diff(values) < -DAY / 2)
    return values


def _are_day_numbers(values: Array) -> bool:
    """Whether the steps are odd fractions of a second, but whole seconds if taken as days."""
    steps = np.diff(values[:100])
    is_whole = np.allclose(steps * DAY, np.round(steps * DAY), rtol=0, atol=0.01)
    return bool(
        SERIAL_DAYS[0] < values[0] < SERIAL_DAYS[1] and is_whole and np.abs(steps - steps.round(3)).sum() > 1e-6
    )


def _plain_times(
    cells: Cells, unit: str | None, is_date: bool, numbers: Callable[[Cells], Array], settings: TimeSettings
) -> tuple[Array, bool]:
    """Numbers, or durations such as `5 min`, in seconds; and whether they are Unix times."""
    if any(cell[-1].isalpha() for cell in cells.texts):
        times = []
        for row, cell in enumerate(cells.texts):
            try:
                times.append(float(seconds(cell + unit if unit and cell[-1].isdigit() else cell)))
            except InputError as error:
                raise cells.fault(row, f"'{cell}' is not a time. {_MEND}") from error
        return np.array(times), False
    for row in (row for row, cell in enumerate(cells.texts) if not starts_as_number(cell)):
        raise cells.fault(row, f"'{cells.texts[row]}' is not a time. {_MEND}")
    if re.match(r"\d+([-/.])\d+\1\d|\d+[-/]\d", cells.texts[0]) and not re.fullmatch(r"\d+(\.\d{3})+", cells.texts[0]):
        raise cells.fault(0, f"'{cells.texts[0]}' is no date. {_MEND}")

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
    if unit is None and _are_day_numbers(values):
        raise cells.fault(
            0, f"'{cells.texts[0]}' looks like a spreadsheet's day number. Format it as a date, or write time [s]."
        )
    if is_date and unit is None:
        raise cells.fault(0, f"'{cells.texts[0]}' is a bare number, not a date. {_MEND}")
    return values * scale.numerator / scale.denominator, False
