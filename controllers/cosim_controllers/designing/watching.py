"""Stage 5: what the monitor watches, from the objective and the limits."""

import keyword
from typing import Any

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.designing.knobs import rounded
from cosim_controllers.designing.task import Task
from cosim_controllers.designing.trials import Trial
from cosim_controllers.designing.tuning import Tuning
from cosim_controllers.models.base import Model
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.mpc.tracking import Tracking

_MOST_OPERATING, _LONGEST_FORMULA = 8, 2000
_MATTERS = 0.03
"""A change of this share of a signal's spread in the data is the least that matters."""
_FORMS = {
    ca.OP_ADD: "({} + {})",
    ca.OP_SUB: "({} - {})",
    ca.OP_MUL: "({} * {})",
    ca.OP_DIV: "({} / {})",
    ca.OP_POW: "({} ** {})",
    ca.OP_CONSTPOW: "({} ** {})",
    ca.OP_NEG: "(-{})",
    ca.OP_SQ: "({} ** 2)",
    ca.OP_TWICE: "(2 * {})",
    ca.OP_INV: "(1 / {})",
    ca.OP_SQRT: "sqrt({})",
    ca.OP_EXP: "exp({})",
    ca.OP_LOG: "log({})",
    ca.OP_FABS: "abs({})",
    ca.OP_FMIN: "min({}, {})",
    ca.OP_FMAX: "max({}, {})",
}


def choose_features(task: Task, model: Model, tuning: Tuning) -> FeatureSet:
    """Stage 5. Each set point's error or else the cost, and each limit's violation, given the measured disturbances.

    The window follows from the MPC's horizon, and the supervisor's times from the window.
    """
    horizon, plan = {**tuning.settings, **task.given}["horizon"], _Plan(task)
    spreads = {name: scale.spread for name, scale in model.outputs.items() if name not in plan.unmeasured}

    def least(name: str, unit: str) -> float:
        return max(_MATTERS * spreads[name], task.noise[name]) * abs(cosim.conversion(task.units[name], unit)[0])

    if isinstance(task.objective, Tracking):
        for name, target in ((name, t) for name, t in task.objective.targets.items() if name in spreads):
            error = f"abs({plan.read(name, target.unit)} - {plan.read(target.set_point, target.unit)})"
            plan.judge(f"{name}_error", error, least(name, target.unit))
    elif not plan.unmeasured & task.objective.inputs.keys():
        trial = Trial(task, model)
        symbols = {symbol.element_hash(): name for name, symbol in trial.symbols.items()}
        names = {key: plan.read(name, task.objective.inputs[name]) for key, name in symbols.items()}
        size = trial.curvature({n: 3 * _MATTERS * s for n, s in spreads.items()}) if tuning.regulates else 0
        if cost := formula_of(trial.stage, names):
            plan.judge("stage_cost", cost, size or _MATTERS * abs(trial.usual_cost()) or 1e-9)

    for group, limit in task.limits.items():
        watched, parts = [name for name in limit.signals if name in spreads], []
        for value in (plan.read(name, limit.unit) for name in watched):
            parts += [] if limit.min is None else [f"max(0, {plan.read(limit.min, limit.unit)} - {value})"]
            parts += [] if limit.max is None else [f"max(0, {value} - {plan.read(limit.max, limit.unit)})"]
        if parts:
            plan.judge(f"{group}_violation", " + ".join(parts), max(least(name, limit.unit) for name in watched))
    if not plan.features:
        name = next(iter(spreads))
        plan.read(name, task.units[name])
        plan.features[f"{name}_variance"] = {"of": name, "statistic": "variance", "worse": "higher"}

    # A set point explains no error, since the MPC sees it coming. A price or a bound explains a cost.
    others = [] if tuning.regulates else [name for name in task.objective.inputs if name in task.rig.course]
    varying = [name for name in dict.fromkeys([*others, *task.disturbances]) if np.ptp(task.rig.course[name]) > 0]
    for name in varying[:_MOST_OPERATING]:
        plan.read(name, task.units[name])
        spread = task.rig.course[name].std() * abs(cosim.conversion(task.units[name], plan.signals[name])[0])
        plan.features[f"{name}_mean"] = {"of": name, "resolution": rounded(_MATTERS * spread)}
    window = int(np.clip(horizon * (2 if tuning.regulates else 1), 24, 144))
    return FeatureSet(window=window, signals=plan.signals, quantities=plan.quantities, features=plan.features)


class _Plan:
    def __init__(self, task: Task) -> None:
        self._units, self.unmeasured = task.units, set(task.unmeasured)
        self.signals: dict[str, str] = {}
        self.quantities: dict[str, str] = {}
        self.features: dict[str, Any] = {}

    def read(self, value: str | float, unit: str | None) -> str:
        """A signal or a number, in a formula. A signal is read in one unit, though formulas may want it in several."""
        if not isinstance(value, str):
            return _number(value)
        own = self.signals.setdefault(value, unit or self._units[value] or "1")
        factor, offset = cosim.conversion(own, unit)
        text = value if value.isascii() and value.isidentifier() and not keyword.iskeyword(value) else repr(value)
        return text if (factor, offset) == (1, 0) else f"({text} * {_number(factor)} + {_number(offset)})"

    def judge(self, name: str, formula: str, resolution: float) -> None:
        self.quantities[name] = formula
        self.features[name] = {"of": name, "worse": "higher", "resolution": rounded(resolution)}


def formula_of(value: ca.SX, names: dict[int, str]) -> str | None:
    """An expression as the monitor reads it, with each symbol named by its hash. None if the monitor could not."""
    if value.is_constant():
        return _number(float(value))
    if value.is_symbolic():
        return names[value.element_hash()]
    parts = [formula_of(value.dep(index), names) for index in range(value.n_dep())] if value.op() in _FORMS else [None]
    text = None if None in parts else _FORMS[value.op()].format(*parts)
    return text if text and len(text) <= _LONGEST_FORMULA else None


def _number(value: float) -> str:
    return f"{value:.12g}" if value >= 0 else f"({value:.12g})"
