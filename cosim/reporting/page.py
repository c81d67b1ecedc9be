"""`cosim report`: the page of one run, or of a few side by side."""

import json
import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from cosim.log.kpis import Figure
from cosim.log.layout import Event
from cosim.log.reader import Log, as_log
from cosim.reporting import charts, many
from cosim.reporting.case_table import shown
from cosim.reporting.panels import LIMITS, panels
from cosim.reporting.rendering import render
from cosim.reporting.story import story_of
from cosim.support.errors import InputError
from cosim.support.files import StrPath, check_output

_MOST_SIDE_BY_SIDE = 6
_MOST_CHARTS = 160
_MOST_WIDE_LIMITS = 4
_MOST_EVENTS = 300
_MOST_DIFFERENCES = 12
_POINTS = 250_000


def report(*logs: Log | StrPath, output: StrPath | None = None, overwrite: bool = False) -> Path:
    """Write the report of a log, or the comparison of several, by default beside the first."""
    opened = [as_log(log) for log in logs]
    if not opened:
        raise InputError("Give at least one log to report on.")
    first = opened[0].path
    target = Path(output or first.with_name(f"{first.stem}{'-comparison' if len(opened) > 1 else ''}.html"))
    check_output(target, overwrite, suffix=".html", inputs=[log.path for log in opened])
    if len(opened) > _MOST_SIDE_BY_SIDE:
        return many.compare(opened, target, overwrite)
    return render("run.html", target, overwrite, **_content(dict(zip(_labels(opened), opened, strict=True))))


def _labels(logs: list[Log]) -> list[str]:
    """The shortest names that tell the runs apart."""
    for labels in ([log.name for log in logs], [log.path.stem for log in logs], [str(log.path) for log in logs]):
        if len(set(labels)) == len(logs):
            return labels
    return [f"{log.path} ({number})" for number, log in enumerate(logs, 1)]


def _content(runs: dict[str, Log]) -> dict[str, Any]:
    logs = list(runs.values())
    every = panels(logs)
    drawn = charts.Charts(runs, every[:_MOST_CHARTS], _POINTS)
    signals = [figure for figure in map(drawn.of_panel, every[:_MOST_CHARTS]) if figure["traces"]]
    differences = [(key, list(map(shown, values))) for key, values in many.differences(logs).items()]
    return {
        "runs": runs,
        "colours": charts.COLOURS,
        "stories": {label: story for label, log in runs.items() if (story := story_of(log))},
        "kpis": _kpi_rows(logs),
        "differences": differences,
        "most_differences": _MOST_DIFFERENCES,
        "unlike": many.are_unlike(logs),
        "charts": drawn,
        "figures": _arranged(drawn, signals, runs),
        "undrawn": sum(len(panel.signals) for panel in every[_MOST_CHARTS:]),
        "events": {label: _chosen_events(log.events) for label, log in runs.items()},
        "event_counts": {label: Counter(event.kind for event in log.events) for label, log in runs.items()},
        "timings": {label: _timing(log) for label, log in runs.items()},
        "scenarios": {label: json.dumps(log.scenario, indent=1, ensure_ascii=False) for label, log in runs.items()},
    }


def _arranged(drawn: charts.Charts, signals: list[charts.Figure], runs: dict[str, Log]) -> list[charts.Figure]:
    """Components' charts over time, the limits, their other charts, then the remaining signals."""
    asked = [
        drawn.of_component(chart, label)
        for label, log in runs.items()
        for chart in log.charts
        if len(log.time) > chart.first_row
    ]
    over_time, others = ([figure for figure in asked if ("marks" in figure) is timed] for timed in (True, False))
    limits = [figure for figure in signals if figure["group"] == LIMITS]
    for figure in limits:
        figure.update(wide=len(limits) <= _MOST_WIDE_LIMITS, group="Overview" if over_time else LIMITS)
    if len(runs) == 1:
        marks = drawn.marks(*runs.values())
        lines = [{"x": mark["x"]} for mark in marks]
        for position, figure in enumerate(limits or signals[:1]):
            figure["marks"] = lines if over_time or position else marks
    return [*over_time, *limits, *others, *signals[len(limits) :]]


def _chosen_events(events: list[Event]) -> list[Event]:
    """Of too many, the first and last of each kind, so that a flood of one kind hides no other."""
    if len(events) <= _MOST_EVENTS:
        return events
    kinds = defaultdict(list)
    for position, event in enumerate(events):
        kinds[event.kind].append(position)
    from_an_end = {p: min(n, len(positions) - 1 - n) for positions in kinds.values() for n, p in enumerate(positions)}
    return [events[position] for position in sorted(sorted(from_an_end, key=from_an_end.__getitem__)[:_MOST_EVENTS])]


def _kpi_rows(logs: list[Log]) -> list[dict[str, Any]]:
    tables = [log.kpis() if len(log.time) else {} for log in logs]
    rows = []
    for name in dict.fromkeys(name for table in tables for name in table):
        figures = [table.get(name) for table in tables]
        changes = ["", *(_change(figures[0], figure) for figure in figures[1:])]
        rows.append({"name": name.replace("_", " "), "cells": list(zip(figures, changes, strict=True))})
    return rows


def _change(base: Figure | None, other: Figure | None) -> str:
    if base is None or other is None or base.unit != other.unit or base.value == 0:
        return ""
    change = 100 * (other.value - base.value) / abs(base.value)
    return f"{change:+,.1f} %" if math.isfinite(change) else ""


def _timing(log: Log) -> list[dict[str, Any]]:
    """A killed run has no times."""
    if not log.seconds > 0:
        return []
    seconds = {name: float(facts.get("seconds", 0)) for name, facts in log.components.items()}
    seconds["master and log"] = max(log.seconds - sum(seconds.values()), 0)
    return [
        {
            "name": name,
            "seconds": spent,
            "each": 1e3 * spent / max(len(log.time), 1),
            "share": 100 * spent / log.seconds,
        }
        for name, spent in sorted(seconds.items(), key=lambda item: -item[1])
    ]
