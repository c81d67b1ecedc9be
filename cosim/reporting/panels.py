"""Which signals share a chart."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cosim.log.layout import SignalInfo
from cosim.log.reader import Log

SIGNALS_A_CHART = 8
COMPANIONS = (".measured", ".commanded")
"""What noise and faults make of a signal is drawn with it."""
LIMITS = "Limits"
_GROUPS = {"input": "Inputs", "output": "Outputs", "disturbance": "Disturbances", "diagnostic": "Diagnostics"}
_MOST_LONE_SIGNALS = 60


@dataclass(frozen=True)
class Panel:
    group: str
    title: str
    signals: list[str]
    unit: str | None
    limit: str | None = None
    is_text: bool = False


def panels(logs: Sequence[Log], charted: bool = True) -> list[Panel]:
    """A panel for each limit, then the other signals by role and unit. `charted` leaves out components' own charts."""
    limits = {name: limit for log in reversed(logs) for name, limit in log.limits.items()}
    result = [
        Panel(LIMITS, words(name), chosen, limit.unit, name)
        for name, limit in limits.items()
        for chosen in _chartfuls(limit.signals)
    ]
    drawn = {signal for limit in limits.values() for signal in (*limit.signals, *limit.bound_signals)}
    if charted:
        drawn |= {name for log in logs for chart in log.charts for name in (chart.x, chart.y, chart.limit) if name}
    signals = {name: info for log in reversed(logs) for name, info in log.signals.items()}
    drawn |= {name + suffix for name in signals for suffix in COMPANIONS}
    if charted:  # a component's chart shows the signal alone
        drawn -= {chart.y + suffix for log in logs for chart in log.charts for suffix in COMPANIONS}
    return result + _by_role({name: info for name, info in signals.items() if name not in drawn})


def _by_role(signals: Mapping[str, SignalInfo]) -> list[Panel]:
    # Signals without a unit need not share a scale, so each has its own chart while there is room.
    lone = {name for name, info in signals.items() if info.unit in (None, "1")}
    lone = set() if len(lone) > _MOST_LONE_SIGNALS else lone
    groups = defaultdict(list)
    for name, info in signals.items():
        groups[info.role, info.unit, name if name in lone or info.shape or info.dtype is str else None].append(name)
    result = []
    for (role, unit, _), names in sorted(groups.items(), key=lambda group: list(_GROUPS).index(group[0][0])):
        for chosen in _chartfuls(names):
            title = _title(chosen, [signals[name].description for name in chosen])
            result.append(Panel(_GROUPS[role], title, chosen, unit, is_text=signals[chosen[0]].dtype is str))
    return result


def _chartfuls(names: list[str]) -> list[list[str]]:
    return [names[first : first + SIGNALS_A_CHART] for first in range(0, len(names), SIGNALS_A_CHART)]


def words(name: str) -> str:
    return name[:1].upper() + name[1:].replace("_", " ")


def _title(names: list[str], descriptions: list[str]) -> str:
    """The words that all descriptions begin with, or else the names."""
    shared = []
    for column in zip(*(description.split() for description in descriptions), strict=False):
        if len(set(column)) > 1:
            break
        shared.append(column[0])
    if len(shared) >= (1 if len(set(descriptions)) == 1 else 2):
        return " ".join(shared)
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} to {names[-1]}"
