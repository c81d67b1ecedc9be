"""The tables that the command line prints."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cosim import catalogue
from cosim.durations import format_duration
from cosim.log.reader import Log
from cosim.plugins import component_types
from cosim.settings import SettingsFile

_MOST_NOTES = 8


def print_summary(log: Log) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    notes = [event for event in log.events if event.kind in ("note", "warning")]
    for event in notes[:_MOST_NOTES]:
        console.print(f"{event.kind.title()} ({event.source}): {event.message}", style="yellow")
    if unshown := len(log.events) - len(notes[:_MOST_NOTES]):
        console.print(f"Further events in the log: {unshown}")
    steps = len(log.time) - 1
    console.print(f"{log.name}: {format_duration(log.time[-1])} in {steps} steps, {log.seconds:.2f} s")
    if kpis := log.kpis():
        table = _table(("KPI", "Value", "Unit"), ((name.replace("_", " "), str(f), f.unit) for name, f in kpis.items()))
        table.columns[1].justify = "right"
        console.print(table)
    console.print(f"Log: {log.path}")


def print_catalogue() -> None:
    console = Console(markup=False, highlight=False)
    scenarios = {
        name: SettingsFile.load(path).data.get("description", "") for name, path in catalogue.scenarios().items()
    }
    console.print(_table(("Scenario", ""), scenarios.items()))
    console.print(_table(("Plant", ""), ((name, catalogue.manifest(name).description) for name in catalogue.folders())))
    console.print(f"Component types: {', '.join(component_types())}")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(*header, box=box.SIMPLE_HEAD)
    table.columns[0].no_wrap = True
    for row in rows:
        table.add_row(*map(Text, row))
    return table
