"""The problem solved the plain way: IPOPT, with CasADi's own exact derivatives and nothing compiled."""

import casadi as ca
import numpy as np

from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.support.arrays import Array

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500},
}


def nonlinear_program(problem: Problem) -> dict[str, ca.MX]:
    """In the form of `casadi.nlpsol`, with the weights as constants."""
    (x, moves, forecast, theta), slacks = problem.symbols(), ca.MX.sym("slacks", problem.slacks)
    cost, excess = problem.shoot(x, moves, forecast, theta, ca.MX(problem.weights))
    return {
        "x": ca.veccat(moves, slacks),
        "p": ca.veccat(x, forecast, theta),
        "f": cost + problem.penalty * ca.sum1(slacks),
        "g": ca.vec(excess) - slacks[problem.slack_of_constraint.tolist(), 0],
    }


class Ipopt:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._weights = problem, np.full(1, np.nan)

    def solve(self, situation: Situation, guess: Array) -> Solution:
        problem = self._problem
        if not np.array_equal(self._weights, problem.weights):  # made on first use: as a fallback it is seldom needed
            self._solver = ca.nlpsol("mpc", "ipopt", nonlinear_program(problem), _OPTIONS)
            self._weights = problem.weights
        no_slack = np.zeros(problem.slacks)
        result = self._solver(
            x0=np.append(guess, no_slack),
            p=np.concatenate([situation.state, situation.forecast.ravel(), problem.theta]),
            lbx=np.append(situation.lowest, no_slack),
            ubx=np.append(situation.highest, no_slack + np.inf),
            ubg=0,
        )
        stats = self._solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how Ctrl-C comes back out of IPOPT
            raise KeyboardInterrupt
        moves = result["x"].full()[: guess.size].reshape(guess.shape).clip(situation.lowest, situation.highest)
        failure = "" if stats["success"] else stats["return_status"]
        return Solution(moves, float(result["f"]), stats["iter_count"], failure, result["lam_g"].full().ravel())
