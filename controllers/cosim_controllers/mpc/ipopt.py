"""The problem solved the plain way: IPOPT, with CasADi's own exact derivatives and nothing compiled."""

import functools

import casadi as ca
import numpy as np

from cosim_controllers.gru import Array
from cosim_controllers.mpc.problem import Problem, Situation, Solution


class Ipopt:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @functools.cached_property
    def _solver(self) -> ca.Function:
        """Made on first use: as a fallback it is seldom needed."""
        problem, equations = self._problem, self._problem.equations
        x, v, weights = ca.MX.sym("x", equations.states), ca.MX.sym("v", len(equations.inputs)), ca.MX(problem.weights)
        step = ca.Function("step", [x, v], [equations.advance(x, v, weights)[0], equations.output(x, weights)[0]])

        moves = ca.MX.sym("moves", len(problem.controls), problem.blocks)
        slacks = ca.MX.sym("slacks", problem.slacks)
        forecast = ca.MX.sym("forecast", len(problem.forecasts), problem.horizon + 1)
        controls = moves[:, problem.block_of_step.tolist()]
        _, outputs = step.mapaccum(problem.horizon + 1)(x, problem.model_inputs(controls, forecast))
        points = ca.vertcat(outputs, controls)
        cost = ca.sum2(problem.stage.map(problem.horizon)(points[:, :-1], forecast[:, :-1]))
        cost += problem.terminal(points[:, -1], forecast[:, -1]) + problem.penalty * ca.sum1(slacks)
        excess = problem.excess.map(problem.horizon)(points[:, 1:], forecast[:, 1:])
        covered = excess - ca.repmat(slacks[problem.slack_of_row.tolist(), 0], 1, problem.horizon)
        nlp = {"x": ca.veccat(moves, slacks), "p": ca.veccat(x, forecast), "f": cost, "g": ca.vec(covered)}
        options = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500},
        }
        return ca.nlpsol("mpc", "ipopt", nlp, options)

    def solve(self, situation: Situation, guess: Array) -> Solution:
        no_slack = np.zeros(self._problem.slacks)
        result = self._solver(
            x0=np.append(guess, no_slack),
            p=np.append(situation.state, situation.forecast),
            lbx=np.append(situation.lowest, no_slack),
            ubx=np.append(situation.highest, no_slack + np.inf),
            ubg=0,
        )
        stats = self._solver.stats()
        moves = result["x"].full()[: guess.size].reshape(guess.shape).clip(situation.lowest, situation.highest)
        failure = "" if stats["success"] else stats["return_status"]
        return Solution(moves, float(result["f"]), stats["iter_count"], failure)
