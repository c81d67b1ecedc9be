"""Key figures: each reduces signals, limits or events of a log to one number."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
import pydantic

from cosim.components.disturbances import ROUNDING
from cosim.components.limits import Limit, Names
from cosim.config.settings import Settings
from cosim.log.layout import Event, SignalInfo
from cosim.support.arrays import Array
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError, suggest
from cosim.support.units import conversion, times_seconds

_OVER_STEPS: dict[str, Callable[[Array], np.floating]] = {"sum": np.sum, "mean": np.mean, "max": np.max, "min": np.min}


class Recorded(Protocol):
    """What a KPI reads of a run."""

    step: float
    time: Array
    scenario: dict[str, Any]
    signals: dict[str, SignalInfo]
    events: list[Event]
    limits: dict[str, Limit]

    def read(self, name: str, unit: str | None) -> Array: ...

    def per_step(self, name: str, unit: str | None = None) -> Array: ...

    def bounds(self, limit: Limit) -> tuple[Array, Array]: ...


class Figure(NamedTuple):
    value: float
    unit: str

    def __str__(self) -> str:
        return f"{self.value:,.0f}" if abs(self.value) >= 1e4 else f"{self.value:.5g}"


class Kpi(Settings):
    reduce: Literal["sum", "mean", "max", "min", "integral", "travel", "violation", "count"]
    of: Names
    """Signals; for a violation, limits; for a count, kinds of event."""
    unit: str | None = None
    since: Duration | None = pydantic.Field(None, alias="from")
    until: Duration | None = None
    """Only the steps and events that start from `since`, and before `until`, count."""

    @pydantic.model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.until is not None and seconds(self.until) <= seconds(self.since or 0):
            raise ValueError("'until' must be later than 'from'.")
        return self

    def check(self, units: Mapping[str, str | None], limits: Mapping[str, Limit]) -> None:
        """Raise now what `evaluate` would raise after the run. `units` has the unit of every signal."""
        if self.reduce == "count":
            return
        known, kind = (
            ({n: limit.unit for n, limit in limits.items()}, "limit") if self._of_limits else (units, "signal")
        )
        for name in self.of:
            if name not in known:
                raise InputError(f"there is no {kind} '{name}'. {suggest(name, known)}")
            self._conversion(known[name], known[self.of[0]])

    def evaluate(self, log: Recorded) -> Figure:
        if self.reduce == "count":
            return Figure(
                sum(event.kind in self.of and bool(self._covers(event.time, log.step)) for event in log.events), ""
            )
        series: list[tuple[Array, str | None, bool]]
        if self._of_limits:
            series = [(_excess(log, log.limits[name]), log.limits[name].unit, True) for name in self.of]
        else:
            series = [(log.per_step(n), log.signals[n].unit, log.signals[n].difference) for n in self.of]
        first_unit = series[0][1]
        columns = []
        for values, unit, is_difference in series:
            factor, offset = self._conversion(unit, first_unit, is_difference)
            counted = values[self._covers(log.time[:-1], log.step)]
            columns.append((counted * factor + offset).ravel() if self.reduce != "travel" else _moves(counted, factor))
        pooled = np.concatenate(columns)
        value = float(_OVER_STEPS.get(self.reduce, np.sum)(pooled)) if pooled.size else np.nan
        unit = self.unit or self._own_unit(first_unit) or ""
        return Figure(value * log.step if self._integrates else value, "" if unit == "1" else unit)

    def _covers(self, times: Any, step: float) -> Any:
        first = -math.inf if self.since is None else float(seconds(self.since))
        last = math.inf if self.until is None else float(seconds(self.until))
        return (first <= times + ROUNDING * step) & (times + ROUNDING * step < last)

    @property
    def _of_limits(self) -> bool:
        return self.reduce == "violation"

    @property
    def _integrates(self) -> bool:
        return self.reduce in ("integral", "violation")

    def _own_unit(self, unit: str | None) -> str | None:
        return times_seconds(unit) if self._integrates else unit

    def _conversion(self, unit: str | None, first_unit: str | None, is_difference: bool = False) -> tuple[float, float]:
        target = self.unit or self._own_unit(first_unit)
        is_difference = is_difference or self._integrates or self.reduce == "travel"
        return conversion(self._own_unit(unit), target, difference=is_difference)


def _moves(values: Array, factor: float) -> Array:
    return np.append(np.abs(np.diff(values, axis=0)) * factor, 0)


def _excess(log: Recorded, limit: Limit) -> Array:
    """How far the signals of `limit` lie beyond it, in all, in each step."""
    low, high = (bound[:-1] for bound in log.bounds(limit))
    values = (log.per_step(name, limit.unit) for name in limit.signals)
    return sum((np.maximum(low - value, 0) + np.maximum(value - high, 0) for value in values), np.zeros(len(low)))
