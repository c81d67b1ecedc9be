"""What a log says of its run before the first row."""

import json
import platform
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version

import numpy as np

from cosim.components.base import Chart
from cosim.log.contents import Header, storable
from cosim.log.layout import FORMAT_VERSION
from cosim.master.members import STAGES, Member
from cosim.master.wiring import Wiring
from cosim.running.scenario import Scenario

_PACKAGES = ("fmu-cosim", "fmpy", "casadi", "daqp", "numpy", "h5py", "rumoca")


def header_of(scenario: Scenario, wiring: Wiring) -> Header:
    attributes = {
        "format_version": FORMAT_VERSION,
        "name": storable(scenario.name),
        "scenario": json.dumps(scenario.resolved),
        "files": json.dumps(scenario.file_hashes()),
        "seed": scenario.seed,
        "step": float(scenario.step),
        "versions": _versions(),
        "started": datetime.now(UTC).isoformat(timespec="microseconds"),
        "status": "running",
        "error": "",
    }
    components = {
        member.name: {
            **{storable(key): _fact(value) for key, value in member.component.metadata().items()},
            "reads": json.dumps([link.origin.name for link in wiring.links[member.name] if link.origin.writer]),
            "charts": json.dumps([_chart(member, chart) for chart in member.component.charts()]),
            "kind": STAGES[member.stage].__name__,
        }
        for member in wiring.order
    }
    return Header(attributes, list(wiring.signals.values()), components, scenario.steps + 1, wiring.lags)


def _fact(value: object) -> object:
    return value if isinstance(value, int | float | np.number) else storable(value)


@cache
def _versions() -> str:
    return json.dumps({"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}})


def _chart(member: Member, chart: Chart) -> dict[str, object]:
    """With signals in place of the component's ports."""
    ports = {"x": chart.x, "y": chart.y, "limit": chart.limit}
    return asdict(chart) | {key: member.signal_name(port) for key, port in ports.items() if port}
