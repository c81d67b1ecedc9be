"""A linear model under a quadratic cost: one quadratic program, whose matrices are made once."""

import casadi as ca
import daqp
import numpy as np

from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.support.arrays import Array

_RIDGE = 1e-10
"""As a share of the largest curvature. It settles moves that have no effect, such as those behind a dead time."""
_SLACK_CURVATURE = 1e-6
"""As a share of the cost's own curvature along a constraint. DAQP needs some."""


class NotQuadraticError(Exception):
    pass


class QuadraticProgram:
    """Its variables are the moves and the slacks. All that varies is linear in p = (state, forecast, 1)."""

    def __init__(self, problem: Problem) -> None:
        advance, output = problem.model.functions()
        if not advance.is_a("SXFunction"):
            raise NotQuadraticError
        x, v = advance.sx_in()
        if not (ca.is_linear(ca.vertcat(advance(x, v), output(x)), ca.vertcat(x, v)) and problem.is_quadratic()):
            raise NotQuadraticError
        cost, rows = _matrices(problem)
        size = self._size = problem.blocks * len(problem.controls)
        curvatures = np.linalg.eigvalsh(cost[:size, :size])
        if curvatures[-1] <= 0 or curvatures[0] < -_RIDGE * curvatures[-1] / 2:
            raise NotQuadraticError
        hessian = cost[:size, :size] + _RIDGE * curvatures[-1] * np.eye(size)
        slopes, slacks = rows[:, :size], problem.slacks
        softness = np.full(slacks, 1 / curvatures[-1])
        np.maximum.at(softness, problem.slack_of_constraint, (slopes**2).sum(1) / curvatures[-1])
        self._hessian = np.diag(np.append(np.zeros(size), _SLACK_CURVATURE / softness))
        self._hessian[:size, :size] = hessian
        self._matrix = np.hstack([slopes, -np.eye(slacks)[problem.slack_of_constraint]])
        self._linear = np.full(size + slacks, problem.penalty, dtype=float)
        self._lower = np.concatenate([np.zeros(size + slacks), np.full(len(rows), -1e30)])
        self._upper = np.full(size + slacks + len(rows), 1e30)

        # One product gives the optimum without constraints, its excess, the program's vectors, and the cost.
        free = -np.linalg.solve(hessian, cost[:size, size:])
        least = (cost[size:, size:] + cost[size:, :size] @ free) / 2
        self._first = np.vstack([free, slopes @ free + rows[:, size:], least])
        self._second = np.vstack([cost[:size, size:], -rows[:, size:]])
        self._p, self._no_multipliers = np.ones(len(least)), np.zeros(len(rows))

    def solve(self, situation: Situation, guess: Array) -> Solution:
        p, size, states, rows = self._p, self._size, len(situation.state), len(self._matrix)
        p[:states], p[states:-1] = situation.state, situation.forecast.ravel()
        first = self._first.dot(p)
        free, cost = first[:size], float(first[size + rows :].dot(p))
        lowest, highest = situation.lowest.ravel(), situation.highest.ravel()
        if np.concatenate([lowest - free, free - highest, first[size : size + rows]]).max() <= 0:
            return Solution(free.reshape(guess.shape), cost, 1, "", self._no_multipliers)
        if not np.isfinite(cost):
            return Solution(guess, np.nan, 1, "the cost is not finite")

        second, width = self._second.dot(p), len(self._linear)
        self._linear[:size], self._upper[width:] = second[:size], second[size:]
        self._lower[:size], self._upper[:size] = lowest, highest
        x, _, status, info = daqp.solve(
            self._hessian, self._linear, self._matrix, self._upper, self._lower, primal_tol=1e-9, iter_limit=10_000
        )
        if status != 1:
            return Solution(guess, np.nan, 1, f"DAQP status {status}")
        moves = np.minimum(np.maximum(x[:size], lowest), highest)
        away = moves - free
        cost += away @ self._hessian[:size, :size] @ away / 2 + self._linear[size:] @ x[size:]
        return Solution(moves.reshape(guess.shape), float(cost), 1, "", info["lam"][width:])


def _matrices(problem: Problem) -> tuple[Array, Array]:
    """With w = (moves, p), the cost is w' first w / 2 and the excess is second w."""
    state, moves, forecast, _ = problem.symbols()
    cost, excess = problem.shoot(state, moves, forecast, ca.MX(problem.theta), ca.MX(problem.weights))
    w = ca.veccat(moves, state, forecast)
    hessian, gradient = ca.hessian(cost, w)
    results = [
        ca.blockcat(hessian, gradient, gradient.T, 2 * cost),
        ca.horzcat(ca.jacobian(ca.vec(excess), w), ca.vec(excess)),
    ]
    first, second = (matrix.full() for matrix in ca.Function("matrices", [w], results)(0))
    return first, second
