"""The `table` component: columns of a file or a data frame as signals."""

import hashlib
from collections.abc import Mapping
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from cosim.components.base import Context, Disturbance, Values
from cosim.components.disturbances import ROUNDING, Described
from cosim.components.ports import Port, Role
from cosim.support.arrays import Array
from cosim.support.durations import Duration, format_duration, seconds
from cosim.support.errors import InputError, RunError, listing
from cosim.support.size_limits import check_size
from cosim.tables.data_table import DataTable
from cosim.tables.dates import Order
from cosim.tables.numbers import Mark

Interpolation = Literal["hold", "linear"]

_DTYPES = {"float": float, "int": int, "bool": bool, "str": str}


def _period(value: object) -> object:
    if value is True:
        raise ValueError('the rows do not show where a period ends. Give its length, like repeat = "1d".')
    return None if value is False or value is None else seconds(value)


def _as_text(value: object) -> object:
    """TOML has dates and times of its own."""
    return str(value) if isinstance(value, date | time | int | float) else value


def _as_path(value: object) -> object:
    return Path(value) if isinstance(value, str) else value


class Column(Described):
    column: str | None = None
    """The name in the file, if it is not the signal's."""
    dtype: Literal["float", "int", "bool", "str"] = "float"
    shape: tuple[pydantic.PositiveInt, ...] = ()
    interpolation: Interpolation | None = None
    """By default the table's for floats. Other types always hold."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> "Column":
        if self.interpolation == "linear" and self.dtype != "float":
            raise ValueError(f"a {self.dtype} has no values in between, so it cannot be linear. Remove one of the two.")
        Port(shape=self.shape)  # which checks its size
        if self.shape and self.dtype == "str":
            raise ValueError("text cannot be an array. Give each column a signal of its own.")
        return self


class Table(Disturbance):
    """Columns of a file or a data frame. A value holds until the next row, or moves there in a straight line."""

    def __init__(
        self,
        file: Annotated[Any, pydantic.BeforeValidator(_as_path)],
        signals: dict[str, Column] | None = None,
        role: Role = "disturbance",
        interpolation: Interpolation = "hold",
        repeat: Annotated[Duration | None, pydantic.PlainValidator(_period)] = None,
        end: Literal["warn", "hold", "error"] = "warn",
        gaps: Literal["error", "fill"] = "error",
        time_column: str | None = None,
        time_unit: str | None = None,
        time_zero: Annotated[str | None, pydantic.BeforeValidator(_as_text)] = None,
        time_zone: str | None = None,
        date_order: Order | None = None,
        decimal: Mark | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        tag_column: str | None = None,
        missing: list[pydantic.StrictStr | float] | None = None,
    ) -> None:
        self._period = None if repeat is None else float(seconds(repeat))
        options: dict[str, Any] = {
            **{"time_column": time_column, "time_unit": time_unit, "time_zero": time_zero, "time_zone": time_zone},
            **{"date_order": date_order, "decimal": decimal, "encoding": encoding},
            **{"sheet": sheet, "tag_column": tag_column, "missing": missing},
        }
        if isinstance(file, DataTable) and (given := [key for key, value in options.items() if value is not None]):
            raise InputError(f"the file is a DataTable, which is read already. Give {listing(given)} to that.")
        table = file if isinstance(file, DataTable) else DataTable(file, from_midnight=repeat is not None, **options)
        wanted = signals or {name: Column() for name in table.usual_columns()}
        if not wanted:
            raise InputError(
                f'{table.path} has no column of numbers. Name a column of text in signals, with dtype = "str".'
            )
        self._file, self._end, self._times, self._notes = table.path, end, table.times, list[str]()
        if table.is_long:
            check_size("TABLE_STEPS", len(table.times) * len(wanted), f"{table.path}, with its {len(wanted)} signals,")
        self._texts: dict[str, Any] = {}
        self._places: dict[str, tuple[slice, tuple[int, ...]]] = {}

        outputs, blocks, is_linear, used = {}, [np.empty((len(table.times), 0))], list[bool](), set[str]()
        for name, signal in wanted.items():
            column = signal.column or name
            used.update(table.columns_for(column, signal.shape))
            unit = None if signal.dtype == "str" else signal.unit or table.unit(column)
            outputs[name] = Port(unit, signal.description, dtype=_DTYPES[signal.dtype], shape=signal.shape, role=role)
            if signal.dtype == "str":
                self._texts[name] = np.array(table.texts(column), dtype=object)
                continue
            linear = signal.dtype == "float" and (signal.interpolation or interpolation) == "linear"
            blocks.append(self._read(table, column, signal, linear, gaps == "fill"))
            self._places[name] = slice(len(is_linear), len(is_linear) + outputs[name].size), signal.shape
            is_linear += [linear] * outputs[name].size
        self.outputs, self._values = outputs, np.hstack(blocks)
        self._all_linear = all(is_linear) and not self._texts
        self._slopes = self._find_slopes() * is_linear if any(is_linear) else None
        if unused := [column for column in table.columns if column not in used]:
            self._notes.append(f"ignored the columns {listing(unused)}.")
        self._notes, self._doubts = [*table.notes, *self._notes], list(table.doubts)

    def _read(self, table: DataTable, column: str, signal: Column, linear: bool, fill: bool) -> Array:
        values = table.values(column, signal.unit, shape=signal.shape, allow_gaps=fill, linear=linear)
        values = values.reshape(len(table.times), -1)
        names = table.columns_for(column, signal.shape)
        for name, series in zip(names * (values.shape[1] // len(names)), values.T, strict=True):
            if missing := int(np.isnan(series).sum()):
                if np.isnan(series[0]):
                    raise table.fault(name, 0, "the first row has no value to fill the gap from. Write one.")
                series[:] = _filled(table.times, series, linear)
                self._notes.append(f"filled {missing} empty cells of '{name}'.")
            if signal.dtype != "float":
                whole = series.round().clip(0, 1) if signal.dtype == "bool" else series.round()
                for row in np.flatnonzero(~np.isclose(series, whole, rtol=1e-14, atol=1e-9))[:1]:
                    kind = "true, false, 0 or 1" if signal.dtype == "bool" else "a whole number"
                    raise table.fault(name, row, f"{series[row]:g} is no {signal.dtype}. Write {kind}.")
                series[:] = whole
        return values

    def _find_slopes(self) -> Array:
        """From each row on. The last leads back to the first if the table repeats, and else is level."""
        spans = np.diff(self._times, append=self._times[0] + self._period if self._period else np.inf)[:, None]
        rises = np.roll(self._values, -1, axis=0) - self._values
        return np.asarray(np.divide(rises, spans, out=np.zeros_like(rises), where=spans > 0))

    def setup(self, context: Context) -> None:
        self._slack, self._event = ROUNDING * context.step, context.event
        first, last = self._times[[0, -1]]
        stop = context.start + context.duration
        if self._period is not None and not last - first - self._slack <= self._period > 0:
            raise InputError(
                f"{self._file} spans {format_duration(last - first)}, and repeat is {format_duration(self._period)}. "
                "The period must be above 0, and cover all rows."
            )
        if self._period is None and first > context.start + self._slack:
            raise InputError(
                f"{self._file} starts at {first:g} s, after the run does. Add a row for time {context.start:g}, "
                'or give the scenario\'s table time_zero = "first".'
                + "".join(f" Besides, {doubt}" for doubt in self._doubts)
            )
        is_endless = self._period or self._end == "hold" or (len(self._times) == 1 and self._end == "warn")
        self._covers = np.inf if is_endless else last + context.step + self._slack
        if stop > self._covers and self._end == "error":
            raise InputError(self._too_short(stop, "the run"))

        for note in self._notes:
            context.event("note", f"{self._file.name}: {note}")
        for doubt in self._doubts:
            self._warn(f": {doubt}")
        steps = (self._times[(self._times > context.start) & (self._times < stop)] - context.start) / context.step
        if not self._all_linear and (between := int(np.sum(np.abs(steps - steps.round()) > ROUNDING))):
            self._warn(f": {between} rows lie between steps, and are seen only at the next step.")
        hidden = (np.diff(self._times) == 0) & np.diff(self._values, axis=0).any(axis=1)
        if self._slopes is not None:  # a line ends at the first row of a jump, so that one is seen
            hidden &= np.diff(self._times, prepend=-np.inf)[:-1] == 0
        if hidden.any():
            self._warn(f": {hidden.sum()} rows have the time of the next row, and are never seen.")
        if stop > self._covers:
            self._pass_the_end(stop, "the run")

    def forecast(self, times: Array) -> Values:
        if self._period:
            times = times - (times + (self._slack - self._times[0])) // self._period * self._period
        elif times[-1] > self._covers:
            self._pass_the_end(times[-1], "a forecast")
        rows = self._times[1:].searchsorted(times + self._slack, side="right")
        values = self._values[rows]
        if self._slopes is not None:
            values += self._slopes[rows] * np.maximum(times - self._times[rows], 0)[:, None]
        if not self._texts:
            return values
        numbers = {name: values[:, part].reshape(-1, *shape) for name, (part, shape) in self._places.items()}
        return numbers | {name: texts[rows].astype(str) for name, texts in self._texts.items()}

    def _too_short(self, needed: float, reader: str) -> str:
        return (
            f"{self._file} ends at {format_duration(self._times[-1])}, and {reader} needs it until "
            f'{format_duration(needed)}. Add rows, or set repeat, or end = "hold".'
        )

    def _pass_the_end(self, needed: float, reader: str) -> None:
        if self._end == "error":
            raise RunError(self._too_short(needed, reader))
        self._covers = np.inf
        self._warn(
            f" ends at {format_duration(self._times[-1])}, before {reader} does. Its last row holds from then on."
        )

    def _warn(self, message: str) -> None:
        self._event("warning", self._file.name + message)

    def get_state(self) -> dict[str, Any]:
        return {"warned": bool(np.isinf(self._covers))}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if state["warned"] and self._end == "warn":
            self._covers = np.inf

    def metadata(self) -> Mapping[str, str]:
        return {"sha256": hashlib.sha256(self._file.read_bytes()).hexdigest()} if self._file.is_file() else {}


def _filled(times: Array, values: Array, linear: bool) -> Array:
    """As if the rows with NaN were not there."""
    known = ~np.isnan(values)
    if linear:
        return np.where(known, values, np.interp(times, times[known], values[known]))
    return np.asarray(values[known][known.cumsum() - 1])
