"""EnergyPlus weather files (EPW). The columns have the names that pvlib gives them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.support.errors import InputError
from cosim.tables.delimited import read_rows
from cosim.tables.header import Title
from cosim.tables.numbers import read_numbers
from cosim.tables.sheet import Sheet

FIELDS: dict[str, tuple[str | None, float]] = {
    "temp_air": ("degC", 99.9),
    "temp_dew": ("degC", 99.9),
    "relative_humidity": ("%", 999),
    "atmospheric_pressure": ("Pa", 999999),
    **dict.fromkeys(("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi"), ("W/m2", 9999)),
    **dict.fromkeys(("global_hor_illum", "direct_normal_illum", "diffuse_horizontal_illum"), ("lx", 999900)),
    "zenith_luminance": ("cd/m2", 99990),
    "wind_direction": ("deg", 999),
    "wind_speed": ("m/s", 999),
    **dict.fromkeys(("total_sky_cover", "opaque_sky_cover"), (None, 99)),
    "visibility": ("km", 9999),
    "ceiling_height": ("m", 99999),
    **dict.fromkeys(("present_weather_observation", "present_weather_codes"), (None, np.inf)),
    "precipitable_water": ("mm", 999),
    "aerosol_optical_depth": (None, 0.999),
    "snow_depth": ("cm", 999),
    "days_since_last_snowfall": ("d", 99),
    "albedo": ("1", 999),
    "liquid_precipitation_depth": ("mm", 999),
    "liquid_precipitation_quantity": ("h", 99),
}
"""From the seventh on: the unit, and the value from which on it is missing."""
_BEFORE_FIELDS = ("year", "month", "day", "hour", "minute", "flags")


def is_epw(text: str) -> bool:
    return text[:9].upper() == "LOCATION," and "\nDATA PERIODS," in text[:100_000].upper()


def epw_sheet(path: Path, text: str) -> Sheet:
    """Each row is stamped with the start of its interval, in standard time."""
    head = text[:100_000].upper().split("\n")
    skipped = next(number for number, line in enumerate(head, 1) if line.startswith("DATA PERIODS,"))
    raw = Sheet(path, [Title(name, name, None) for name in (*_BEFORE_FIELDS, *FIELDS)], 0)
    read_rows(raw, text, skipped)
    year, month, day, hour = (read_numbers(raw.cells(index), ".", bool, False) for index in range(4))
    per_hour = head[skipped - 1].split(",")[2:3]
    rows_an_hour = max(int(per_hour[0]), 1) if per_hour and per_hour[0].strip().isdecimal() else 1
    # A typical year takes each month from another year. A record of real years goes on from one to the next.
    is_new_year = np.diff(month, prepend=month[0]) < 0
    has_leap_day = np.any((month == 2) & (day == 29))
    lacks_leap_day = not has_leap_day and np.any((year % 4 == 0) & (month == 2) & (day == 28))
    if np.any(np.diff(year) != is_new_year[1:]) or lacks_leap_day or not 1000 < year[0] < 9000:
        year = (2000 if has_leap_day else 2001) + np.cumsum(is_new_year, dtype=float)
    days = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
    for row in np.flatnonzero(days.isna())[:1]:
        raise InputError(f"{raw.place(raw.lines[row])}: there is no day {day[row]:g} in month {month[row]:g}.")
    minutes = 60 * (hour - 1) + np.arange(len(hour)) % rows_an_hour * 60 / rows_an_hour
    stamps = (days + pd.to_timedelta(minutes, "min")).astype("str")
    values = [read_numbers(raw.cells(index), ".", bool, True) for index in range(len(_BEFORE_FIELDS), len(raw.titles))]
    sheet = weather_sheet(path, Title("time", "time", None), stamps, values)
    sheet.lines, sheet.row_word, sheet.zone = raw.lines, "line", "UTC"
    return sheet


def weather_sheet(path: Path, time: Title, times: pd.Series, values: list[np.ndarray]) -> Sheet:
    titles, columns = [time], [times]
    for (name, (unit, missing)), column in zip(FIELDS.items(), values, strict=True):
        columns.append(pd.Series(np.where(column >= missing, np.nan, column)))
        titles.append(Title(name, name, unit, is_spare=bool(columns[-1].hasnans)))
    return replace(Sheet.of(path, titles, columns), has_measurements=False)
