"""How the optimal cost moves with the tuning parameters."""

import casadi as ca
import numpy as np

from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.mpc.tuning import WEIGHTS
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import Buffered


class Sensitivity:
    """At an optimum, the gradient of the optimal cost is that of the Lagrangian with the solution held fixed."""

    def __init__(self, problem: Problem, with_weights: bool) -> None:
        self._problem, self.model, self.with_weights = problem, problem.model, with_weights
        symbols, offsets = problem.symbols(), ca.MX.sym("offsets", problem.equations.size)
        cost, excess = problem.shoot(*symbols, ca.MX(problem.equations.pack(problem.model, offsets)))
        multipliers = ca.MX.sym("multipliers", excess.numel())
        by = ca.vertcat(symbols[-1], offsets) if with_weights else symbols[-1]
        gradient = ca.gradient(cost + ca.dot(multipliers, ca.vec(excess)), by)
        self._function = Buffered([*symbols, offsets, multipliers], gradient)

    def __call__(self, situation: Situation, solution: Solution) -> dict[str, Array]:
        problem = self._problem
        arguments = situation.state, solution.moves, situation.forecast, problem.theta, problem.values[WEIGHTS]
        gradient = self._function(*arguments, solution.multipliers)
        tuned = {name: parameter for name, parameter in problem.parameters.items() if name != WEIGHTS}
        parts = np.split(gradient, np.cumsum([parameter.size for parameter in tuned.values()]))
        result = {name: part.reshape(p.shape, order="F") for (name, p), part in zip(tuned.items(), parts, strict=False)}
        return result | {WEIGHTS: gradient[len(problem.theta) :]} if self.with_weights else result
