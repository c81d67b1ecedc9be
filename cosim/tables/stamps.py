"""A column of timestamps as seconds: the order of day and month, time zones and clock changes."""

import re
import zoneinfo
from datetime import date, datetime, timedelta, timezone, tzinfo

import numpy as np

from cosim.support.arrays import Array
from cosim.support.errors import InputError, suggest
from cosim.tables.dates import DAY, ORDERS, Order, clock_of, day_of, is_dotted, split_stamp
from cosim.tables.sheet import Cells

_HOUR = 3600
_MONTHS_OF_CLOCK_CHANGES = (3, 4, 9, 10, 11)
_NAME_THE_ZONE = (
    "Add each row's UTC offset, or name the zone in the header, as in time [Europe/Berlin], or in time_zone. "
    "UTC stands for a clock that is never changed."
)


def zone_named(name: str) -> tzinfo:
    """`Europe/Berlin`, `UTC`, or a fixed offset such as `+01:00` or `UTC+1`."""
    if re.fullmatch(r"(?i)(utc|gmt|z)?([-+][\d:]+)?", name) and (clock := clock_of(f"0:00{name}")):
        offset = clock.offset or 0
        if abs(offset) < DAY:
            return timezone(timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        known = zoneinfo.available_timezones()
        raise InputError(f"'{name}' is not a time zone. {suggest(name, known)}") from error


def read_stamps(cells: Cells, order: Order | None, zone: tzinfo | None, zero: str | None) -> Array:
    """Seconds from the timestamp `zero`, or else from the earlier of the first and the last row."""
    dates, clock_texts = zip(*map(split_stamp, cells.texts), strict=True)
    clocks = {text: clock_of(text) for text in set(clock_texts)}
    usable = {text: clock for text, clock in clocks.items() if clock and clock.seconds <= DAY}
    has_offsets = clock_texts[0] in usable and usable[clock_texts[0]].offset is not None
    for row, (day, text) in enumerate(zip(dates, clock_texts, strict=True)):
        if not day or text not in usable:
            raise cells.fault(row, f"'{cells.texts[row]}' is not a timestamp. Write it like 2024-03-31 12:00.")
        if (usable[text].offset is not None) != has_offsets:
            raise cells.fault(row, f"only one of '{cells.texts[0]}' and '{cells.texts[row]}' has a UTC offset. Add it.")

    of_day = np.array([usable[text].seconds for text in clock_texts])
    days = _days(cells, dates, of_day, order, matters=zone is not None or zero is not None)
    if not any(clock_texts):
        for row in np.flatnonzero(np.diff(days) == 0)[:1] + 1:
            raise cells.fault(row, f"'{dates[row]}' comes twice. Add the time of day, like 14:00, in it or beside it.")
    midnight = DAY * int(days[0])  # counting from here keeps fractions of a second exact
    local = (DAY * days - midnight) + of_day
    if has_offsets:
        offsets = np.array([usable[text].offset for text in clock_texts], dtype=float)
    elif zone:
        offsets = _zone_offsets(cells, local + midnight, zone)
    else:
        _refuse_a_clock_change(cells, local + midnight)
        offsets = np.zeros(len(local))
    times: Array = local - offsets
    if zero is None:
        return np.asarray(times - min(times[0], times[-1]))

    day_text, clock_text = split_stamp(zero)
    readings, clock = {day_of(day_text, each) for each in ([order] if order else ORDERS)} - {None}, clock_of(clock_text)
    if len(readings) != 1 or clock is None:
        raise InputError(f"{cells.path} has timestamps, so write time_zero like \"2024-03-31 12:00\", not '{zero}'.")
    if clock.offset is not None and not (has_offsets or zone):
        raise InputError(f"{cells.path}: time_zero has a UTC offset, and the rows have none. Set time_zone.")
    moment = DAY * (readings.pop() or 0) + clock.seconds
    offset = clock.offset
    if offset is None:
        offset = _offset(moment, zone, 0) if zone else offsets[np.abs(local + midnight - moment).argmin()]
    return np.asarray(times - (moment - midnight - offset))


def _days(cells: Cells, dates: tuple[str, ...], of_day: Array, order: Order | None, matters: bool) -> Array:
    """Each row's day, in the one order of day and month that fits. `matters` if the days count, not only their gaps."""
    distinct = list(dict.fromkeys(dates))
    readings = {each: {text: day_of(text, each) for text in distinct} for each in ([order] if order else ORDERS)}
    fitting = {each: days for each, days in readings.items() if all(days.values())}
    if not fitting:
        best = max(readings, key=lambda each: list(readings[each].values()).index(None))
        text = distinct[list(readings[best].values()).index(None)]
        how = f" when read {best}" if any(day_of(text, each) for each in ORDERS) else ""
        raise cells.fault(dates.index(text), f"'{text}' is no date{how}. Write all dates like 2024-03-31.")
    if "day-first" in fitting and is_dotted(dates[0]):  # points come from countries that put the day first
        fitting = {"day-first": fitting["day-first"]}
    options = {each: np.array([days[text] for text in dates], dtype=float) for each, days in fitting.items()}
    options = {each: days for each, days in options.items() if _is_sorted(DAY * days + of_day)} or options
    # With two digits for the year, the wrong order turns the next day into the next year.
    options = {
        each: days for each, days in options.items() if not np.isin(abs(np.diff(days)), (365, 366)).any()
    } or options
    (first_order, first), *others = options.items()
    for other_order, other in others:
        if not matters and np.ptp(first - other) == 0:
            continue
        for row in np.flatnonzero(first != other)[:1]:
            one, another = (date.fromordinal(int(days[row])) for days in (first, other))
            raise cells.fault(
                row,
                f"the date '{dates[row]}' is ambiguous: {one} {first_order}, {another} {other_order}. Write dates "
                "like 2024-03-31, or give their order in the header, as in time [dd/mm/yyyy], or as date_order.",
            )
    return first


def _is_sorted(times: Array) -> bool:
    """Either way round, and but for a clock change."""
    steps = np.diff(times)
    return bool(np.all(steps >= -_HOUR) or np.all(steps <= _HOUR))


def _offset(local: float, zone: tzinfo, fold: int) -> float:
    moment = datetime.min + timedelta(seconds=local - DAY)
    return (zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds()


def _zone_offsets(cells: Cells, local: Array, zone: tzinfo) -> Array:
    """In an hour that comes twice, the rows are in the first pass until their time stops rising."""
    quarters, quarter_of_row = np.unique(local // 900, return_inverse=True)
    before, after = (np.array([_offset(900 * q, zone, fold) for q in quarters])[quarter_of_row] for fold in (0, 1))
    for row in np.flatnonzero(before < after)[:1]:
        raise cells.fault(
            row, f"there was no {cells.texts[row]} in {zone}: the clock was put forward. Is it in another zone, or UTC?"
        )
    offsets = before.copy()
    ahead = 1 if local[-1] >= local[0] else -1
    for row in np.flatnonzero(before > after)[::ahead]:
        earlier = row - ahead
        if 0 <= earlier < len(local) and local[row] - before[row] <= local[earlier] - offsets[earlier]:
            offsets[row] = after[row]
    return offsets


def _refuse_a_clock_change(cells: Cells, local: Array) -> None:
    """An hour that is lost or comes twice, in a Sunday's first hours in spring or autumn."""
    steps = np.diff(local) * (1 if local[-1] >= local[0] else -1)
    if not np.any(steps > 0):
        return
    usual = np.median(steps[steps > 0])
    is_forward = (steps > _HOUR) & (np.abs(steps - usual - _HOUR) <= usual / 2) & (usual <= _HOUR)
    is_back = (steps <= 0) & (np.abs(steps - usual + _HOUR) <= usual)
    for row in (np.flatnonzero(is_forward | is_back) + 1).tolist():
        moment = datetime.min + timedelta(seconds=max(local[row], local[row - 1]) - DAY)
        if moment.weekday() == 6 and moment.hour <= 4 and moment.month in _MONTHS_OF_CLOCK_CHANGES:
            way = "forward" if is_forward[row - 1] else "back"
            raise cells.fault(
                row,
                f"'{cells.texts[row]}' follows '{cells.texts[row - 1]}', like a clock change that puts the clock {way} "
                f"for daylight saving. {_NAME_THE_ZONE}",
            )
