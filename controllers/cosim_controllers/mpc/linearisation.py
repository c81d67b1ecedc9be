"""The problem's values and derivatives at given moves, from one compiled pass over the horizon."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from cosim_controllers.compiled import Compiled
from cosim_controllers.gru import Array
from cosim_controllers.mpc.problem import Problem, Situation


class Linearisation(NamedTuple):
    cost: float
    """Without the slacks."""
    gradient: Array
    hessian: Array
    """Gauss-Newton: it has the curvature of the costs, but not that of the model."""
    excess: Array
    """(step, row); positive where a limit is broken."""
    jacobian: Array
    """Of `excess`, flattened."""


class Lineariser:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        (x, moves, forecast, theta), weights = problem.symbols(), ca.MX.sym("w", problem.equations.size)
        points, tangents = _rollout(problem, x, moves, forecast, weights)

        def along(function: ca.Function, order: int, steps: slice) -> list[ca.MX]:
            """A call for each step: a map would copy `theta` for each."""
            call = _with_derivatives(function, order)
            rows = list(zip(points, ca.horzsplit(forecast), strict=True))[steps]
            return [ca.horzcat(*results) for results in zip(*(call(*row, theta) for row in rows), strict=True)]

        stages, terminal = along(problem.stage, 2, slice(-1)), along(problem.terminal, 2, slice(-1, None))
        costs, gradients, hessians = (ca.horzcat(*pair) for pair in zip(stages, terminal, strict=True))
        results = [ca.sum2(costs), gradients, hessians, *along(problem.excess, 1, slice(1, None)), tangents]
        self._compiled = Compiled("linearise", [x, moves, forecast, theta, weights], results)

    def __call__(self, situation: Situation, moves: Array) -> Linearisation:
        state, given_moves, forecast, theta, weights = self._compiled.inputs
        theta[:], weights[:] = self._problem.theta, self._problem.weights
        state[:], given_moves[:], forecast[:] = situation.state, moves, situation.forecast
        cost, gradients, hessians, excess, slopes, tangents = self._compiled()
        # The chain rule, from each step's point to the moves. BLAS does these products faster than generated code.
        steps, width = gradients.shape
        tangents = tangents.reshape(steps, moves.size, width).transpose(0, 2, 1)
        stacked = tangents.reshape(-1, moves.size)
        curved = hessians.reshape(steps, width, width) @ tangents
        jacobian = slopes.reshape(steps - 1, excess.shape[1], width) @ tangents[1:]
        return Linearisation(
            cost.item(),
            gradients.ravel() @ stacked,
            stacked.T @ curved.reshape(stacked.shape),
            excess.copy(),
            jacobian.reshape(-1, moves.size),
        )


def _rollout(problem: Problem, x: ca.MX, moves: ca.MX, forecast: ca.MX, weights: ca.MX) -> tuple[list[ca.MX], ca.MX]:
    """The point of each step, and its Jacobian by the moves. The step is compiled once and called for each."""
    equations, (controls, _), size = problem.equations, moves.shape, moves.numel()
    dx, du = ca.MX.sym("dx", equations.states, size), ca.MX.sym("du", controls, size)
    u, row = ca.MX.sym("u", controls), ca.MX.sym("row", forecast.size1())
    y, dy = equations.output(x, weights, dx)
    dv = problem.model_inputs(du, ca.MX(row.size1(), size))
    following = equations.advance(x, problem.model_inputs(u, row), weights, (dx, dv))
    step = ca.Function("step", [x, dx, u, du, row, weights], [*following, ca.vertcat(y, u), ca.vertcat(dy, du)])

    state, tangent = x, ca.MX(np.zeros(dx.shape))
    picks = [ca.MX(np.eye(controls, size, block * controls)) for block in range(problem.blocks)]
    points, tangents = [], []
    for block, values in zip(problem.block_of_step.tolist(), ca.horzsplit(forecast), strict=True):
        state, tangent, point, slope = step(state, tangent, moves[:, block], picks[block], values, weights)
        points.append(point)
        tangents.append(slope)
    return points, ca.horzcat(*tangents)


def _with_derivatives(function: ca.Function, order: int) -> ca.Function:
    arguments = function.sx_in()
    results = [function(*arguments)]
    for _ in range(order):
        results.append(ca.jacobian(results[-1], arguments[0]).T)
    return ca.Function(function.name(), arguments, ca.cse([ca.densify(result) for result in results]))
