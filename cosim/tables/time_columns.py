"""The time as one column of text, where a file spreads it over several or writes it in a form of its own."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.support.durations import unit_seconds
from cosim.tables.dates import DAY, ORDERS, day_of, looks_like_date, split_stamp
from cosim.tables.header import DATE_NAMES, HOUR_NAMES, calendar_columns
from cosim.tables.sheet import Cells, Sheet, any_cell, as_text, each_distinct, is_numeric

_DASH = "[-\N{EN DASH}]"
_SPAN = re.compile(rf"(?<![\d:])(\d\d?:\d\d) ?{_DASH} ?(\d\d?:\d\d)$")
_HOUR_SPAN = re.compile(rf"(\d\d?)\s*{_DASH}\s*\d\d?")
_DIGITS_ALONE = r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]):?(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?"
_DAY_NUMBER = r"[3-6]\d{4}"
_WITHOUT_YEAR = r"\d\d/\d\d +\d\d:\d\d:\d\d"
"""As EnergyPlus writes its results."""


class TimeColumns(NamedTuple):
    cells: Cells
    indices: list[int]
    are_intervals: bool


def join_time_columns(sheet: Sheet, has_unit: bool) -> TimeColumns:
    """It may correct the sheet's `time_index`. A time that `has_unit` is a plain number."""
    for index in (index for index, title in enumerate(sheet.titles) if title.key in DATE_NAMES and not title.unit):
        sheet.columns[index] = _from_day_numbers(sheet.cells(index))
    firsts = ["" if is_numeric(column) else column.iloc[0] for column in sheet.columns]
    clocks = [i for i, cell in enumerate(firsts) if re.match(r"\d\d?:\d\d", cell) or _HOUR_SPAN.fullmatch(cell)]
    index, calendar = sheet.time_index, calendar_columns(sheet.titles)
    dated = [i for i, cell in enumerate(firsts) if looks_like_date(cell)]
    # A first column of hours or days that never repeats is the time, whatever stands beside it.
    is_part = index in calendar.values() and (index == calendar["month"] or not sheet.columns[index].is_unique)
    if is_part and dated:
        index = sheet.time_index = dated[0]
    elif is_part or (calendar and index in clocks and not dated):
        return _from_calendar(sheet, calendar, clocks)

    dates = [i for i, cell in enumerate(firsts) if _is_date(sheet, i, cell)]
    if index in dates:
        hours = [i for i, title in enumerate(sheet.titles) if title.key in HOUR_NAMES]
        if index + 1 in clocks:
            index += 1
        elif hours and sheet.columns[index].duplicated().any():
            index = hours[0]
    cells, indices, are_intervals = sheet.cells(index), [index], False
    if dates and index not in dates:
        nearest = min(dates, key=lambda each: abs(each - index))
        days = pd.Series(each_distinct(_expanded(sheet.cells(nearest).texts), _date_part, object), dtype="str")
        are_intervals = bool(_HOUR_SPAN.fullmatch(cells.text(0)))
        may_be_hours = index != sheet.time_index or not (has_unit or unit_seconds(sheet.titles[index].unit or "?"))
        clock: pd.Series | None
        if are_intervals:
            clock = pd.Series(each_distinct(cells.texts, lambda text: _HOUR_SPAN.sub(r"\1:00", text), object))
        else:
            clock = cells.texts if index in clocks else _numbered_hours(cells, days) if may_be_hours else None
        if clock is not None:
            cells, indices, sheet.time_index = cells._replace(column=days + " " + clock), [nearest, index], index
    if len(indices) == 1:
        cells, indices = sheet.cells(sheet.time_index), [sheet.time_index]
    if not unit_seconds(sheet.titles[sheet.time_index].unit or "?"):
        cells = cells._replace(column=_expanded(cells.column))
    if not is_numeric(cells.column) and (starts := _starts(cells.column)) is not None:
        cells, are_intervals = cells._replace(column=starts), True
    return TimeColumns(cells, indices, are_intervals)


def _from_day_numbers(cells: Cells) -> pd.Series:
    """Dates, if the column has a spreadsheet's whole day numbers."""
    if not re.fullmatch(_DAY_NUMBER, cells.text(0)) or not cells.texts.str.fullmatch(_DAY_NUMBER).all():
        return cells.column
    cells.sheet.notes.append(f"'{cells.name}' was read as a spreadsheet's day numbers.")
    return pd.Series(
        np.datetime_as_string(np.datetime64("1899-12-30") + cells.texts.astype(int).to_numpy()), dtype="str"
    )


def _date_part(cell: str) -> str:
    return split_stamp(cell)[0]


def _is_date(sheet: Sheet, index: int, first: str) -> bool:
    """Whether a column has dates alone. A spreadsheet may write 00:00 after each."""
    if sheet.titles[index].key in ("date", "yyyymmdd") and re.fullmatch(r"(19|20)\d{6}", sheet.cells(index).text(0)):
        return True
    return looks_like_date(first) and not any_cell(sheet.columns[index], lambda c: split_stamp(c)[1].strip("0:. "))


def _from_calendar(sheet: Sheet, calendar: dict[str, int], clocks: list[int]) -> TimeColumns:
    parts = {part: sheet.cells(index).texts.str.removesuffix(".0").str.zfill(2) for part, index in calendar.items()}
    days, indices = parts.pop("month") + "-" + parts.pop("day"), list(calendar.values())
    if (year := parts.pop("year", None)) is None:
        days = ("2000-" if (days == "02-29").any() else "2001-") + days
    else:
        days = year.where(year.str.len() > 2, ("20" + year).where(year < "69", "19" + year)) + "-" + days
    clock = list(parts.values())
    if sheet.time_index in clocks:
        indices, clock = [sheet.time_index], [sheet.columns[sheet.time_index]]
    elif not clock and clocks:
        indices, clock = [*indices, clocks[0]], [sheet.columns[clocks[0]]]
    elif len(clock) == 1 and (numbered := _numbered_hours(sheet.cells(calendar["hour"]), days)) is not None:
        clock = [numbered]
    stamps = days
    for mark, part in zip(" ::", clock, strict=False):
        stamps = stamps + mark + part
    sheet.time_index = calendar["month"]
    return TimeColumns(sheet.cells(sheet.time_index)._replace(column=stamps), indices, False)


def _numbered_hours(cells: Cells, days: pd.Series) -> pd.Series | None:
    """Times of day from the hour's number or from `hhmm`, if that is what stands beside the dates."""
    texts = cells.texts.str.removesuffix(".0")
    if not texts.str.fullmatch(r"\d{1,4}").all():
        return _decimal_hours(cells) if texts.str.fullmatch(r"\d\d?([.,]\d+)?").all() else None
    numbers, sheet = texts.astype(int).to_numpy(), cells.sheet
    is_padded, is_cyclic = (texts.str.len() == 4).all() and numbers.min() < 1000, np.any(sheet.steps(numbers) < 0)
    if is_padded or numbers.max() > 25:
        if numbers.max() <= 2400 and np.all(numbers % 100 < 60) and (is_padded or (is_cyclic and numbers.max() > 100)):
            return texts.str.zfill(4).str.slice_replace(2, 2, ":")
        if len(numbers) > 1 and np.all(numbers % 100 == 0) and numbers.max() <= 2400:
            sheet.doubts.append(
                f"'{cells.name}' was read as seconds. If it is hours and minutes, write them like 14:00."
            )
        return None
    if numbers.min() == 0 or numbers.max() < 24:
        sheet.notes.append(f"'{cells.name}' was read as the hour of the day.")
        return texts + ":00"
    sheet.notes.append(
        f"'{cells.name}' counts the hours of a day from 1, so each row starts an hour before its number."
    )
    clocks = as_text(pd.Series(numbers - 1)) + ":00"
    # An exchange numbers the hours of a day with a clock change up to 23 or 25.
    shifts = np.zeros(len(numbers), dtype=int)
    for last in np.flatnonzero((sheet.steps(numbers) < 0) & np.isin(numbers[:-1], (23, 25))):
        ordinals = filter(None, (day_of(days.iloc[last], order) for order in ORDERS))
        if any(
            date.fromordinal(day).weekday() == 6 and date.fromordinal(day).month in (3, 4, 10, 11) for day in ordinals
        ):
            end = None if sheet.tags is None else np.searchsorted(sheet.tags, sheet.tags[last], side="right")
            shifts[last + 1 : end] += 24 - numbers[last]
    return clocks + [f"{shift:+03d}" for shift in shifts] if shifts.any() else clocks


def _decimal_hours(cells: Cells) -> pd.Series | None:
    """Times of day from hours such as 13.5, or from a spreadsheet's shares of a day."""
    numbers = cells.texts.str.replace(",", ".").astype(float).to_numpy()
    is_cyclic, is_named = np.any(cells.sheet.steps(numbers) < 0), cells.name.lower() in HOUR_NAMES
    is_whole = np.allclose(numbers * DAY, np.round(numbers * DAY), rtol=0, atol=0.1)
    is_share = numbers.max() <= 1 and is_whole and not is_named and (is_cyclic or np.any(numbers != numbers.round(3)))
    if numbers.max() > 24:
        return None
    if not (is_share or is_cyclic or is_named):
        cells.sheet.doubts.append(
            f"'{cells.name}' was read as seconds. Name it hour if it is the hour of the day, or else {cells.name} [s]."
        )
        return None
    cells.sheet.notes.append(f"'{cells.name}' was read as the {'share' if is_share else 'hour'} of the day.")
    seconds = np.round(numbers * (DAY if is_share else 3600)).astype(int).tolist()
    return pd.Series([f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds], dtype="str")


def _starts(texts: pd.Series) -> pd.Series | None:
    """The start of each interval, if the cells are intervals. `04:00-05:00` may also be a time and its UTC offset."""
    _, *end = re.split(rf" {_DASH} | to |(?<=[\dZ])/(?=\d{{4}}-)", texts.iloc[0])
    if len(end) == 1 and looks_like_date(end[0]):
        # Around a clock change ENTSO-E adds (CET) or (CEST), which the order of the rows also tells.
        return texts.str.replace(rf"( \([A-Z]+\))?( {_DASH} | to |/\d{{4}}-).*", "", regex=True)
    spans = [_SPAN.search(text) for text in texts.iloc[:2]]
    if len(spans) == 2 and spans[0] and spans[1] and spans[0][2] == spans[1][1] != spans[1][2]:
        return texts.str.replace(rf"(\d:\d\d) ?{_DASH} ?\d\d?:\d\d$", r"\1", regex=True)
    return None


def _expanded(column: pd.Series) -> pd.Series:
    """Timestamps in full, for those without a year and those of digits alone, which would pass for seconds."""
    first = as_text(column.iloc[:1]).iloc[0]
    if re.fullmatch(_WITHOUT_YEAR, first):
        return ("2000/" if column.str.startswith("02/29").any() else "2001/") + column
    if match := re.fullmatch(_DIGITS_ALONE, first):
        texts = as_text(column)
        if (texts.str.len() == len(first)).all() and texts.str.fullmatch(_DIGITS_ALONE).all():
            form = (r"\1-\2-\3", r"\1-\2-\3 \4:00", r"\1-\2-\3 \4:\5", r"\1-\2-\3 \4:\5:\6")[(match.lastindex or 3) - 3]
            return texts.str.replace(f"^{_DIGITS_ALONE}$", form, regex=True)
    return column
