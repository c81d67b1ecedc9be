"""The closed-loop run that controllers are compared on, and one score for it."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.designing.rig import HEALTHY
from cosim_controllers.designing.task import Task
from cosim_controllers.models.base import Model
from cosim_controllers.mpc.formulas import column, scalar
from cosim_controllers.support.arrays import Array

_MOST_STEPS = 2000
_LOAD_AT = 0.7
_VIOLATION_PRICE, _EFFORT_PRICE = 30.0, 0.001
_CALM = 0.003
"""A mean move of this share of a control's range is no burden."""
# For an objective that holds set points, and for an economic one, of which a controller can change far less.
_LOST_PERCENT = {True: 10, False: 3}
_TRAVEL_PRICE = {True: 0.08, False: 0.002}


class Load(NamedTuple):
    at: str
    percent: int


class Outcome(cosim.Settings):
    cost: float
    """The mean over the steps: of the stage cost, or under a regulating objective of its root, which is an error."""
    size: float
    """The mean of its absolute value."""
    violation: float
    """The mean distance beyond the limits, in each output's spread."""
    travel: float
    """The controls' mean change in a step, as a share of their ranges."""
    failures: float
    """The share of the steps in which a solver failed."""
    iterations: float
    """Of the MPC's solver, in a mean step."""
    depths: dict[str, float]
    """For each limit on outputs, how far beyond it the loop commonly is when it breaks it, in the model's unit."""


class Trial:
    """The scenario without its faults. Late in it, each control loses a little of its effect, unmeasured."""

    def __init__(self, task: Task, model: Model) -> None:
        self.task, self.model, self.steps = task, model, min(task.steps, _MOST_STEPS)
        self.symbols = {name: ca.SX.sym("signal") for name in task.objective.inputs}
        self.stage = scalar("stage", task.objective.stage(self.symbols, task.step))
        constraints = [scalar(name, value) for name, value in task.objective.constraints(self.symbols).items()]
        self._terms = ca.Function("terms", [column(list(self.symbols.values()))], [column([self.stage, *constraints])])

    def usual_cost(self, changes: Mapping[str, float] | None = None) -> float:
        """Of a step with each signal at its mean, plus these changes in the model's units."""
        task, scales, values = self.task, {**self.model.inputs, **self.model.outputs}, []
        for name, unit in task.objective.inputs.items():
            factor, offset = cosim.conversion(task.units[name], unit)
            mean = scales[name].mean if name in scales else np.mean(task.rig.course.get(name, task.first.get(name, 0)))
            values.append((mean + (changes or {}).get(name, 0)) * factor + offset)
        return float(self._terms(values)[0])

    def curvature(self, changes: Mapping[str, float]) -> float:
        """What these changes cost where the objective is least."""
        both = self.usual_cost(changes) + self.usual_cost({name: -change for name, change in changes.items()})
        return both / 2 - self.usual_cost()

    @functools.cached_property
    def regulates(self) -> bool:
        """Whether the objective holds an output at a value, and so costs nothing at best."""
        bends = (self.curvature({name: 3 * scale.spread}) for name, scale in self.model.outputs.items())
        return self.usual_cost() >= 0 and any(bend > 0.2 * self.usual_cost() + 1e-300 for bend in bends)

    @property
    def load(self) -> Load | None:
        """None if the plant takes only whole numbers, which cannot lose a little."""
        if all(control.port.dtype is not float for control in self.task.controls.values()):
            return None
        return Load(self.task.time_at(_LOAD_AT * self.steps), _LOST_PERCENT[self.regulates])

    def scenario(self, components: Mapping[str, Any]) -> dict[str, Any]:
        task, loads = self.task, {}
        for name, control in task.controls.items():
            if (load := self.load) and control.port.dtype is float:
                # Towards the lower limit, so that the plant gets no value that it would refuse.
                change = {"gain": 1 - load.percent / 100, "offset": load.percent / 100 * float(control.lowest.min())}
                loads[f"load on {name}"] = {"signal": name, "at": load.at, **change}
        return {
            "extends": str(task.scenario),
            "duration": task.duration(self.steps),
            "components": dict(components),
            "faults": {**HEALTHY["faults"], **loads},
        }

    def terms(self, log: cosim.Log) -> Array:
        """(term, step): the stage cost, and then the objective's constraints."""
        rows = np.array([log.per_step(name, unit) for name, unit in self.task.objective.inputs.items()])
        return np.asarray(self._terms.map(len(log.time) - 1)(rows).full())

    def outcome(self, log: cosim.Log) -> Outcome | None:
        """None for a run that did not last."""
        if log.status != "completed" or not np.isfinite(terms := self.terms(log)).all():
            return None
        costs = np.sqrt(terms[0].clip(0)) if self.regulates else terms[0]
        violation, depths = sum(row.clip(0).mean() / (np.abs(row).mean() or 1) for row in terms[1:]), dict[str, float]()
        for group, limit in log.limits.items():
            for name in (name for name in limit.signals if name in self.model.outputs):
                (lowest, highest), values = log.bounds(limit), log.read(name, limit.unit)
                scale = self.model.outputs[name]
                excess = np.maximum(lowest - values, values - highest).clip(0)
                excess *= abs(cosim.conversion(limit.unit, scale.unit)[0])
                violation += excess.mean() / scale.spread
                if excess.any():
                    depths[group] = max(depths.get(group, 0), float(np.quantile(excess[excess > 0], 0.75)))
        travel = np.mean([np.abs(np.diff(commanded(log, n))).mean() / c.span for n, c in self.task.controls.items()])
        failures = len({event.time for event in log.events if event.kind == "solver_failed"}) / len(log.time)
        sizes = {"cost": costs.mean(), "size": np.abs(costs).mean(), "violation": violation, "travel": travel}
        counted = f"{self.task.controller}.iterations"
        sizes["iterations"] = log[counted].mean() if counted in log.signals else 0
        return Outcome(**{key: float(value) for key, value in sizes.items()}, failures=failures, depths=depths)

    def score(self, outcome: Outcome, reference: Outcome, rival: Outcome | None) -> float:
        """Lower is better, and 0.01 is worth 1 % of the cost."""
        size, regulates = reference.size or 1.0, self.regulates
        cost = math.log(outcome.cost / size + 1e-9) if regulates else outcome.cost / size
        calm = _TRAVEL_PRICE[regulates] * math.log(outcome.travel + _CALM)
        if rival:  # an MPC must not win by working the actuators harder than a PID does
            calm += 0.5 * math.log(max(outcome.travel / max(0.95 * rival.travel, _CALM), 1))
        solver = _EFFORT_PRICE * math.log1p(outcome.iterations) + outcome.failures
        return cost + _VIOLATION_PRICE * outcome.violation + calm + solver


def commanded(log: cosim.Log, control: str) -> Array:
    return log.read(f"{control}.commanded" if f"{control}.commanded" in log.signals else control)


def step_responses(model: Model, controls: Mapping[str, float], steps: int) -> Array:
    """(step, output, control): the model's answer to these changes, for each unit of them."""
    lead = 200 if model.provenance.get("kind") == "gru" else 0  # a GRU does not start at rest
    usual = np.tile([scale.mean for scale in model.inputs.values()], (lead + steps + 1, 1))
    at_rest, responses = model.predict(usual), []
    for name, change in controls.items():
        moved = usual.copy()
        moved[lead:, list(model.inputs).index(name)] += change
        responses.append((model.predict(moved) - at_rest)[lead:] / change)
    return np.stack(responses, axis=-1)
