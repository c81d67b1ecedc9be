"""The limits that a run has broken, whether or not a KPI names them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from cosim.components.limits import Limit
from cosim.log.kpis import Recorded
from cosim.support.arrays import Array
from cosim.support.durations import clock, format_duration, seconds

_ROUNDING = 1e-7
"""Of the largest value. A solver that rides a bound, or a conversion of units, may overstep it by so much."""


class BrokenLimit(NamedTuple):
    limit: str
    signal: str
    side: str
    """min, max or rate."""
    worst: float
    """The furthest that it went beyond, in `unit`."""
    unit: str
    seconds: float
    first: float
    """The time at which it was first broken."""

    @property
    def how_far(self) -> str:
        return f"{self.worst:.4g} {'K' if self.unit in ('degC', '°C') else self.unit}".removesuffix(" 1")

    def __str__(self) -> str:
        went = {"min": "was up to {} below it", "max": "was up to {} above it", "rate": "moved up to {} too far"}
        length, first = format_duration(round(self.seconds, 9)), clock(round(self.first, 9))
        what = f"{self.signal} {went[self.side].format(self.how_far)}"
        return f"'{self.limit}': {what}, for {length} in all, first at {first}."


def broken_limits(log: Recorded, late: Collection[str]) -> list[BrokenLimit]:
    """The `late` signals are held against the bounds of the step that caused them."""
    found = []
    for name, limit in log.limits.items():
        for signal in limit.signals:
            values = log.per_step(signal, limit.unit) if signal in late else log.read(signal, limit.unit)
            slack = _ROUNDING * np.abs(values[np.isfinite(values)]).max(initial=0)
            for side, excess in _excesses(log, limit, signal, values):
                if (rows := np.flatnonzero(excess > slack)).size:
                    length, first = len(rows) * log.step, float(log.time[rows[0]])
                    found.append(BrokenLimit(name, signal, side, float(excess[rows].max()), limit.unit, length, first))
    return found


def _excesses(log: Recorded, limit: Limit, signal: str, values: Array) -> Iterator[tuple[str, Array]]:
    low, high = (bound[: len(values)] for bound in log.bounds(limit))
    yield "min", low - values
    yield "max", values - high
    own_step = log.scenario["components"].get(log.signals[signal].writer, {}).get("step")
    yield (
        "rate",
        np.abs(np.diff(values, prepend=values[:1])) - limit.largest_change(float(seconds(own_step or log.step))),
    )
