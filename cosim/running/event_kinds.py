"""Warning of a KPI that counts a kind of event which nothing writes, and so is always 0."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterator
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from cosim.log.reader import Log
from cosim.running.scenario import Scenario
from cosim.support.errors import suggest

_WRITTEN = re.compile(r"""event\(\s*(?:"master",\s*)?["']([\w -]+)["']""")


def warn_of_unknown_kinds(scenario: Scenario, log: Log) -> None:
    """Components do not declare their events. So a kind is known if it occurred, or stands in a component's source."""
    known = {event.kind for event in log.events}
    counted = {kind: name for name, kpi in scenario.kpis.items() if kpi.reduce == "count" for kind in kpi.of}
    unknown = counted.keys() - known
    for source in _sources(scenario) if unknown else ():
        unknown = {kind for kind in unknown if f'"{kind}"' not in source and f"'{kind}'" not in source}
        if not unknown:
            return
    for kind in sorted(unknown):
        known.update(*map(_WRITTEN.findall, _sources(scenario)))
        warnings.warn(
            f"{scenario.file.place(('kpis', counted[kind]))}: no event of the kind '{kind}' occurred, and no "
            f"component is known to write one. {suggest(kind, sorted(known))}",
            stacklevel=2,
        )


def _sources(scenario: Scenario) -> Iterator[str]:
    """Those of the scenario's classes, and then of all packages that offer components, as a base scenario may use."""
    for kind in dict.fromkeys(base for member in scenario.members for base in type(member.component).__mro__):
        in_notebook = kind.__module__ == "__main__"  # where only functions have a source
        for holder in vars(kind).values() if in_notebook else [inspect.getmodule(kind)]:
            with contextlib.suppress(OSError, TypeError):
                yield inspect.getsource(holder)  # type: ignore[arg-type]
    for package in sorted({point.module.partition(".")[0] for point in entry_points(group="cosim.components")}):
        spec = find_spec(package)
        for folder in (spec and spec.submodule_search_locations) or ():
            yield from (file.read_text(encoding="utf-8", errors="replace") for file in Path(folder).rglob("*.py"))
