"""The tables that the command line prints."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cosim.config import catalogue
from cosim.config.plugins import component_types
from cosim.config.settings import SettingsFile
from cosim.config.shipped_files import folders, scenarios
from cosim.log.kpis import Figure
from cosim.log.reader import Log
from cosim.reporting.case_table import kpi_columns, kpi_value, shown
from cosim.support.durations import format_duration
from cosim.support.errors import listing
from cosim.sweeping.results import Sweep

_MOST_NOTES = 8
_MOST_CASES = 24
_MOST_BROKEN = 40


def print_summary(log: Log) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    notes = [event for event in log.events if event.kind in ("note", "warning")]
    for event in notes[:_MOST_NOTES]:
        console.print(f"{event.kind.title()} ({event.source}): {event.message}", style="yellow")
    if unshown := len(log.events) - len(notes[:_MOST_NOTES]):
        console.print(f"Further events in the log: {unshown}")
    steps = max(len(log.time) - 1, 0)
    length = format_duration(round(steps * log.step, 9))
    console.print(f"{log.name}: {length} in {steps} steps, {log.seconds:.2f} s")
    if log.status == "stopped":
        console.print(log.error, style="yellow")
    if kpis := log.kpis():
        table = _table(("KPI", "Value", "Unit"), ((name.replace("_", " "), str(f), f.unit) for name, f in kpis.items()))
        table.columns[1].justify = "right"
        console.print(table)
    broken = log.broken_limits()
    for limit in broken[:_MOST_BROKEN]:
        console.print(f"Broken limit {limit}", style="red")
    if unshown := len(broken[_MOST_BROKEN:]):
        console.print(f"Further broken limits in the report: {unshown}", style="red")
    console.print(f"Log: {log.path}")


def print_sweep(sweep: Sweep) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(_case_table(sweep, console.width) if len(sweep) <= _MOST_CASES else _range_table(sweep))
    for case in sweep.failed[:_MOST_NOTES]:
        values = ", ".join(f"{key}={shown(value)}" for key, value in case.values.items())
        console.print(f"Case {case.number} ({values}) {case.status}: {case.error}", style="red")
    if unshown := len(sweep.failed[_MOST_NOTES:]):
        console.print(f"Further failed cases in the table: {unshown}")
    if stopped := [str(case.number) for case in sweep if case.status == "stopped"]:
        console.print(f"Stopped early, so that their totals cover less time: case {listing(stopped)}", style="yellow")
    earlier = f", {sweep.reused} of them earlier" if sweep.reused else ""
    console.print(f"{len(sweep) - len(sweep.failed)} of {len(sweep)} cases completed{earlier}")
    console.print(f"Table: {sweep.table}\nReport: {sweep.report}")


def _case_table(sweep: Sweep, width: int) -> Table:
    """A row for each case, with the first KPIs that there is room for."""
    columns = [("Case", [str(case.number) for case in sweep])]
    for key in dict.fromkeys(key for case in sweep for key in case.values):
        columns.append((key.replace(".", ".\n"), [shown(case.values.get(key)) for case in sweep]))
    for position, (name, unit) in enumerate(kpi_columns(sweep.cases)):
        values = [kpi_value(case, name, unit) for case in sweep]
        cells = ["-" if value is None else str(Figure(value, unit)) for value in values]
        columns.append(("\n".join([*name.split("_"), unit]).strip(), cells))
        if position and sum(max(map(len, [*top.split("\n"), *cells])) + 3 for top, cells in columns) >= width:
            columns.pop()
            break
    table = _table([top for top, _ in columns], zip(*(cells for _, cells in columns), strict=True))
    for column in table.columns:
        column.justify = "right"
    return table


def _range_table(sweep: Sweep) -> Table:
    rows = []
    for name, unit in kpi_columns(sweep.cases):
        values = [value for case in sweep if (value := kpi_value(case, name, unit)) is not None]
        if values := [value for value in values if not math.isnan(value)]:
            rows.append([name.replace("_", " "), *(str(Figure(of(values), unit)) for of in (min, median, max)), unit])
    table = _table(("KPI", "Lowest", "Median", "Highest", "Unit"), rows)
    for column in table.columns[1:4]:
        column.justify = "right"
    return table


def print_catalogue() -> None:
    console = Console(markup=False, highlight=False)
    described = {name: SettingsFile.load(path).data.get("description", "") for name, path in scenarios().items()}
    console.print(_table(("Scenario", ""), described.items()))
    console.print(_table(("Plant", ""), ((name, catalogue.manifest(name).description) for name in folders())))
    console.print(f"Component types: {', '.join(component_types())}")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(*header, box=box.SIMPLE_HEAD)
    table.columns[0].no_wrap = True
    for row in rows:
        table.add_row(*map(Text, row))
    return table
