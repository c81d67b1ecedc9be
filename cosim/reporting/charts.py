"""The report's charts, as Plotly figures in plain data."""

import html
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.component import Array, Chart
from cosim.errors import InputError
from cosim.limits import Limit
from cosim.log.reader import Log
from cosim.ports import element_names

COLOURS = ("#2166ac", "#e08214", "#1b9e77", "#8e5ab5", "#6b7280", "#c2579a", "#8c6d31", "#17a2b8")
_LIMIT_COLOUR = "#c62828"
_BUCKETS = 1500
_SIGNALS_A_CHART = 8
MOST_CHARTS = 40
_MOST_MARKS = 60
_MOST_POINTS = 600
_UNMARKED_KINDS = ("note", "warning", "fmu_message")
_ROLES = ("disturbance", "input", "output", "diagnostic")


@dataclass(frozen=True)
class Panel:
    title: str
    signals: list[str]
    unit: str | None
    limit: str | None = None


def panels(logs: list[Log]) -> list[Panel]:
    """A panel for each limit, then the other signals grouped by role and unit."""
    limits = {name: limit for log in reversed(logs) for name, limit in log.limits.items()}
    result = [Panel(_words(name), limit.signals, limit.unit, name) for name, limit in limits.items()]
    drawn = {signal for limit in limits.values() for signal in (*limit.signals, *limit.bound_signals)}
    drawn |= {name for log in logs for chart in log.charts for name in (chart.x, chart.y, chart.limit) if name}
    signals = {name: info for log in reversed(logs) for name, info in log.signals.items() if name not in drawn}
    groups = defaultdict(list)
    for name, info in signals.items():
        # Signals without a unit need not share a scale.
        groups[_ROLES.index(info.role), info.unit, name if info.unit in (None, "1") else None].append(name)
    for (role, unit, _), names in sorted(groups.items(), key=lambda group: group[0][0]):
        for first in range(0, len(names), _SIGNALS_A_CHART):
            chosen = names[first : first + _SIGNALS_A_CHART]
            title = _common_title([signals[name].description for name in chosen])
            result.append(Panel(title or (chosen[0] if len(chosen) == 1 else f"{_ROLES[role].title()}s"), chosen, unit))
    return result


def _words(name: str) -> str:
    return name[:1].upper() + name[1:].replace("_", " ")


def _common_title(descriptions: list[str]) -> str:
    """The words that all descriptions begin with."""
    words = []
    for column in zip(*(description.split() for description in descriptions), strict=False):
        if len(set(column)) > 1:
            break
        words.append(column[0])
    return " ".join(words)


def time_axis(logs: list[Log]) -> tuple[str, float]:
    end = max((log.time[-1] for log in logs if len(log.time)), default=0)
    units = (("d", 86400, 4), ("h", 3600, 3), ("min", 60, 10))
    return next(((unit, size) for unit, size, least in units if end >= least * size), ("s", 1))


def figure(panel: Panel, runs: Mapping[str, Log]) -> dict[str, Any]:
    """One run is coloured by signal, a comparison by run."""
    time_unit, seconds = time_axis(list(runs.values()))
    traces: list[dict[str, Any]] = []
    drawn_bounds: list[Array] = []
    for number, (label, log) in enumerate(runs.items()):
        time = log.time / seconds
        for position, (name, values, held) in enumerate(_curves(panel, log)):
            trace = _trace(time, values, name, COLOURS[(number if len(runs) > 1 else position) % len(COLOURS)], held)
            if len(runs) > 1:
                trace |= {"name": html.escape(label, quote=False), "legendgroup": number, "showlegend": position == 0}
            traces.append(trace)
        for bound in _bounds(log, log.limits.get(panel.limit or "")):
            if not any(np.array_equal(bound, other) for other in drawn_bounds):
                traces.append(_limit_trace(time, bound) | {"showlegend": not drawn_bounds})
                drawn_bounds.append(bound)
    unit = "" if panel.unit in (None, "1") else str(panel.unit).replace("degC", "°C")
    return {"title": panel.title, "unit": unit, "timeUnit": time_unit, "traces": traces}


def component_figure(chart: Chart, log: Log, runs: Mapping[str, Log], suffix: str) -> dict[str, Any]:
    """A chart that a component asked for, of one run."""
    time_unit, seconds = time_axis(list(runs.values()))
    rows = slice(chart.first_row, None)
    time, values = log.time[rows] / seconds, log[chart.y][rows].astype(float)
    shared = {"title": chart.title + suffix, "unit": "", "logarithmic": chart.logarithmic}
    if chart.x:
        traces = _scatter(chart, log[chart.x][rows], values, time, time_unit)
        return {**shared, "traces": traces, "xTitle": html.escape(chart.x, quote=False)}
    limit = log[chart.limit][rows].astype(float) if chart.limit else None
    if chart.logarithmic and limit is not None:
        values = np.maximum(values, limit / 100)  # zero has no place on this axis, and far below the limit is all one
    traces = [_trace(time, values, chart.y, COLOURS[0], held=False)]
    traces += [] if limit is None else [_limit_trace(time, limit)]
    return {**shared, "traces": traces, "timeUnit": time_unit, "marks": _marks(log, seconds)}


def _scatter(chart: Chart, x: Array, y: Array, time: Array, time_unit: str) -> list[dict[str, Any]]:
    rows = slice(None, None, max(len(time) // _MOST_POINTS, 1))
    back_x, back_y = np.reshape(chart.background, (-1, 2)).T.tolist()
    scale = {"thickness": 10, "ticksuffix": f" {time_unit}", "outlinewidth": 0}
    marker = {"size": 5, "color": time[rows].tolist(), "colorscale": "Viridis", "colorbar": scale}
    return [
        {"x": back_x, "y": back_y, "mode": "markers", "name": "reference", "marker": {"size": 4, "color": "#b8c0cc"}},
        {"x": x[rows].tolist(), "y": y[rows].tolist(), "mode": "markers", "name": "this run", "marker": marker},
    ]


def _marks(log: Log, seconds: float) -> list[dict[str, Any]]:
    """A label for each time at which a supervisor did something."""
    supervisors = {name for name, facts in log.components.items() if facts.get("kind") == "Supervisor"}
    supervisors -= {log.signals[chart.y].writer for chart in log.charts}  # its chart shows that already
    kinds = defaultdict(list)
    for event in log.events:
        if event.source in supervisors and event.kind not in _UNMARKED_KINDS:
            kinds[event.time].append(html.escape(event.kind.replace("_", " "), quote=False))
    return [{"x": time / seconds, "text": "<br>".join(texts)} for time, texts in kinds.items()][:_MOST_MARKS]


def _limit_trace(time: Array, bound: Array) -> dict[str, Any]:
    trace = _trace(time, bound, "limit", _LIMIT_COLOUR, held=True)
    trace["line"] |= {"dash": "dash", "width": 1.2}
    return trace | {"legendgroup": "limit", "legendrank": 2000}


def _curves(panel: Panel, log: Log) -> Iterator[tuple[str, Array, bool]]:
    for name in (name for name in panel.signals if name in log.signals and len(log.time)):
        info = log.signals[name]
        try:
            values = log.read(name, panel.unit).reshape(len(log.time), -1)
        except InputError:  # another run's signal of the same name measures something else
            continue
        for element, column in list(zip(element_names(name, info.shape), values.T, strict=True))[:_SIGNALS_A_CHART]:
            yield element, column, info.role != "output"


def _bounds(log: Log, limit: Limit | None) -> list[Array]:
    return [bound for bound in log.bounds(limit) if np.isfinite(bound).any()] if limit else []


def _trace(time: Array, values: Array, name: str, colour: str, held: bool) -> dict[str, Any]:
    rows = thin(values)
    text = html.escape(name, quote=False)  # Plotly reads names as HTML
    return {
        "x": [float(f"{value:.9g}") for value in time[rows].tolist()],
        "y": [float(f"{value:.7g}") for value in values[rows].tolist()],
        "name": text,
        "meta": text,
        "mode": "lines",
        "hovertemplate": "%{meta}: %{y:.5~g}<extra></extra>",
        "line": {"color": colour, "width": 1.5, "shape": "hv" if held else "linear"},
    }


def thin(values: Array) -> np.ndarray:
    """The rows to draw: for a long run the lowest and highest of each stretch, so that no peak is lost."""
    size = -(-len(values) // _BUCKETS)
    if size <= 2:
        return np.arange(len(values))
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = np.arange(len(buckets)) * size
    return np.unique([0, *(starts + buckets.argmin(1)), *(starts + buckets.argmax(1)), len(values) - 1])
