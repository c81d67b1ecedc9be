"""What a run's supervisors saw and did, in a few lines, and what that gained."""

import itertools
from typing import NamedTuple

from cosim.log.kpis import Figure, Kpi
from cosim.log.layout import Event
from cosim.log.reader import Log
from cosim.support.durations import seconds

_SEEN = ("alarm", "sensor_failed")
_REMEDIES = ("input_corrected", "model_replaced", "tuning_update", "sensor_failed")
_ENDS = ("let_go", "sensor_restored")
_UNTOLD = ("note", "tuning_started", "tuning_rolled_back")
_MOST_LINES = 10
_DAY = 86400


class Line(NamedTuple):
    event: Event
    times: int
    """How many events of its kind came in a row. It is the last of them."""


class Period(NamedTuple):
    name: str
    start: float
    end: float
    figures: list[Figure]


class Story(NamedTuple):
    warnings: list[Event]
    lines: list[Line]
    left_out: int
    kpis: list[str]
    periods: list[Period]


def story_of(log: Log) -> Story | None:
    """None for a run without supervisors, or without rows."""
    supervisors = {name for name, facts in log.components.items() if facts.get("kind") == "Supervisor"}
    if not supervisors or len(log.time) < 2:
        return None
    watchers = {log.signals[chart.y].writer for chart in log.charts}  # what a monitor sees is in its chart
    warnings = [event for event in log.events if event.source in supervisors and event.kind == "warning"]
    events = [e for e in log.events if e.source in supervisors - watchers and e.kind not in (*_UNTOLD, "warning")]
    if not warnings and not supervisors - watchers:
        return None
    lines = []
    for (kind, _), group in itertools.groupby(events, key=lambda event: (event.kind, event.source)):
        alike = list(group)
        lines += [Line(event, 1) for event in alike] if kind in (*_SEEN, *_ENDS) else [Line(alike[-1], len(alike))]
    left_out = max(len(lines) - _MOST_LINES, 0)
    del lines[_MOST_LINES // 2 : _MOST_LINES // 2 + left_out]
    return Story(warnings[:3], lines, left_out, *_gain(log, events))


def _gain(log: Log, events: list[Event]) -> tuple[list[str], list[Period]]:
    """The KPIs that add up over time, as rates: before the trouble, from then to the last remedy, and after."""
    seen = next((event.time for event in events if event.kind in _SEEN), None)
    if seen is None:
        return [], []
    first, last = float(log.time[0]), float(log.time[-1])
    mended = max([seen, *(event.time for event in events if event.kind in _REMEDIES)])
    length, per = (_DAY, "a day") if last - first >= 2 * _DAY else (3600, "an hour")
    kpis = {
        name: kpi
        for name, kpi in log.scenario["kpis"].items()
        if kpi["reduce"] in ("sum", "mean", "integral", "violation")
    }

    def rate(settings: dict[str, object], start: float, end: float) -> Figure:
        kpi = Kpi.model_validate(settings).model_copy(update={"since": start, "until": end})
        value, unit = kpi.evaluate(log)
        return Figure(value, unit) if kpi.reduce == "mean" else Figure(value * length / (end - start), f"{unit} {per}")

    faults = [float(seconds(fault.get("at", 0))) for fault in log.scenario.get("faults", {}).values()]
    fault = max((time for time in faults if first < time <= seen), default=None)
    began, trouble = (seen, "alarm") if fault is None else (fault, "fault")
    spans = {
        f"Before the {trouble}": (first, began),
        f"From the {trouble} to the last remedy": (began, mended),
        "After that": (mended, last),
    }
    periods = [
        Period(name, start, end, [rate(kpi, start, end) for kpi in kpis.values()])
        for name, (start, end) in spans.items()
        if end - start >= log.step
    ]
    return [name.replace("_", " ") for name in kpis], periods if kpis else []
