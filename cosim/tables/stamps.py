"""A column of timestamps as seconds: the order of day and month, time zones and clock changes."""

import contextlib
import re
import zoneinfo
from datetime import date, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cosim.support.arrays import Array
from cosim.support.errors import InputError, suggest
from cosim.tables.dates import DAY, ORDERS, Order, clock_of, day_of, is_dotted, split_stamp
from cosim.tables.numbers import starts_as_number
from cosim.tables.sheet import Cells, Sheet, each_distinct, release_memory

_HOUR = 3600
_EPOCH = date(1970, 1, 1).toordinal()
_MINUTES_AND_SECONDS = r"^(?P<head>[^:]*):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?P<tail>[^\d:.,].*)?$"
_IS_TIME = re.compile(r":|\d\s*-\s*\d|\d[./]\d+[./]\d")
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


def read_stamps(
    cells: Cells, order: Order | None, zone: tzinfo | None, zero: str | None, are_intervals: bool = False
) -> Array:
    """Seconds from the timestamp `zero`, or else from the earliest row. An empty row in a lost hour has NaN."""
    dates, of_day, offsets = _parts(cells)
    has_offsets = not np.isnan(offsets[0])
    for row in np.flatnonzero(np.isnan(offsets) == has_offsets)[:1]:
        raise cells.fault(row, f"only one of '{cells.text(0)}' and '{cells.text(row)}' has a UTC offset. Add it.")
    days = _days(cells, dates, of_day, order, matters=isinstance(zone, zoneinfo.ZoneInfo) or zero is not None)
    if not of_day.any() and not split_stamp(cells.text(0))[1]:
        for row in np.flatnonzero(cells.sheet.steps(days) == 0)[:1] + 1:
            raise cells.fault(
                row, f"'{dates.iloc[row]}' comes twice. Add the time of day, like 14:00, in it or beside it."
            )
    del dates
    release_memory()
    midnight = DAY * int(days[0])  # counting from here keeps fractions of a second exact
    local = (DAY * days - midnight) + of_day
    if not has_offsets:
        zone = zone or (_zone_of_exchange(cells, local + midnight) if are_intervals else None)
        if zone:
            offsets = _zone_offsets(cells, local + midnight, zone)
        else:
            _refuse_a_clock_change(cells, local + midnight)
            offsets = np.zeros(len(local))
    times: Array = local - offsets
    if zero is None:
        return np.asarray(times - np.nanmin(times))

    day_text, clock_text = split_stamp(zero)
    readings, clock = {day_of(day_text, each) for each in ([order] if order else ORDERS)} - {None}, clock_of(clock_text)
    if len(readings) != 1 or clock is None:
        raise InputError(
            f"{cells.sheet.path} has timestamps, so write time_zero like \"2024-03-31 12:00\", not '{zero}'."
        )
    if clock.offset is not None and not (has_offsets or zone):
        raise InputError(f"{cells.sheet.path}: time_zero has a UTC offset, and the rows have none. Set time_zone.")
    moment = DAY * (readings.pop() or 0) + clock.seconds
    offset = clock.offset
    if offset is None:
        offset = _offset(moment, zone, 0) if zone else offsets[np.abs(local + midnight - moment).argmin()]
    return np.asarray(times - (moment - midnight - offset))


def _parts(cells: Cells) -> tuple[pd.Series, Array, Array]:
    """Each row's date as text, its seconds of the day, and its UTC offset or NaN.

    With the minutes and seconds taken off, a long file has few distinct dates and hours, and each is parsed once.
    """
    texts = cells.texts
    with contextlib.suppress(pa.ArrowInvalid):  # ISO 8601 with no offset, many times faster
        pa.array(texts.iloc[:1]).cast(pa.timestamp("us"))  # a failure is slow to come out of a long column
        minute, microseconds = np.divmod(
            np.asarray(pa.array(texts).cast(pa.timestamp("us"))).view(np.int64), 60_000_000
        )
        return texts.str.slice(0, 10), minute % 1440 * 60 + microseconds / 1e6, np.full(len(texts), np.nan)
    found = pc.extract_regex(pa.array(texts), _MINUTES_AND_SECONDS)
    head, minutes, seconds, tail = (pd.Series(pc.struct_field(found, [i]), dtype="str") for i in range(4))
    within = _floats(minutes) * 60, _floats(seconds.str.replace(",", ".").where(seconds != "", "0"))
    del found, minutes, seconds
    dates, hours = head.str.slice(0, -2), head.str.slice(-2)
    is_usual = head.notna().to_numpy() & each_distinct(dates.fillna(""), _is_whole_date, bool)
    is_usual &= hours.str.fullmatch(r"[ Tt_,]\d") | (hours.str.isdecimal() & dates.str.endswith(tuple(" Tt_,")))
    clocks = hours + ":00" + tail
    del head, hours, tail
    if not is_usual.all():
        dates[~is_usual], clocks[~is_usual] = np.array([*map(split_stamp, texts[~is_usual])], object).T
        within = np.where(is_usual, within[0], 0), np.where(is_usual, within[1], 0)
    whole, offsets = each_distinct(clocks, lambda text: clock_of(text.lstrip(" Tt_,")) or (np.nan, None)).T
    of_day = whole + within[0] + within[1]
    for row in np.flatnonzero((dates == "") | ~(of_day <= DAY))[:1]:
        raise cells.fault(row, f"'{cells.text(row)}' is not a timestamp. Write it like 2024-03-31 12:00.")
    return dates.str.rstrip(" Tt_,"), of_day, offsets


def _floats(texts: pd.Series) -> Array:
    return np.asarray(pa.array(texts).cast(pa.float64()))


def _is_whole_date(text: str) -> bool:
    day, rest = split_stamp(text.rstrip(" Tt_,") + " 0")
    return bool(day) and rest == "0"


def _days(cells: Cells, dates: pd.Series, of_day: Array, order: Order | None, matters: bool) -> Array:
    """Each row's day, in the one order of day and month that fits. `matters` if the days count, not only their gaps."""
    codes, found = pd.factorize(dates)
    distinct, steps = found.tolist(), cells.sheet.steps
    orders = [order] if order else ORDERS[:1] if found.str.match(r"\d{4}").all() else ORDERS
    readings = {each: {text: day_of(text, each) for text in distinct} for each in orders}
    fitting = {each: days for each, days in readings.items() if all(days.values())}
    if not fitting:
        best = max(readings, key=lambda each: list(readings[each].values()).index(None))
        text = distinct[list(readings[best].values()).index(None)]
        how = f" when read {best}" if any(day_of(text, each) for each in ORDERS) else ""
        row = int(np.argmax(dates == text))
        raise cells.fault(row, f"'{text}' is no date{how}. Write all dates like 2024-03-31.")
    if "day-first" in fitting and is_dotted(distinct[0]):  # points come from countries that put the day first
        fitting = {"day-first": fitting["day-first"]}
    options = {each: np.array(list(days.values()), dtype=float)[codes] for each, days in fitting.items()}
    for days in (days for days in options.values() if np.any(np.abs(steps(days)) > 300)):
        if (typical := _typical_year(cells, days)) is not None:
            return typical
    options = {each: days for each, days in options.items() if _is_sorted(steps(DAY * days + of_day))} or options
    # With two digits for the year, the wrong order turns the next day into the next year.
    options = {
        each: days for each, days in options.items() if not np.isin(abs(steps(days)), (365, 366)).any()
    } or options
    (first_order, first), *others = options.items()
    for other_order, other in others:
        if not matters and np.ptp(first - other) == 0:
            continue
        for row in np.flatnonzero(first != other)[:1]:
            one, another = (date.fromordinal(int(days[row])) for days in (first, other))
            raise cells.fault(
                row,
                f"the date '{dates.iloc[row]}' is ambiguous: {one} {first_order}, {another} {other_order}. Write dates "
                "like 2024-03-31, or give their order in the header, as in time [dd/mm/yyyy], or as date_order.",
            )
    return first


def _typical_year(cells: Cells, days: Array) -> Array | None:
    """The days in one year, if they are those of a typical year, whose months were measured in different years."""
    dates = pd.DatetimeIndex((days - _EPOCH).astype("datetime64[D]"))
    year = 2000 if np.any((dates.month == 2) & (dates.day == 29)) else 2001
    months = (12 * (year - 1970) + dates.month.to_numpy() - 1).astype("datetime64[M]")
    typical = months.astype("datetime64[D]").astype(float) + dates.day.to_numpy() - 1 + _EPOCH
    moves, jumps = np.diff(typical), np.diff(dates.year) != 0
    if not (np.isin(moves, (0, 1)).all() and jumps.any() and np.all((dates.day[1:] == 1)[jumps] & (moves[jumps] == 1))):
        return None
    cells.sheet.notes.append(f"its months are from different years, so it was read as a typical year, {year}.")
    return np.asarray(typical)


def _is_sorted(steps: Array) -> bool:
    """Either way round, and but for a clock change."""
    return not (np.any(steps < -_HOUR) and np.any(steps > _HOUR))


def _offset(local: float, zone: tzinfo, fold: int) -> float:
    moment = datetime.min + timedelta(seconds=local - DAY)
    return (zone.utcoffset(moment.replace(fold=fold)) or timedelta()).total_seconds()


def _zone_offsets(cells: Cells, local: Array, zone: tzinfo) -> Array:
    """In an hour that comes twice, the rows are in the first pass until their time stops rising."""
    clock = pd.DatetimeIndex(np.floor(local - DAY * _EPOCH).astype("datetime64[s]"))
    passes = (clock.tz_localize(zone, np.full(len(clock), first), "NaT").tz_convert(None) for first in (True, False))
    one, other = ((clock - moments).total_seconds().to_numpy() for moments in passes)
    offsets, after = np.maximum(one, other), np.minimum(one, other)
    for row in np.flatnonzero(np.isnan(offsets)).tolist():
        if any(starts_as_number(cell) and not _IS_TIME.search(cell) for cell in _values_in(cells.sheet, row)):
            raise cells.fault(
                row,
                f"there was no {cells.text(row)} in {zone}: the clock was put forward. Is it in another zone, or UTC?",
            )
    if np.isnan(offsets).all():
        raise cells.fault(0, f"there was no {cells.text(0)} in {zone}: the clock was put forward.")
    steps = cells.sheet.steps(local)
    ahead = 1 if np.nansum(steps) >= 0 else -1
    for row in np.flatnonzero(offsets > after)[::ahead]:
        earlier = row - ahead
        follows = 0 <= earlier < len(local) and not np.isnan(steps[min(row, earlier)])
        if follows and local[row] - offsets[row] <= local[earlier] - offsets[earlier]:
            offsets[row] = after[row]
    return np.asarray(offsets)


def _values_in(sheet: Sheet, row: int) -> list[str]:
    return [cell for index, cell in enumerate(sheet.row(row)) if index != sheet.time_index]


def _zone_of_exchange(cells: Cells, local: Array) -> tzinfo | None:
    """The European zone, if any, whose clock change makes the intervals of a list of prices follow on each other."""
    for zone in map(zoneinfo.ZoneInfo, ("CET", "EET", "Europe/Lisbon")):
        with contextlib.suppress(InputError):
            offsets = _zone_offsets(cells, local, zone)
            times = (local - offsets)[~np.isnan(offsets)]
            steps = np.abs(np.diff(times))
            if np.nanmax(offsets) > np.nanmin(offsets) and np.all((steps > 0) & (steps <= _HOUR)):
                cells.sheet.notes.append(f"its intervals have the clock changes of {zone}, and were read in that zone.")
                return zone
    return None


def _refuse_a_clock_change(cells: Cells, local: Array) -> None:
    """An hour that is lost or comes twice, in a Sunday's first hours in spring or autumn."""
    steps = cells.sheet.steps(local)
    steps *= 1 if np.nansum(steps) >= 0 else -1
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
                f"'{cells.text(row)}' follows '{cells.text(row - 1)}', like a clock change that puts the clock {way} "
                f"for daylight saving. {_NAME_THE_ZONE}",
            )
