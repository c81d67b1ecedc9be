"""Series as Plotly traces in plain data, thinned so that a long run makes a small page."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.log.reader import Log
from cosim.support.arrays import Array

Trace = dict[str, Any]
Rows = NDArray[np.intp]

BUCKETS = 1200
_UNITS = (("d", 86400, 4), ("h", 3600, 3), ("min", 60, 10))
_FAR_START = 1000
_LIMIT_COLOUR = "#c62828"


@dataclass(frozen=True)
class TimeAxis:
    """The axis that all charts of a page share."""

    unit: str
    seconds: float
    origin: float
    """0, unless the runs start so late (at a Unix time, say) that the ticks could not be told apart."""
    span: tuple[float, float]
    decimals: int

    @classmethod
    def of(cls, logs: Sequence[Log]) -> "TimeAxis":
        times = [float(time) for log in logs if len(log.time) for time in log.time[[0, -1]]] or [0.0]
        step = min(log.step for log in logs)
        start, length = min(times), max(times) - min(times) or step
        unit, seconds = next(((unit, size) for unit, size, least in _UNITS if length >= least * size), ("s", 1))
        origin = start if abs(start) > _FAR_START * length else 0.0
        span = (start - origin) / seconds, (start + length - origin) / seconds
        return cls(unit, seconds, origin, span, max(math.ceil(math.log10(seconds / step)) + 2, 0))

    def at(self, times: Array | float) -> Any:
        return np.round((np.asarray(times) - self.origin) / self.seconds, self.decimals).tolist()


def as_text(text: str) -> str:
    """Plotly reads text as HTML, and `%{...}` as a field."""
    return html.escape(text, quote=False).replace("%{", "&#37;{")


def numbers(values: Array) -> list[float | None]:
    """With digits enough for the changes of a value that is large, and None where JSON has no number."""
    finite = values[np.isfinite(values)].astype(float)
    span = float(finite.max()) - float(finite.min()) if finite.size else 0
    digits = 5 + max(math.ceil(math.log10(np.abs(finite).max() / span)), 0) if 0 < span < math.inf else 7
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def line(axis: TimeAxis, time: Array, values: Array, rows: Rows, name: str, colour: str, held: bool) -> Trace:
    return {
        "x": axis.at(time[rows]),
        "y": numbers(values[rows]),
        "name": as_text(name),
        "meta": as_text(name),
        "mode": "lines" if len(rows) > 1 else "markers",
        "hovertemplate": "%{meta}: %{y:.5~g}<extra></extra>",
        "line": {"color": colour, "width": 1.3, "shape": "hv" if held else "linear"},
    }


def limit_line(axis: TimeAxis, time: Array, bound: Array, buckets: int, side: str) -> Trace:
    """`side` is min or max: the page shades what lies beyond."""
    trace = line(axis, time, bound, thin_held(bound, buckets), "limit", _LIMIT_COLOUR, held=True)
    trace["line"]["width"] = 1
    return trace | {"legendgroup": "limit", "legendrank": 2000, "bound": side}


def thin(values: Array, buckets: int = BUCKETS) -> Rows:
    """The rows to draw: for a long run the lowest and highest of each stretch, so that no peak is lost."""
    size = -(-len(values) // buckets)
    if size <= 2:
        return np.arange(len(values))
    stretches = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts, gaps = np.arange(len(stretches)) * size, ~np.isfinite(stretches)
    lowest, highest = np.where(gaps, np.inf, stretches).argmin(1), np.where(gaps, -np.inf, stretches).argmax(1)
    return np.unique(np.concatenate([[0, len(values) - 1], starts + lowest, starts + highest]))


def thin_held(values: Array, buckets: int) -> Rows:
    """For a value that holds between its changes, those lose nothing."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    if len(values) <= 2 * buckets or len(changes) > 2 * buckets:
        return thin(values, buckets)
    return np.unique(np.concatenate([[0, len(values) - 1], changes]))
