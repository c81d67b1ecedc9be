"""The tuned solver: warm-started sequential quadratic programming in a trust region, with DAQP.

The best slacks follow from the moves, so the cost with its penalties is a function of the moves alone, and every step
is judged by it. The Hessian is Gauss-Newton plus a secant estimate of the model's curvature.
"""

import contextlib
from typing import NamedTuple

import daqp
import numpy as np

from cosim_controllers.gru import Array
from cosim_controllers.mpc.linearisation import Linearisation, Lineariser
from cosim_controllers.mpc.problem import Problem, Situation, Solution

_TOLERANCE = 1e-7
"""Converged when the next step would gain less than this share of the cost."""
_LEAST_CURVATURE = 1e-4
"""As a share of the cost. DAQP needs a convex problem, and an economic cost is often flat or concave."""
_SLACK_CURVATURE = 1e-2
"""As a share of the penalty. It acts on a slack's change, so it does not move the optimum."""
_FIRST_RADIUS = 0.25
_LOOKOUT_RADIUS = 0.5
_SAME_VALLEY = 0.15
"""These three are shares of a control's range."""
_UNBOUNDED = 1e30


class _Step(NamedTuple):
    """A change of the moves, in units of their ranges."""

    change: Array
    multipliers: Array
    gain: float
    """What it would save if the quadratic model were right."""


class _NoSolutionError(Exception):
    pass


class _Point(NamedTuple):
    moves: Array
    at: Linearisation
    """With its derivatives in units of the moves' ranges."""
    merit: float
    """The cost with the least slacks that the moves need. NaN if anything there is not finite."""
    multipliers: Array = np.empty(0)
    """Known once it is a minimum."""


class Sqp:
    def __init__(self, problem: Problem, max_iterations: int) -> None:
        self._problem, self._max_iterations = problem, max_iterations
        self._linearise = Lineariser(problem)

    def solve(self, situation: Situation, guess: Array) -> Solution:
        self._situation, self._iterations = situation, 0
        self._lowest, self._highest = situation.lowest.ravel(), situation.highest.ravel()
        self._span = np.where(self._highest > self._lowest, self._highest - self._lowest, 1.0)
        try:
            best = self._descend(self._evaluate(guess.ravel()))
        except _NoSolutionError as error:
            return Solution(guess, np.nan, self._iterations, str(error))
        with contextlib.suppress(_NoSolutionError):
            best = self._try_other_extreme(best)
        return Solution(best.moves.reshape(guess.shape), best.merit, self._iterations, "", best.multipliers)

    def _try_other_extreme(self, best: _Point) -> _Point:
        """An economic cost has a minimum at either end of the first move, to store or not, and a warm start would stay
        in the old one after the other has become better. So look at the far end, and go on if it shows promise.
        """
        first = slice(len(self._problem.controls))
        moves = best.moves.copy()
        is_low = moves[first] < (self._lowest[first] + self._highest[first]) / 2
        moves[first] = np.where(is_low, self._highest[first], self._lowest[first])
        far = self._evaluate(moves)
        step = self._solve_qp(far, far.at.hessian, _LOOKOUT_RADIUS, far.at.excess)
        landing = far.moves + step.change * self._span
        comes_back = np.abs((landing - best.moves) / self._span)[first].max() < _SAME_VALLEY
        if comes_back or far.merit - step.gain >= best.merit:
            return best
        other = self._descend(self._evaluate(landing))
        return other if other.merit < best.merit else best

    def _descend(self, here: _Point) -> _Point:
        curvature, radius = np.zeros_like(here.at.hessian), _FIRST_RADIUS
        for _ in range(self._max_iterations):
            self._iterations += 1
            hessian = here.at.hessian + curvature
            step = self._solve_qp(here, hessian, radius, here.at.excess)
            if step.gain <= _TOLERANCE * self._scale(here):
                return here._replace(multipliers=step.multipliers)
            there = self._evaluate(here.moves + step.change * self._span)
            if np.isfinite(there.merit):
                curvature = _secant_update(curvature, here.at, there.at, step)
            if here.merit - there.merit < 0.25 * step.gain:
                # A step along a curved limit leaves it, and pays the penalty. Aim at where the limit really is.
                bent = there.at.excess - (here.at.jacobian @ step.change).reshape(here.at.excess.shape)
                second = self._evaluate(here.moves + self._solve_qp(here, hessian, radius, bent).change * self._span)
                there = second if second.merit < there.merit else there
            ratio, length = (here.merit - there.merit) / step.gain, np.abs(step.change).max()
            if ratio > 0.5:
                radius = max(radius, 2 * length)
            elif not ratio > 0.1:
                radius = length / 4
            if ratio > 0:
                here = there
        raise _NoSolutionError(f"no convergence in {self._max_iterations} iterations")

    def _evaluate(self, moves: Array) -> _Point:
        moves, span = moves.clip(self._lowest, self._highest), self._span
        cost, gradient, hessian, excess, jacobian = self._linearise(
            self._situation, moves.reshape(self._problem.blocks, -1)
        )
        at = Linearisation(cost, gradient * span, hessian * span * span[:, None], excess, jacobian * span)
        if not np.isfinite(cost + gradient.sum() + hessian.sum() + excess.sum() + jacobian.sum()):
            return _Point(moves, at, np.nan)
        return _Point(moves, at, cost + self._problem.penalty * float(self._problem.worst_excess(excess).sum()))

    def _scale(self, point: _Point) -> float:
        return max(abs(point.merit), 1e-6 * self._problem.penalty)

    def _solve_qp(self, point: _Point, hessian: Array, radius: float, excess: Array) -> _Step:
        """Minimise the quadratic model over the changes of the moves and of the slacks."""
        if np.isnan(point.merit):
            raise _NoSolutionError("the cost or its derivatives are not finite")
        problem, at, size, scale = self._problem, point.at, len(point.moves), self._scale(point)
        hessian = _convex(hessian, _LEAST_CURVATURE * scale)
        down = np.maximum((self._lowest - point.moves) / self._span, -radius)
        up = np.minimum((self._highest - point.moves) / self._span, radius)
        slacks, flat = problem.worst_excess(excess), excess.ravel()
        # Most limits are out of reach of any step in the box.
        rows = np.flatnonzero(flat + np.abs(at.jacobian) @ np.maximum(-down, up) >= 0)
        owners = problem.slack_of_constraint[rows]
        matrix = np.zeros((len(rows), size + problem.slacks))
        matrix[:, :size] = at.jacobian[rows]
        matrix[np.arange(len(rows)), size + owners] = -1
        quadratic = np.eye(size + problem.slacks) * _SLACK_CURVATURE * problem.penalty
        quadratic[:size, :size] = hessian
        linear = np.concatenate([at.gradient, np.full(problem.slacks, problem.penalty)])
        upper = np.concatenate([up, np.full(problem.slacks, _UNBOUNDED), slacks[owners] - flat[rows]])
        lower = np.concatenate([down, -slacks, np.full(len(rows), -_UNBOUNDED)])
        solution, _, status, info = daqp.solve(
            quadratic / scale, linear / scale, matrix, upper, lower, primal_tol=1e-9, iter_limit=10_000
        )
        if status != 1:
            raise _NoSolutionError(f"a quadratic subproblem failed with DAQP status {status}")
        change = solution[:size].clip(down, up)
        multipliers = np.zeros(flat.size)
        multipliers[rows] = info["lam"][size + problem.slacks :] * scale
        relief = slacks.sum() - problem.worst_excess(excess + (at.jacobian @ change).reshape(excess.shape)).sum()
        return _Step(change, multipliers, problem.penalty * relief - change @ (at.gradient + hessian @ change / 2))


def _convex(hessian: Array, least: float) -> Array:
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray((vectors * np.maximum(values, least)) @ vectors.T)


def _secant_update(curvature: Array, here: Linearisation, there: Linearisation, step: _Step) -> Array:
    """Symmetric rank-one update of what Gauss-Newton misses of the Lagrangian's Hessian."""
    turn = there.gradient - here.gradient + step.multipliers @ (there.jacobian - here.jacobian)
    missed = turn - (there.hessian + curvature) @ step.change
    overlap = missed @ step.change
    if abs(overlap) <= 1e-4 * np.linalg.norm(missed) * np.linalg.norm(step.change):
        return curvature
    return curvature + np.outer(missed, missed / overlap)
