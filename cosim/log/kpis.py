"""Key figures: each reduces signals, limits or events of a log to one number."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.components.limits import Limit, Names
from cosim.config.settings import Settings
from cosim.log.layout import Event, SignalInfo
from cosim.support.arrays import Array
from cosim.support.errors import InputError, suggest
from cosim.support.units import conversion, times_seconds

_OVER_STEPS: dict[str, Callable[[Array], np.floating]] = {"sum": np.sum, "mean": np.mean, "max": np.max, "min": np.min}


class Recorded(Protocol):
    """What a KPI reads of a run."""

    step: float
    signals: dict[str, SignalInfo]
    events: list[Event]
    limits: dict[str, Limit]

    def __getitem__(self, name: str) -> NDArray[Any]: ...

    def read(self, name: str, unit: str | None) -> Array: ...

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
            return Figure(sum(event.kind in self.of for event in log.events), "")
        series: list[tuple[Array, str | None, bool]]
        if self._of_limits:
            series = [(_excess(log, log.limits[name]), log.limits[name].unit, True) for name in self.of]
        else:
            series = [(log[n].astype(float), log.signals[n].unit, log.signals[n].difference) for n in self.of]
        first_unit = series[0][1]
        columns = []
        for values, unit, is_difference in series:
            factor, offset = self._conversion(unit, first_unit, is_difference)
            # The last row starts no step.
            columns.append(
                (values * factor + offset)[:-1].ravel() if self.reduce != "travel" else _moves(values, factor)
            )
        pooled = np.concatenate(columns)
        value = float(_OVER_STEPS.get(self.reduce, np.sum)(pooled)) if pooled.size else np.nan
        unit = self.unit or self._own_unit(first_unit) or ""
        return Figure(value * log.step if self._integrates else value, "" if unit == "1" else unit)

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
    return np.append(np.abs(np.diff(values[:-1], axis=0)) * factor, 0)


def _excess(log: Recorded, limit: Limit) -> Array:
    """How far the signals of `limit` lie beyond it, in all, at each row."""
    low, high = log.bounds(limit)
    values = (log.read(name, limit.unit) for name in limit.signals)
    return sum((np.maximum(low - value, 0) + np.maximum(value - high, 0) for value in values), np.zeros(len(low)))
