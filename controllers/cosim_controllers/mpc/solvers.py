"""Which solvers suit a problem, and falling back from one to the next."""

import contextlib
from collections.abc import Callable
from typing import Literal, Protocol

from cosim_controllers.models.gru import GruModel
from cosim_controllers.mpc.fatrop import Fatrop
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.mpc.quadratic import NotQuadraticError, QuadraticProgram
from cosim_controllers.mpc.sqp import Sqp
from cosim_controllers.support.arrays import Array

Choice = Literal["sqp", "ipopt", "fatrop"]

_MOST_GROWTH, _MOST_LINEAR_GROWTH = 20, 1e3
"""Over the horizon. Beyond it single shooting loses digits, and runs away from a guess that is a little off."""


class Solver(Protocol):
    def solve(self, situation: Situation, guess: Array) -> Solution: ...


class Solvers:
    def __init__(
        self, problem: Problem, choice: Choice, max_iterations: int, growth: float, event: Callable[[str, str], None]
    ) -> None:
        """`growth` is that of the model's least stable mode in one step."""
        self._problem, self._max_iterations, self._event = problem, max_iterations, event
        self._is_gru = isinstance(problem.model, GruModel)
        if choice == "ipopt" or (choice == "sqp" and self._is_gru):
            self._general = ["SQP", "IPOPT"][choice == "ipopt" :]
        else:
            self._general = ["SQP", "Fatrop"][choice == "fatrop" or growth > _MOST_GROWTH ** (1 / problem.horizon) :]
        self._tries_qp = choice == "sqp" and growth < _MOST_LINEAR_GROWTH ** (1 / problem.horizon)
        self._is_unstable = growth > 2 ** (1 / problem.horizon)
        self._made: dict[str, Solver] = {}
        self.retune()

    def retune(self) -> None:
        """Follow the problem's tuning, which is in the matrices of a quadratic program and may make it none."""
        self.names = self._general
        if self._tries_qp:
            with contextlib.suppress(NotQuadraticError):
                self._made["QP"], self.names = QuadraticProgram(self._problem), ["QP", *self.names]
        self._solver(self.names[0])

    def _solver(self, name: str) -> Solver:
        """Made on first use: a fallback is seldom needed."""
        if name not in self._made:
            problem = self._problem
            if name == "SQP":
                self._made[name] = Sqp(problem, self._max_iterations, self._is_gru or not problem.is_quadratic())
            else:
                self._made[name] = Ipopt(problem) if name == "IPOPT" else Fatrop(problem)
        return self._made[name]

    def solve(self, situation: Situation, guess: Array) -> Solution:
        """The first solver that succeeds, or else the last one's failure."""
        for position, name in enumerate(self.names, 1):
            solution = self._solver(name).solve(situation, guess)
            if not solution.failure:
                break
            fallback = [*self.names, "the last good plan"][position]
            # That single shooting runs away with an unstable model now and then is no fault.
            if not (self._is_unstable and fallback == "Fatrop"):
                self._event("solver_failed", f"{name} failed: {solution.failure}. Falling back to {fallback}.")
        return solution
