"""Q-learning with the MPC's optimal cost J as the value function."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pydantic

import cosim
from cosim_controllers.mpc.tunable import Decision, Tunable
from cosim_controllers.mpc.tuning import WEIGHTS
from cosim_controllers.support.arrays import Array

_LEAST_TRANSITIONS = 2


class Learning(cosim.Settings):
    method: Literal["least-squares", "gradient"] = "least-squares"
    parameters: list[str] | None = pydantic.Field(default=None, min_length=1)
    """By default all but the model's weights."""
    rate: pydantic.PositiveFloat | None = None
    """By default 1 for least squares, and the paper's 0.1 for the gradient."""
    discount: float = pydantic.Field(default=1.0, gt=0, le=1)
    violation_weight: pydantic.NonNegativeFloat = 300.0
    damping: pydantic.PositiveFloat = 0.03
    decay: pydantic.NonNegativeFloat = 0.0003
    """Both in units of the errors' variance, so that they suit any scale of cost."""
    max_step: pydantic.PositiveFloat = 1.0
    """The most that an entry moves in one update, in units of its parameter's scale."""


class QLearner:
    """Gathers transitions, and turns each batch into a step of the parameters."""

    def __init__(self, controller: Tunable, settings: Learning) -> None:
        self._controller, self._settings = controller, settings
        offered = controller.parameters
        self._names = settings.parameters or [name for name in offered if name != WEIGHTS]
        for name in (name for name in self._names if name not in offered):
            raise cosim.InputError(f"learning.parameters: there is no '{name}'. {cosim.suggest(name, offered)}")
        each = [offered[name] for name in self._names for _ in range(offered[name].size)]
        self._scale, self._lowest, self._highest = np.array([(p.scale, p.lowest, p.highest) for p in each]).T
        self.trust = 1.0
        """The share of each step that is taken."""
        self.clear()

    def clear(self) -> None:
        self.batch: dict[str, Any] = {"errors": [], "gradients": [], "pending": None}

    def stage_cost(self, decision: Decision) -> float:
        return decision.cost + self._settings.violation_weight * decision.violation

    def observe(self, decision: Decision) -> None:
        """Take the current step. One without a value is in no transition, neither as its start nor as its end."""
        batch = self.batch
        if decision.value is None:
            batch["pending"] = None
            return
        if batch["pending"] is not None:
            cost_less_value, gradient = batch["pending"]
            batch["errors"].append(cost_less_value + self._settings.discount * decision.value)
            batch["gradients"].append(gradient)
        gradient = self._flat(self._controller.value_gradient(self._names))
        batch["pending"] = (
            (self.stage_cost(decision) - decision.value, gradient) if np.isfinite(gradient).all() else None
        )

    def step(self) -> Array | None:
        """The change that the batch asks for, or None if it is too small."""
        settings, errors, gradients = self._settings, np.array(self.batch["errors"]), np.array(self.batch["gradients"])
        if len(errors) < _LEAST_TRANSITIONS:
            return None
        if settings.method == "gradient":
            change = (settings.rate or 0.1) * errors @ gradients / len(errors) / self._scale
        else:
            now = self._flat(self._controller.get_parameters()) / self._scale
            change = (settings.rate or 1.0) * least_squares_step(errors, gradients * self._scale, now, settings)
        change *= self.trust * settings.max_step / max(np.abs(change).max(), settings.max_step)
        return np.asarray(self._scale * change)

    def moved(self, values: Mapping[str, Array], change: Array) -> dict[str, Array]:
        """`values` after `change`, within their bounds. One that the user set beyond them may stay there."""
        flat = self._flat(values)
        flat = (flat + change).clip(np.minimum(self._lowest, flat), np.maximum(self._highest, flat))
        parts = np.split(flat, np.cumsum([values[name].size for name in self._names])[:-1])
        return {**values, **{n: part.reshape(values[n].shape) for n, part in zip(self._names, parts, strict=True)}}

    def _flat(self, values: Mapping[str, Array]) -> Array:
        return np.concatenate([values[name].ravel() for name in self._names])


def least_squares_step(errors: Array, gradients: Array, now: Array, settings: Learning) -> Array:
    """The damped Gauss-Newton step on the temporal-difference errors, all in scaled parameters.

    Without a discount the mean error is the mean stage cost, which no parameter can remove. So errors and gradients are
    centred, which learns that mean as a constant (the average-cost form). The step is zero where their covariance
    equals decay * variance of the errors * parameters.
    """
    count, spread = len(errors), max(float(errors.std()), np.finfo(float).eps)
    centred = (gradients - gradients.mean(axis=0)) / spread
    pull = centred.T @ (errors - errors.mean()) / spread / count - settings.decay * now
    # By the singular values, so that thousands of weights cost no more than the batch is long.
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    floor, along = settings.damping + settings.decay, directions @ pull
    return np.asarray(directions.T @ (along / (sizes**2 / count + floor)) + (pull - directions.T @ along) / floor)
