"""The problem's quadratic model round a point, and the steps that DAQP finds in it. The work is in `subproblem.c`."""

import functools
import math
from typing import NamedTuple

import daqp
import numpy as np

from cosim_controllers.mpc.problem import Problem, Situation
from cosim_controllers.mpc.rollout import Rollout
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import kernels

_LEAST_CURVATURE = 1e-4
"""As a share of the cost. DAQP needs a convex problem, and an economic cost is often flat or concave."""
_SLACK_CURVATURE = 1e-2
"""As a share of the penalty. It acts on a slack's change, so it does not move the optimum."""
_TOLERANCE = 1e-9
"""How near a bound or a limit counts as on it."""


class NoSolutionError(Exception):
    pass


class Point(NamedTuple):
    moves: Array
    """Flat."""
    merit: float
    """The cost with the least slacks that the moves need. NaN if anything there is not finite."""


class Step(NamedTuple):
    target: Array
    """The moves that it leads to."""
    length: float
    """The largest change of a move, as a share of its range."""
    gain: float
    """What it would save if the quadratic model were right."""
    weights: Array
    """Of the Lagrangian: 1 for the cost, then each constraint's multiplier."""


class Subproblem:
    def __init__(self, problem: Problem) -> None:
        self._c, self._rollout = kernels().c, Rollout(problem)
        size, rows = self._rollout.struct.size, self._rollout.struct.rows
        constraints, variables = len(problem.slack_of_constraint), size + problem.slacks
        shapes = {
            "lowest highest trial is_held free moves pressure change": size,
            "trial_values values weights is_chosen rows excess predicted multipliers": rows,
            "variable_of_slack least_slacks": problem.slacks,
            "linear solution": variables,
            "upper lower duals": variables + constraints,
            "jacobian": size * rows,
            "hessian": size * size,
            "work": 2 * size * size,
            "quadratic": variables * variables,
            "matrix": constraints * variables,
        }
        self._struct = kernels().new(
            "Subproblem",
            rollout=self._rollout.struct,
            constraints=constraints,
            per_step=constraints // problem.horizon,
            slacks=problem.slacks,
            penalty=problem.penalty,
            slack_curvature=_SLACK_CURVATURE * problem.penalty,
            tolerance=_TOLERANCE,
            slack_of=np.append(0, problem.slack_of_constraint),
            **{name: np.zeros(length) for names, length in shapes.items() for name in names.split()},
        )
        self._program = functools.lru_cache(256)(self._views)
        self.cost_alone = np.eye(1, rows)[0]
        """The weights when no multiplier is known."""
        self.span = self._rollout.struct.span
        """The range of each move."""
        self.scale = math.nan
        """The size of the cost at the model's point."""

    def _views(self, width: int, rows: int) -> tuple[Array, ...]:
        """Of the program, as DAQP takes it."""
        s = self._struct
        quadratic, matrix = (
            s.quadratic[: width * width].reshape(width, width),
            s.matrix[: rows * width].reshape(rows, width),
        )
        return quadratic, s.linear[:width], matrix, s.upper[: width + rows], s.lower[: width + rows]

    def load(self, situation: Situation) -> None:
        """Start a solve. Nothing of the one before has any effect."""
        s = self._struct
        self._rollout.load(situation)
        s.lowest[:], s.highest[:] = situation.lowest.ravel(), situation.highest.ravel()
        self._c.subproblem_start(s.address)

    def evaluate(self, moves: Array) -> Point:
        s = self._struct
        s.trial[:] = moves
        merit = self._c.subproblem_evaluate(s.address)
        self._evaluated = Point(s.trial.copy(), merit)
        return self._evaluated

    def expand(self, point: Point, weights: Array) -> None:
        """Make the model round `point`, with the moves held that press on their bounds."""
        self._struct.is_held[:] = True
        self._release(point, weights)
        self._expand(point)

    def widen(self, point: Point, weights: Array) -> bool:
        """If a move that is held should leave its bound, free it in a new model round `point`, and say so."""
        s = self._struct
        if released := s.free_count < len(s.free) and self._release(point, weights):
            self._expand(point)
        return bool(released)

    def _release(self, point: Point, weights: Array) -> int:
        if point is not self._evaluated:
            self.evaluate(point.moves)
            self._evaluated = point
        self._struct.weights[:] = weights
        return int(self._c.subproblem_release(self._struct.address))

    def _expand(self, point: Point) -> None:
        s = self._struct
        self.scale = max(abs(point.merit), 1e-6 * s.penalty)
        if math.isnan(point.merit) or not self._c.subproblem_expand(s.address, _LEAST_CURVATURE * self.scale):
            raise NoSolutionError("the cost or its derivatives are not finite")

    def step(self, radius: float, bend: bool = False) -> Step:
        """Minimise the model within `radius`.

        With `bend`, the last step's target has just been evaluated, and this one aims at where the limits really are.
        """
        s = self._struct
        self._c.subproblem_pose(s.address, radius, self.scale, bend)
        while True:
            width, rows = s.variables, s.row_count
            solution, _, status, info = daqp.solve(
                *self._program(width, rows), primal_tol=_TOLERANCE, iter_limit=10_000
            )
            if status != 1:
                raise NoSolutionError(f"a quadratic subproblem failed with DAQP status {status}")
            s.solution[:width], s.duals[: width + rows] = solution, info["lam"]
            if self._c.subproblem_accept(s.address, self.scale):
                return Step(s.moves + s.change, s.length, s.gain, s.multipliers.copy())
