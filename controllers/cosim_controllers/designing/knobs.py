"""The MPC's settings as a few knobs, each a factor on a first guess that follows from the plant and the objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq

from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.trials import Trial, step_responses

Position = Mapping[str, float]
"""Each knob's factor. A knob `back_off_LIMIT` has the margin itself."""

STRIDES = {"horizon": 1.6, "blocks": 1.6, "move_weights": 6.0, "penalty": 6.0, "noise": 2.2}
"""The factor by which the search first turns each knob."""

_LONGEST_HORIZON, _MOST_BLOCKS, _MOST_WHOLE_BLOCKS = 300, 24, 16
_MOST_PENALTY = 6.0
"""A factor. More keeps a limit no better than a margin does, and slows the solver many times over."""
_MOST_PACE = 5.0
"""A plant without noise would reward an estimator that no real sensor allows."""


class Knobs:
    def __init__(self, trial: Trial, probe: Probe) -> None:
        self._task, self._model = task, model = trial.task, trial.model
        self._is_whole = any(control.is_whole for control in task.controls.values())
        self._shortest = probe.delay + 4
        self._horizon = int(task.given.get("horizon") or self._first_horizon(trial, probe))
        self._blocks = 12 if trial.regulates or self._is_whole else 24

        spans = {name: control.span for name, control in task.controls.items()}
        soon = probe.delay + max((self._horizon - probe.delay) // 6, 1)
        effects = step_responses(model, {name: span / 10 for name, span in spans.items()}, soon)[-1].T
        usual = abs(trial.usual_cost())
        self._weights = {}
        for (name, span), effect in zip(spans.items(), effects, strict=True):
            bend = trial.curvature(dict(zip(model.outputs, effect * span, strict=True))) if trial.regulates else 0
            self._weights[name] = (bend if bend > 0 else usual or 1) / span**2

        limited = [s.spread for name, s in model.outputs.items() if np.isfinite(task.envelope(name)).any()]
        stake = 10 * trial.curvature({n: s.spread for n, s in model.outputs.items()}) if trial.regulates else usual / 3
        self._penalty = (stake or 1) * self._horizon / min(limited, default=1)
        idle = {
            **{knob: knob in task.given for knob in ("horizon", "blocks")},
            "penalty": "penalty" in task.given or not (limited or task.objective.constraints(trial.symbols)),
            "move_weights": spans.keys() <= task.given.get("move_weights", {}).keys(),
            "noise": "disturbance" in task.given.get("noise", {}) or task.given.get("offset_free") is False,
        }
        self.free = [knob for knob in STRIDES if not idle[knob]]
        """The knobs that the user has left, and that have an effect."""

    def _first_horizon(self, trial: Trial, probe: Probe) -> int:
        if not trial.regulates:  # it must see the next change of a price or a limit
            return min(max(96, 2 * probe.delay), max(trial.steps // 2, self._shortest))
        if self._is_whole:
            return probe.delay + max(12, 4 * max(control.least_hold for control in self._task.controls.values()))
        ringing = (probe.settling - probe.delay) / 2
        span = {
            "settles": max(2 * probe.lag, ringing),
            "integrates": 20 + 3 * probe.lag,
            "is unstable": 2.5 * probe.lag,
        }
        return probe.delay + round(min(max(span[probe.behaviour], 10), 60))

    def settings(self, position: Position) -> dict[str, Any]:
        """The keys of the controller's table, without those that the user has set."""
        task, given = self._task, self._task.given
        factors = dict.fromkeys(STRIDES, 1.0) | dict(position)
        shortest, longest = max(self._shortest, given.get("blocks", 1)), max(_LONGEST_HORIZON, 2 * self._shortest)
        horizon = given.get("horizon") or min(max(round(self._horizon * factors["horizon"]), shortest), longest)
        most = min(horizon, _MOST_WHOLE_BLOCKS if self._is_whole else _MOST_BLOCKS)
        blocks = given.get("blocks") or min(max(round(self._blocks * factors["blocks"]), 2), most)
        found: dict[str, Any] = {
            "offset_free": True,
            "horizon": horizon,
            "blocks": blocks,
            "block_growth": _growth(horizon, blocks),
            "penalty": rounded(self._penalty * min(factors["penalty"], _MOST_PENALTY)),
            "step_outputs": [n for n in task.step_outputs if n in self._model.outputs and not n.endswith(".mean")],
        }
        tables = {
            "move_weights": {name: rounded(weight * factors["move_weights"]) for name, weight in self._weights.items()},
            "noise": {"disturbance": rounded(np.clip(factors["noise"], 1 / _MOST_PACE, _MOST_PACE))},
            "parameters": {knob: rounded(value) for knob, value in position.items() if knob not in STRIDES and value},
        }
        chosen = {key: value for key, value in found.items() if key not in given and value != []}
        for key, table in tables.items():
            if own := {name: value for name, value in table.items() if name not in given.get(key, {})}:
                chosen[key] = own
        # An unmeasured disturbance is not in the model, where the MPC would look for it.
        if not self._model.outputs.keys() >= set(task.unmeasured):
            chosen["unmeasured"] = [name for name in task.unmeasured if name in self._model.outputs]
        return chosen


def rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")


def _growth(horizon: int, blocks: int) -> float:
    """That makes the first block one step long."""
    if not 1 < blocks < horizon:
        return 1.0
    return round(float(brentq(lambda growth: (growth ** np.arange(blocks)).sum() - horizon, 1, horizon)), 3)
