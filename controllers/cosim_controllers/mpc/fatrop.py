"""The problem in multiple shooting, for Fatrop. The states are variables too, so an unstable model cannot run away.

Fatrop needs each cost and constraint to depend on one stage alone. So what serves several steps (a move within its
block, a slack, a carried value) is a control of its first stage, and a part of the state from then on.
"""

from typing import Any

import casadi as ca
import numpy as np

from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.support.arrays import Array

_OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "structure_detection": "manual"}
_FATROP = {"print_level": 0, "max_iter": 300, "tol": 1e-7, "mu_init": 0.1}


class _Stages:
    """The program, with a first guess and bounds for each variable as functions of the situation."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.state, self.guess, self.forecast, self.theta = problem.symbols(ca.SX)
        self.lowest, self.highest = (ca.SX.sym(name, *self.guess.shape) for name in ("lowest", "highest"))
        self.variables: list[tuple[Any, Any, Any, Any]] = []
        """Each with its guess and its bounds."""
        self.constraints: list[ca.SX] = []
        self.is_equality: list[bool] = []
        self.sizes: dict[str, list[int]] = {"nx": [], "nu": [], "ng": []}
        self.cost, self.moves = ca.SX(0), list[ca.SX]()
        self._advance, self._output = problem.model.functions(problem.weights)
        slacks: list[list[int]] = [[], *problem.slack_of_constraint.reshape(problem.horizon, -1).tolist()]
        needs = [
            [("move", block), *(("slack", slack) for slack in dict.fromkeys(own))]
            for block, own in zip(problem.block_of_step, slacks, strict=True)
        ]
        parts = problem.parts_of_state
        first = {("x", 0): self.state[parts[0]], ("carried", 0): self.state[parts[3], 0]}
        live = {key: self._variable(value.numel(), value) for key, value in first.items()}
        start = ca.vertcat(*live.values()) - ca.vertcat(*first.values())
        for step, own in enumerate(needs):
            later = needs[step + 1] if step < problem.horizon else None
            live = self._add_stage(step, live, own, later, slacks[step], None if step else start)

    def _variable(self, size: int, guess: Any, lowest: Any = -np.inf, highest: Any = np.inf) -> ca.SX:
        symbol = ca.SX.sym("w", size)
        guess, lowest, highest = (ca.SX.zeros(size) + value for value in (guess, lowest, highest))
        self.variables.append((symbol, guess, lowest, highest))
        return symbol

    def _new(self, key: tuple[str, int]) -> ca.SX:
        kind, number = key
        if kind == "slack":
            self.cost += self._problem.penalty * (slack := self._variable(1, 0, 0))
            return slack
        columns = (matrix[:, number] for matrix in (self.guess, self.lowest, self.highest))
        self.moves.append(self._variable(self.guess.size1(), *columns))
        return self.moves[-1]

    def _add_stage(
        self, step: int, live: dict[Any, ca.SX], own: list[Any], later: list[Any] | None, slacks: list[int], start: Any
    ) -> dict[Any, ca.SX]:
        problem, new = self._problem, {key: self._new(key) for key in own if key not in live}
        self.sizes["nx"].append(sum(value.numel() for value in live.values()))
        self.sizes["nu"].append(sum(value.numel() for value in new.values()))
        live, on_outputs = live | new, self.state[problem.parts_of_state[2]] if problem.options.biased else 0
        x, controls = live["x", 0], live[own[0]]
        point = ca.vertcat(self._output(x) + on_outputs, controls, live["carried", 0])
        rows, excess = ca.vertcat(self.forecast[:, max(step - 1, 0)], self.forecast[:, step]), ca.SX(0, 1)
        for term in (term for term in problem.terms if term.first <= step <= term.last):
            if term.is_cost:
                self.cost += term.value(point, rows, self.theta)
            elif slacks:
                excess = term.value(point, rows, self.theta) - ca.vertcat(*(live["slack", slack] for slack in slacks))

        following: dict[Any, ca.SX] = {}
        if later is not None:
            inputs = problem.model_inputs(controls, self.forecast[:, step], self.state)
            passed = {("x", 0): self._advance(x, inputs), ("carried", 0): point[problem.carried, 0]}
            passed |= {key: live[key] for key in later if key in live}
            # The guess stays at the present state, since a free run from there may be what failed.
            still = passed | {("x", 0): self.variables[0][1]}
            symbols, guesses = (ca.vertcat(*(entry[part] for entry in self.variables)) for part in (0, 1))
            following = {k: self._variable(v.numel(), ca.substitute(v, symbols, guesses)) for k, v in still.items()}
            self._constrain(ca.vertcat(*following.values()) - ca.vertcat(*passed.values()), True)
        path = excess if start is None else start
        self._constrain(path, start is not None)
        self.sizes["ng"].append(path.numel())
        return following

    def _constrain(self, values: ca.SX, is_equality: bool) -> None:
        self.constraints.append(values)
        self.is_equality += [is_equality] * values.numel()


class Fatrop:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._weights = problem, np.full(1, np.nan)

    def _build(self) -> None:
        stages = _Stages(self._problem)
        w, *guess_and_bounds = (ca.vertcat(*part) for part in zip(*stages.variables, strict=True))
        p = ca.veccat(stages.state, stages.forecast, stages.theta)
        program = {"x": w, "p": p, "f": stages.cost, "g": ca.vertcat(*stages.constraints)}
        structure = {"N": self._problem.horizon, "equality": stages.is_equality, **stages.sizes}
        self._solver = ca.nlpsol("mpc", "fatrop", program, {**_OPTIONS, **structure, "fatrop": _FATROP})
        self._prepare = ca.Function("prepare", [p, stages.guess, stages.lowest, stages.highest], guess_and_bounds)
        self._moves = ca.Function("moves", [w], [ca.horzcat(*stages.moves).T])
        self._is_equality, self._weights = np.array(stages.is_equality), self._problem.weights

    def solve(self, situation: Situation, guess: Array) -> Solution:
        if not np.array_equal(self._weights, self._problem.weights):
            self._build()
        p = np.concatenate([situation.state, situation.forecast.ravel(), self._problem.theta])
        if not np.isfinite(p).all():  # Fatrop would not come back
            return Solution(guess, np.nan, 0, "the estimated state is not finite")
        x0, lbx, ubx = self._prepare(p, guess.T, situation.lowest.T, situation.highest.T)
        result = self._solver(x0=x0, p=p, lbx=lbx, ubx=ubx, lbg=np.where(self._is_equality, 0, -np.inf), ubg=0)
        stats, moves = self._solver.stats(), self._moves(result["x"]).full().clip(situation.lowest, situation.highest)
        failure = "" if stats["success"] and np.isfinite(moves).all() else f"status {stats['return_status']}"
        multipliers = result["lam_g"].full().ravel()[~self._is_equality]
        return Solution(moves, float(result["f"]), stats["iter_count"], failure, multipliers)
