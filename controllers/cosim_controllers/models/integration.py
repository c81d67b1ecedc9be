"""One step of a differential equation as a CasADi expression, with a fixed number of substeps."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.support.arrays import Array

_ACCURACY = 1e-3
"""As a share of what the step changes."""
_MOST_SUBSTEPS = 32


def integrator(
    derivative: Callable[[Any, Any], Any],
    start: Sequence[float] | Array,
    means: Array,
    spreads: Array,
    step: float,
    substeps: int | None,
) -> ca.Function:
    """(x, v) -> x a step later, by the classic Runge-Kutta method, or a linearly implicit one if it is stiff."""
    x, v = ca.SX.sym("x", len(start)), ca.SX.sym("v", len(means))
    slope = derivative(x, v)
    slope = ca.SX(ca.vertcat(*slope) if isinstance(slope, list | tuple) else slope)
    if slope.shape != x.shape:
        raise cosim.InputError(f"the model's derivative must give a column of {len(start)} values, not {slope.shape}.")
    f = ca.Function("derivative", [x, v], [slope])
    jacobian = ca.Function("jacobian", [x, v], [ca.jacobian(slope, x)])(start, means).full()
    if not np.isfinite(jacobian).all():
        raise cosim.InputError("the model's derivatives are not finite at its start values. Choose other start values.")
    # Runge-Kutta is stable up to 2.8 time constants. The margin is for faster ones at other states.
    least = max(math.ceil(step * np.abs(np.linalg.eigvals(jacobian)).max(initial=0) / 1.5), 1)
    is_stiff = least > (substeps or _MOST_SUBSTEPS)

    def with_substeps(count: int) -> ca.Function:
        h = step / count
        one = _rosenbrock(f, x, v, h, jacobian) if is_stiff else _runge_kutta(f, x, v, h)
        return ca.Function("substep", [x, v], [one]).mapaccum(count)

    count = substeps or (4 if is_stiff else least)
    while not substeps and count < _MOST_SUBSTEPS:
        rough, fine = (with_substeps(n)(start, means + spreads).full()[:, -1] for n in (count, 2 * count))
        if np.linalg.norm(rough - fine) <= _ACCURACY * np.linalg.norm(fine - start):
            break
        count *= 2
    return ca.Function("integrator", [x, v], [with_substeps(count)(x, ca.repmat(v, 1, count))[:, -1]])


def _runge_kutta(f: ca.Function, x: ca.SX, v: ca.SX, h: float) -> ca.SX:
    k1 = f(x, v)
    k2 = f(x + h / 2 * k1, v)
    k3 = f(x + h / 2 * k2, v)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, v))


def _rosenbrock(f: ca.Function, x: ca.SX, v: ca.SX, h: float, jacobian: Array) -> ca.SX:
    """ROS2 is of second order with any matrix, so the Jacobian at the start serves all states."""
    inverse = ca.sparsify(ca.DM(np.linalg.inv(np.eye(len(jacobian)) - (1 + math.sqrt(0.5)) * h * jacobian)))
    k1 = inverse @ f(x, v)
    return x + h * (1.5 * k1 + 0.5 * inverse @ (f(x + h * k1, v) - 2 * k1))
