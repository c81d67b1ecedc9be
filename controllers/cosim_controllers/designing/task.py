"""What a scenario asks of a design: the controls, the signals that matter, and their limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_controllers.designing.rig import Rig
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.support.arrays import Array


class Control(NamedTuple):
    """In the unit of its first limit."""

    port: cosim.Port
    lowest: Array
    highest: Array
    """At each step of the scenario."""
    rate: float
    """The most that it may change in a step."""
    rest: float
    """The plant's start value, if that is within the limits, and else their middle."""
    is_whole: bool
    least_hold: int

    @property
    def span(self) -> float:
        return float(self.highest.max() - self.lowest.min())


@dataclass(frozen=True)
class Task:
    """A scenario with an `mpc` that has no model yet. Make one with `read_task`."""

    scenario: Path
    controller: str
    given: Mapping[str, Any]
    """The controller's table, as the user wrote it."""
    objective: Objective
    start: float
    steps: int
    controls: Mapping[str, Control]
    disturbances: list[str]
    """The measured signals that move the plant."""
    outputs: list[str]
    """What the objective and the limits read of the plant."""
    step_outputs: list[str]
    units: Mapping[str, str | None]
    first: Mapping[str, float]
    """The outputs at the start."""
    noise: Mapping[str, float]
    limits: Mapping[str, cosim.Limit]
    passing: Mapping[str, list[str]]
    """The disturbances whose course comes only once, or ends, with their signals."""
    rig: Rig
    held: Rig | None
    """The plant under another loop, which writes `held_name(control)`."""
    digest: str
    """Of all that the design depends on."""

    @property
    def step(self) -> float:
        return self.rig.step

    @property
    def unmeasured(self) -> list[str]:
        return list(self.given.get("unmeasured", ()))

    def envelope(self, name: str) -> tuple[float, float]:
        """The widest that a signal's limits ever are."""
        lowest, highest = bounds_of(name, self.units[name], self.limits, self.rig.course, self.units)
        return float(lowest.min()), float(highest.max())

    def duration(self, steps: float) -> str:
        """Exact, as a scenario takes it."""
        time = round(steps) * cosim.seconds(self.step)
        return text if cosim.seconds(text := cosim.format_duration(time)) == time else f"{time} s"

    def time_at(self, steps: float) -> str:
        return self.duration(self.start / self.step + steps)

    def about(self, steps: float) -> str:
        """A duration for a person to read."""
        time, units = steps * self.step, (("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3))
        unit, size = next(((unit, size) for unit, size in units if time >= 2 * size), ("s", 1))
        return f"{time / size:.3g} {unit}"


def held_name(control: str) -> str:
    return f"{control}.held"


def bounds_of(
    name: str,
    unit: str | None,
    limits: Mapping[str, cosim.Limit],
    course: Mapping[str, Array],
    units: Mapping[str, str | None],
) -> tuple[Array, Array]:
    def values(bound: float | str | None, none: float) -> Array:
        if not isinstance(bound, str) or bound not in course:
            return np.array([bound if isinstance(bound, float) else none])
        factor, offset = cosim.conversion(units[bound], unit)
        return course[bound] * factor + offset

    lowest, highest = np.array([-np.inf]), np.array([np.inf])
    for limit in (limit.to(unit) for limit in limits.values() if name in limit.signals):
        lowest, highest = np.maximum(lowest, values(limit.min, -np.inf)), np.minimum(highest, values(limit.max, np.inf))
    return lowest, highest
