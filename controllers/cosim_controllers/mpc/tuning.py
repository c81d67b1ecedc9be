"""The terms that a supervisor may tune. At zero they have no effect.

With v the outputs and the controls, each scaled as in the model's training, and then the objective's extra signals:
a step costs linear . v + v . quadratic . v more, the horizon's end terminal_weight * sum((v - terminal_target)^2) over
the objective's terminal signals, and each limit on outputs is tighter by its back-off, in the outputs' own unit.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.support.arrays import Array

WEIGHTS = "weights"
"""The parameter that is added to the model's own weights."""
OF_STAGE = ("linear", "quadratic")
"""While these are zero, so is `stage_cost`."""


class Parameter(NamedTuple):
    shape: tuple[int, ...]
    scale: float
    """A change that one would notice in the closed loop. Learning measures its steps in these."""
    lowest: float
    highest: float

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _parameter(shape: tuple[int, ...], scale: float, signed: bool = True) -> Parameter:
    return Parameter(shape, scale, -5 * scale if signed else 0.0, 5 * scale)


def parameters_of(width: int, cost_scale: float, spreads: Mapping[str, float], weights: int) -> dict[str, Parameter]:
    """For a v of `width` entries, and limits whose signals have these `spreads`."""
    return {
        "linear": _parameter((width,), 0.02 * cost_scale),
        "quadratic": _parameter((width, width), 0.02 * cost_scale / width),
        "terminal_weight": _parameter((), cost_scale, signed=False),
        "terminal_target": _parameter((), 0.2),
        **{f"back_off_{name}": _parameter((), 0.2 * spread, signed=False) for name, spread in spreads.items()},
        WEIGHTS: _parameter((weights,), 0.01),
    }


def symbols_of(parameters: Mapping[str, Parameter]) -> dict[str, ca.SX]:
    return {name: ca.SX.sym(name, *parameter.shape) for name, parameter in parameters.items() if name != WEIGHTS}


def stage_cost(theta: Mapping[str, ca.SX], v: ca.SX) -> ca.SX:
    return ca.dot(theta["linear"] + theta["quadratic"] @ v, v)


def terminal_cost(theta: Mapping[str, ca.SX], v: Sequence[ca.SX]) -> ca.SX:
    return theta["terminal_weight"] * sum((entry - theta["terminal_target"]) ** 2 for entry in v)


def checked(parameters: Mapping[str, Parameter], values: Mapping[str, object]) -> dict[str, Array]:
    """A value for every parameter: the one given, or zero."""
    result = {name: np.zeros(parameter.shape) for name, parameter in parameters.items()}
    for name, value in values.items():
        if name not in parameters:
            raise cosim.InputError(f"the MPC has no parameter '{name}'. {cosim.suggest(name, parameters)}")
        result[name] = np.array(value, dtype=float)
        if result[name].shape != parameters[name].shape or not np.isfinite(result[name]).all():
            raise cosim.InputError(f"the parameter '{name}' must be finite and of shape {parameters[name].shape}.")
    return result
