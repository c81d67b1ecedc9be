"""The tuned solver: warm-started sequential quadratic programming in a trust region, with exact Hessians.

The best slacks follow from the moves, so the cost with its penalties is a function of the moves alone, and every step
is judged by it.
"""

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.mpc.subproblem import NoSolutionError, Subproblem
from cosim_controllers.support.arrays import Array

_TOLERANCE = 1e-7
"""Converged when the next step would gain less than this share of the cost."""
_FIRST_RADIUS = 0.25
_LOOKOUT_RADIUS = 0.5
_SAME_VALLEY = 0.15
_SHORT_STEP = 0.02
"""These four are shares of a control's range."""
_BLOCKS_PER_SWAP = 12
"""One pair in this many is tried in the other order, starting where new moves enter the plan: near its end."""


@dataclass(order=True)
class _Minimum:
    merit: float
    moves: Array = field(compare=False)
    weights: Array = field(compare=False)
    """Of its Lagrangian."""


class Sqp:
    def __init__(self, problem: Problem, max_iterations: int, looks_around: bool = True) -> None:
        self._looks_around = looks_around
        self._problem, self._max_iterations = problem, max_iterations
        self._model = Subproblem(problem)

    def solve(self, situation: Situation, guess: Array) -> Solution:
        self._model.load(situation)
        self._iterations = 0
        try:
            best = self._descend(guess.ravel(), self._model.cost_alone)
        except NoSolutionError as error:
            return Solution(guess, np.nan, self._iterations, str(error))
        # An economic cost has many minima, and a warm start would stay in the old one after another has become better.
        if self._looks_around:
            with contextlib.suppress(NoSolutionError):
                best = self._try_other_extreme(best, situation)
                for block in range(len(guess) - 3, _BLOCKS_PER_SWAP, -_BLOCKS_PER_SWAP):
                    best = self._try_swap(best, block)
        multipliers = best.weights[1 : 1 + len(self._problem.slack_of_constraint)]
        return Solution(best.moves.reshape(guess.shape), best.merit, self._iterations, "", multipliers)

    def _try_other_extreme(self, best: _Minimum, situation: Situation) -> _Minimum:
        """To store or not: take a step from the far end of the first move, and go on if it shows promise."""
        model, moves, lowest, highest = self._model, best.moves.copy(), situation.lowest[0], situation.highest[0]
        first = slice(len(lowest))
        ranges = zip(moves[first].tolist(), lowest.tolist(), highest.tolist(), strict=True)
        moves[first] = [high if move < (low + high) / 2 else low for move, low, high in ranges]
        far = model.evaluate(moves)
        model.expand(far, model.cost_alone)
        step = model.step(_LOOKOUT_RADIUS)
        if far.merit - step.gain >= best.merit or self._are_near(step.target, best.moves, first):
            return best
        return min(best, self._descend(step.target, step.weights))

    def _try_swap(self, best: _Minimum, block: int) -> _Minimum:
        """Short blocks have a minimum for each order of highs and lows. As the plan shifts, each pair gets its turn."""
        width = len(self._problem.controls)
        pair, moves = slice(block * width, (block + 2) * width), best.moves.copy()
        moves[pair] = np.roll(moves[pair], width)
        return best if self._are_near(moves, best.moves, pair) else min(best, self._descend(moves, best.weights))

    def _are_near(self, moves: Array, others: Array, part: slice) -> bool:
        gaps: list[float] = ((moves - others) / self._model.span)[part].tolist()
        return max(map(abs, gaps)) < _SAME_VALLEY

    def _descend(self, moves: Array, weights: Array) -> _Minimum:
        model, radius = self._model, _FIRST_RADIUS
        here = model.evaluate(moves)
        model.expand(here, weights)
        for _ in range(self._max_iterations):
            self._iterations += 1
            step, tolerance = model.step(radius), _TOLERANCE * model.scale
            if step.gain <= tolerance:
                if not model.widen(here, step.weights):
                    return _Minimum(here.merit, here.moves, step.weights)
                continue
            there = model.evaluate(step.target)
            if here.merit - there.merit < 0.25 * step.gain and math.isfinite(there.merit):
                # A step along a curved limit leaves it, and pays the penalty.
                second = model.evaluate(model.step(radius, bend=True).target)
                there = second if second.merit < there.merit else there
            gain = here.merit - there.merit
            # A short, free step that went just as foretold has reached the minimum: no new model need confirm it.
            if step.length < min(_SHORT_STEP, radius / 2) and abs(gain - step.gain) <= tolerance:
                if not model.widen(there, step.weights):
                    return _Minimum(there.merit, there.moves, step.weights)
            elif gain > 0:
                model.expand(there, step.weights)
            if gain > 0:
                here = there
            if gain > 0.5 * step.gain:
                radius = max(radius, 2 * step.length)
            elif not gain > 0.1 * step.gain:
                radius = step.length / 4
        raise NoSolutionError(f"no convergence in {self._max_iterations} iterations")
