"""The figures of a page, in plain data that charts.html lays out."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.components.base import Chart
from cosim.components.ports import element_names
from cosim.log.layout import Event
from cosim.log.reader import Log
from cosim.reporting import traces
from cosim.reporting.panels import COMPANIONS, SIGNALS_A_CHART, Panel
from cosim.reporting.traces import TimeAxis, Trace, as_text
from cosim.support.arrays import Array
from cosim.support.durations import seconds
from cosim.support.errors import InputError
from cosim.support.units import conversion

Figure = dict[str, Any]

COLOURS = ("#2166ac", "#e08214", "#1b9e77", "#8e5ab5", "#6b7280", "#c2579a", "#8c6d31", "#17a2b8")
_FEWEST_BUCKETS = 60
_MOST_MARKS = 60
_MOST_POINTS = 400
_MOST_TICKS = 12
_LONGEST_TEXT = 80
_UNMARKED_KINDS = ("note", "warning", "fmu_message")


class _Curve(NamedTuple):
    element: str
    companion: str
    values: Array
    held: bool


class Charts:
    """Reads one signal at a time, and shares a number of points among all that are drawn."""

    def __init__(
        self, runs: Mapping[str, Log], panels: Sequence[Panel], points: int, colours: Sequence[str] = COLOURS
    ) -> None:
        self._runs, self._colours, self._comparing = runs, colours, len(runs) > 1
        self.axis = TimeAxis.of(list(runs.values()))
        curves = sum(
            min(math.prod(log.signals[name].shape), SIGNALS_A_CHART)
            for log in runs.values()
            for panel in panels
            for name in panel.signals
            if name in log.signals
        )
        self._buckets = min(max(points // (2 * curves or 1), _FEWEST_BUCKETS), traces.BUCKETS)
        self.thinned = any(len(log.time) > 2 * self._buckets for log in runs.values())

    def _timed(self, group: str, title: str, drawn: list[Trace], **more: Any) -> Figure:
        axis = {"timeUnit": self.axis.unit, "span": self.axis.span}
        return {"group": group, "title": title, "unit": "", "traces": drawn, **axis, **more}

    def of_panel(self, panel: Panel) -> Figure:
        """One run is coloured by signal. A comparison is coloured by run, and shows one signal at a time."""
        if panel.is_text:
            return self._of_text(panel)
        drawn: list[Trace] = []
        bounds: list[Trace] = []
        elements: dict[str, int] = {}
        for number, (label, log) in enumerate(self._runs.items()):
            for curve in _curves(panel, log):
                position = elements.setdefault(curve.element, len(elements))
                drawn.append(self._line(log, curve, label, number, position))
            bounds += [trace for trace in self._bounds(log, panel) if trace not in bounds]
        drawn += [trace | {"showlegend": trace is bounds[0]} for trace in bounds]
        infos = (log.signals[name] for log in self._runs.values() for name in panel.signals if name in log.signals)
        size = max((math.prod(info.shape) for info in infos), default=0)
        title = panel.title + (f" (the first {SIGNALS_A_CHART} of {size})" if size > SIGNALS_A_CHART else "")
        unit = "" if panel.unit in (None, "1") else str(panel.unit).replace("degC", "°C")
        choices = list(elements) if self._comparing and len(elements) > 1 else []
        return self._timed(panel.group, title, drawn, unit=unit, signals=list(elements), choices=choices)

    def _line(self, log: Log, curve: _Curve, label: str, run: int, position: int) -> Trace:
        colour = self._colours[(run if self._comparing else position) % len(self._colours)]
        rows = traces.thin(curve.values, self._buckets)
        name = f"{label} {curve.companion[1:]}".strip() if self._comparing else curve.element + curve.companion
        trace = traces.line(self.axis, log.time, curve.values, rows, name, colour, curve.held) | {"choice": position}
        return trace | {"opacity": 0.4, "zorder": -1} if curve.companion else trace

    def _bounds(self, log: Log, panel: Panel) -> Iterator[Trace]:
        if (limit := log.limits.get(panel.limit or "")) is None or not len(log.time):
            return
        try:
            factor, offset = conversion(limit.unit, panel.unit)
        except InputError:  # another run's limit of the same name
            return
        for side, bound in zip(("min", "max"), log.bounds(limit), strict=True):
            if np.isfinite(bound).any():
                yield traces.limit_line(self.axis, log.time, bound * factor + offset, self._buckets, side)

    def _of_text(self, panel: Panel) -> Figure:
        """Each text is a level."""
        (name,) = panel.signals
        levels: dict[str, int] = {}
        drawn = []
        for number, (label, log) in enumerate(self._runs.items()):
            if name in log.signals and len(log.time) and not log.signals[name].shape:
                texts = log[name]
                codes = np.fromiter((levels.setdefault(str(text), len(levels)) for text in texts), float, len(texts))
                rows, colour = traces.thin_held(codes, self._buckets), self._colours[number % len(self._colours)]
                trace = traces.line(self.axis, log.time, codes, rows, label if self._comparing else name, colour, True)
                shown = [_shortened(str(text), _LONGEST_TEXT) for text in texts[rows]]
                drawn.append(trace | {"text": shown, "hovertemplate": "%{meta}: %{text}<extra></extra>"})
        ticks = [_shortened(text, 24) for text in levels] if len(levels) <= _MOST_TICKS else []
        return self._timed(panel.group, panel.title, drawn, signals=[name], levels=ticks)

    def of_component(self, chart: Chart, label: str) -> Figure:
        """A chart that a component asked for, of one run."""
        log, rows = self._runs[label], slice(chart.first_row, None)
        title = f"{chart.title} ({label})" if self._comparing else chart.title
        time, values = log.time[rows], log[chart.y][rows].astype(float).reshape(len(log.time[rows]), -1)[:, 0]
        if chart.x:
            across = log[chart.x][rows].astype(float).reshape(len(time), -1)[:, 0]
            return {
                **{"group": "Scatter plots", "title": title, "unit": "", "logarithmic": chart.logarithmic},
                **{"xTitle": as_text(chart.x), "yTitle": as_text(chart.y), "signals": [chart.x, chart.y]},
                "traces": self._scatter(chart, across, values, time),
            }
        limit = log[chart.limit][rows].astype(float) if chart.limit else None
        if chart.logarithmic and limit is not None:
            values = np.maximum(
                values, limit / 100
            )  # zero has no place on this axis, and far below the limit is all one
        colour = self._colours[list(self._runs).index(label) % len(self._colours)]
        drawn = [traces.line(self.axis, time, values, traces.thin(values), chart.y, colour, held=False)]
        drawn += [] if limit is None else [traces.limit_line(self.axis, time, limit, traces.BUCKETS, "max")]
        more = {"logarithmic": chart.logarithmic, "marks": self.marks(log), "signals": [chart.y]}
        return self._timed("Overview", title, drawn, wide=True, **more)

    def _scatter(self, chart: Chart, x: Array, y: Array, time: Array) -> list[Trace]:
        even = np.linspace(0, len(time) - 1, _MOST_POINTS).astype(int)
        rows = np.unique([*even, x.argmin(), x.argmax(), y.argmin(), y.argmax()])
        back_x, back_y = map(traces.numbers, np.reshape(chart.background, (-1, 2)).T)
        scale = {"thickness": 10, "ticksuffix": f" {self.axis.unit}", "outlinewidth": 0}
        marker = {"size": 5, "color": self.axis.at(time[rows]), "colorscale": "Viridis", "colorbar": scale}
        cross = {"size": 5, "symbol": "x-thin", "line": {"width": 1, "color": "#9db8d6"}}
        hover = f"%{{marker.color:.4~g}} {self.axis.unit}: (%{{x:.4~g}}, %{{y:.4~g}})<extra></extra>"
        run = {"x": traces.numbers(x[rows]), "y": traces.numbers(y[rows]), "hovertemplate": hover}
        return [
            {"x": back_x, "y": back_y, "mode": "markers", "name": "reference", "marker": cross},
            {**run, "mode": "markers", "name": "this run", "marker": marker},
        ]

    def marks(self, log: Log) -> list[dict[str, Any]]:
        """A line for each time at which a supervisor did something, a fault began or ended, or the run branched."""
        sources = {name for name, facts in log.components.items() if facts.get("kind") == "Supervisor"}
        sources -= {log.signals[chart.y].writer for chart in log.charts}  # its chart shows that already
        events = [event for event in log.events if event.source in sources and event.kind not in _UNMARKED_KINDS]
        events += [event for event in log.events if (event.source, event.kind) == ("master", "branched")]
        events += _fault_events(log)
        counts = Counter(event.kind for event in events)
        by_time = defaultdict(list)
        for event in sorted(events, key=lambda event: counts[event.kind])[:_MOST_MARKS]:  # the rare kinds tell most
            by_time[event.time].append(event)
        return [
            {
                "x": self.axis.at(time),
                "text": ", ".join(dict.fromkeys(_shortened(event.kind.replace("_", " "), 40) for event in together)),
                "detail": "<br>".join(_shortened(event.message, 2 * _LONGEST_TEXT) for event in together[:4]),
            }
            for time, together in sorted(by_time.items())
        ]


def _fault_events(log: Log) -> Iterator[Event]:
    for name, fault in log.scenario.get("faults", {}).items():
        for key, kind in (("at", "fault"), ("until", "fault ends")):
            if key in fault and len(log.time) and log.time[0] <= (time := float(seconds(fault[key]))) <= log.time[-1]:
                yield Event(time, name, kind, f"'{name}' on {fault['signal']}")


def _shortened(text: str, most: int) -> str:
    return as_text(text if len(text) <= most else text[: most - 1] + "…")


def _curves(panel: Panel, log: Log) -> Iterator[_Curve]:
    for name, companion in ((name, companion) for name in panel.signals for companion in ("", *COMPANIONS)):
        if (info := log.signals.get(name + companion)) is None or info.dtype is str or not len(log.time):
            continue
        values = log[name + companion].reshape(len(log.time), -1)[:, :SIGNALS_A_CHART]
        try:
            factor, offset = conversion(info.unit, panel.unit, difference=info.difference)
        except InputError:  # another run's signal of the same name measures something else
            continue
        held = log.signals.get(name, info).role != "output" or values.dtype.kind != "f"
        if name in log._lags and len(log.time) > 1:  # drawn over the step that caused it
            steps = log.per_step(name + companion).reshape(len(log.time) - 1, -1)[:, :SIGNALS_A_CHART]
            values, held = np.concatenate([steps, steps[-1:]]), True
        for element, column in zip(element_names(name, info.shape), values.T, strict=False):
            yield _Curve(element, companion, column * float(factor) + offset, held)
