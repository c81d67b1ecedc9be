"""The page of many runs: KPIs against the keys that differ, a table, and the signals of a few."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from plotly.colors import sample_colorscale

from cosim.log.kpis import Figure
from cosim.log.reader import Log
from cosim.reporting.case_table import Case, flattened, kpi_columns, kpi_value, shown, spread, swept_keys
from cosim.reporting.charts import COLOURS, Charts
from cosim.reporting.panels import panels
from cosim.reporting.rendering import render
from cosim.support.errors import InputError, listing

_DRAWN_CASES = 8
_MOST_CHARTS = 8
_MOST_KEYS = 12
_MOST_ERRORS = 12
_LONGEST_ERROR = 600
_POINTS = 70_000


def differences(logs: Sequence[Log]) -> dict[str, list[Any]]:
    """The settings that are not the same in all logs, with each log's value."""
    tables = [flattened(log.scenario) for log in logs]
    for table, log in zip(tables, logs, strict=True):
        table.pop("description", None)
        table["seed"] = log.seed
    keys = dict.fromkeys(key for table in tables for key in table)
    columns = {key: [table.get(key) for table in tables] for key in keys}
    return {key: values for key, values in columns.items() if any(value != values[0] for value in values)}


def are_unlike(logs: Sequence[Log]) -> bool:
    return len({(len(log.time), log.step) for log in logs}) > 1


def compare(logs: Sequence[Log], target: Path, overwrite: bool) -> Path:
    columns = dict(list(differences(logs).items())[:_MOST_KEYS]) | {"log": [str(log.path) for log in logs]}
    cases = [
        Case(
            number + 1,
            {key: values[number] for key, values in columns.items()},
            log.seed,
            log.status,
            log.error,
            log.kpis() if log.status in ("completed", "stopped") else {},
            log=log.path,
        )
        for number, log in enumerate(logs)
    ]
    unlike = are_unlike([log for log, case in zip(logs, cases, strict=True) if case.status == "completed"])
    return write_report(f"Comparison of {len(logs)} runs", "", cases, target, overwrite, unlike)


def write_report(
    title: str, description: str, cases: Sequence[Case], target: Path, overwrite: bool, unlike: bool = False
) -> Path:
    keys, kpis = swept_keys(cases), kpi_columns(cases)
    runs = _drawn_runs(cases, kpis)
    chosen = panels(list(runs.values()), charted=False)[:_MOST_CHARTS]
    colours = sample_colorscale("Viridis", max(len(runs), 2), high=0.85)
    charts = Charts(runs, chosen, _POINTS, colours) if runs else None
    settings = {
        _label(case): ", ".join(f"{key} = {shown(value)}" for key, value in case.values.items()) for case in cases
    }
    table = {
        "keys": keys,
        "kpis": [{"name": name.replace("_", " "), "unit": unit} for name, unit in kpis],
        "cases": [
            {
                "number": case.number,
                "values": [_plottable(case.values.get(key)) for key in keys],
                "seed": case.seed,
                "status": case.status,
                "kpis": [_finite(kpi_value(case, *kpi)) for kpi in kpis],
            }
            for case in cases
        ],
    }
    return render(
        "many.html",
        target,
        overwrite,
        title=title,
        description=description,
        unlike=unlike,
        table=table,
        colours=COLOURS,
        failed=sum(not case.succeeded for case in cases),
        stopped=[str(case.number) for case in cases if case.status == "stopped"],
        errors=_errors(cases),
        most_errors=_MOST_ERRORS,
        ranges=[row for kpi in kpis if (row := _range(cases, *kpi))],
        drawn=list(zip(runs, (settings[label] for label in runs), colours, strict=False)),
        charts=charts,
        figures=[charts.of_panel(panel) | {"legend": False} for panel in chosen] if charts else [],
    )


def _label(case: Case) -> str:
    return f"case {case.number}"


def _finite(value: float | None) -> float | None:
    return float(f"{value:.10g}") if value is not None and math.isfinite(value) else None


def _plottable(value: Any) -> float | str | None:
    return value if value is None or (type(value) in (int, float) and math.isfinite(value)) else shown(value)


def _ranked(cases: Sequence[Case], name: str, unit: str) -> list[tuple[float, Case]]:
    values = ((_finite(kpi_value(case, name, unit)), case) for case in cases)
    return sorted(((value, case) for value, case in values if value is not None), key=lambda pair: pair[0])


def _range(cases: Sequence[Case], name: str, unit: str) -> dict[str, Any] | None:
    if not (ranked := _ranked(cases, name, unit)):
        return None
    median = statistics.median(value for value, _ in ranked)
    low, high = ((Figure(value, unit), case.number) for value, case in (ranked[0], ranked[-1]))
    return {"name": name.replace("_", " "), "low": low, "median": Figure(median, unit), "high": high}


def _drawn_runs(cases: Sequence[Case], kpis: list[tuple[str, str]]) -> dict[str, Log]:
    """A few cases, from the lowest to the highest of the first KPI."""
    logged = [case for case in cases if case.succeeded and case.log]
    ranked = [case for _, case in _ranked(logged, *kpis[0])] if kpis else []
    runs = {}
    for case in spread(ranked or logged, _DRAWN_CASES):
        try:
            runs[_label(case)] = Log(str(case.log))
        except InputError:  # its KPIs are on record, and the page is worth more than one curve
            continue
    return runs


def _errors(cases: Sequence[Case]) -> list[dict[str, Any]]:
    """The cases that did not complete, by their error."""
    groups = defaultdict(list)
    for case in (case for case in cases if not case.succeeded):
        groups[case.status, case.error[:_LONGEST_ERROR]].append(str(case.number))
    return [
        {"status": status, "error": error, "cases": listing(numbers, 8)}
        for (status, error), numbers in sorted(groups.items(), key=lambda group: -len(group[1]))
    ]
