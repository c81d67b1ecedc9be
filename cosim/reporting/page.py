"""`cosim report`: one HTML file that needs no network."""

import json
import math
from collections import Counter
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from cosim.durations import format_duration
from cosim.errors import InputError
from cosim.files import StrPath, new_file
from cosim.kpis import Figure
from cosim.log.reader import Log, as_log
from cosim.reporting import charts

_MOST_EVENTS = 200


def report(*logs: Log | StrPath, output: StrPath | None = None, overwrite: bool = False) -> Path:
    """Write the report of a log, or the comparison of several, by default beside the first."""
    opened = [as_log(log) for log in logs]
    if not opened:
        raise InputError("Give at least one log to report on.")
    first = opened[0].path
    target = Path(output or first.with_name(f"{first.stem}{'-comparison' if len(opened) > 1 else ''}.html"))
    if target.resolve() in [log.path.resolve() for log in opened]:
        raise InputError(f"{target} is one of the logs. Name a .html file.")
    with new_file(target, overwrite) as scratch:
        scratch.write_text(_render(dict(zip(_labels(opened), opened, strict=True))), encoding="utf-8")
    return target


def _labels(logs: list[Log]) -> list[str]:
    """The shortest names that tell the runs apart."""
    for labels in ([log.name for log in logs], [log.path.stem for log in logs], [str(log.path) for log in logs]):
        if len(set(labels)) == len(logs):
            return labels
    return [f"{log.path} ({number})" for number, log in enumerate(logs, 1)]


def _render(runs: dict[str, Log]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["duration"] = format_duration
    logs = list(runs.values())
    panels = charts.panels(logs)
    return environment.get_template("template.html").render(
        runs=runs,
        colours=charts.COLOURS,
        kpis=_kpi_rows(logs),
        unlike=len({(len(log.time), log.step) for log in logs}) > 1,
        figures=_figures(panels[: charts.MOST_CHARTS], runs),
        undrawn=sum(len(panel.signals) for panel in panels[charts.MOST_CHARTS :]),
        most_events=_MOST_EVENTS,
        event_counts={label: Counter(event.kind for event in log.events) for label, log in runs.items()},
        timings={label: _timing(log) for label, log in runs.items()},
        scenarios={label: json.dumps(log.scenario, indent=1, ensure_ascii=False) for label, log in runs.items()},
        plotly=get_plotlyjs(),
    )


def _figures(panels: list[charts.Panel], runs: dict[str, Log]) -> list[dict[str, Any]]:
    """Components' charts over time, the limits, their other charts, then the remaining signals."""
    asked = [
        charts.component_figure(chart, log, runs, f" ({label})" if len(runs) > 1 else "")
        for label, log in runs.items()
        for chart in log.charts
        if len(log.time) > chart.first_row
    ]
    signals = [charts.figure(panel, runs) for panel in panels]
    limits = sum(panel.limit is not None for panel in panels)
    over_time, others = ([figure for figure in asked if ("marks" in figure) is timed] for timed in (True, False))
    return [*over_time, *signals[:limits], *others, *signals[limits:]]


def _kpi_rows(logs: list[Log]) -> list[dict[str, Any]]:
    tables = [log.kpis() for log in logs]
    rows = []
    for name in dict.fromkeys(name for table in tables for name in table):
        figures = [table.get(name) for table in tables]
        changes = ["", *(_change(figures[0], figure) for figure in figures[1:])]
        rows.append({"name": name.replace("_", " "), "cells": list(zip(figures, changes, strict=True))})
    return rows


def _change(base: Figure | None, other: Figure | None) -> str:
    if base is None or other is None or base.unit != other.unit or base.value == 0:
        return ""
    return f"{100 * (other.value - base.value) / abs(base.value):+.1f} %"


def _timing(log: Log) -> list[dict[str, Any]]:
    """A killed run has no times."""
    if math.isnan(log.seconds):
        return []
    seconds = {name: float(facts["seconds"]) for name, facts in log.components.items()}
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
