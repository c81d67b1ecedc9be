"""Other solvers of the MPC's problem, each as fast as its settings can make it.

Both are compiled to C with the weights as constants, have exact Hessians, and start from the shifted plan and the
multipliers of the solve before.
"""

import contextlib
import warnings
from pathlib import Path
from time import thread_time
from typing import Any, NamedTuple
from unittest import mock

import casadi as ca
import numpy as np
from common import SCRATCH
from cosim_controllers.mpc.ipopt import nonlinear_program
from cosim_controllers.mpc.problem import Problem, Situation
from cosim_controllers.support.arrays import Array

import cosim

OPTIONS: dict[str, Any] = {
    "print_time": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-4,
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-5,
    **{f"ipopt.warm_start_{key}_push": 1e-6 for key in ("bound", "slack_bound", "mult_bound")},
    **{f"ipopt.warm_start_{key}_frac": 1e-6 for key in ("bound", "slack_bound")},
    "ipopt.mumps_pivot_order": 0,
    "ipopt.min_refinement_steps": 0,
    "ipopt.fast_step_computation": "yes",
}
"""The fastest of those tried: first barriers from 1e-5 to 1e-2, three orderings, and MUMPS with and without scaling."""


class Result(NamedTuple):
    moves: Array
    converged: bool
    iterations: int
    seconds: float


def _compiled(solver: ca.Function) -> ca.Function:
    with contextlib.chdir(SCRATCH):
        source = Path(solver.generate_dependencies("nlp.c")).read_text()
    return ca.nlpsol("compiled", "ipopt", str(cosim.compile_c(source)), OPTIONS)


def _shifted(rows: Array) -> Array:
    return np.concatenate([rows[1:], rows[-1:]])


class CompiledIpopt:
    """Single shooting, for blocks of moves, which do-mpc has no setting for."""

    name = "compiled IPOPT"

    def __init__(self, problem: Problem) -> None:
        self._problem, self._duals = problem, dict[str, Any]()
        self._solver = _compiled(ca.nlpsol("mpc", "ipopt", nonlinear_program(problem), OPTIONS))

    def solve(self, situation: Situation, guess: Array) -> Result:
        problem, no_slack = self._problem, np.zeros(self._problem.slacks)
        arguments = {
            "x0": np.append(guess, no_slack),
            "p": np.concatenate([situation.state, situation.forecast.ravel(), problem.theta]),
            "lbx": np.append(situation.lowest, no_slack),
            "ubx": np.append(situation.highest, no_slack + np.inf),
        }
        start = thread_time()
        result = self._solver(**arguments, **self._duals, ubg=0)
        seconds, stats = thread_time() - start, self._solver.stats()
        multipliers = _shifted(result["lam_g"].full().reshape(problem.horizon, -1))
        self._duals = {"lam_x0": result["lam_x"], "lam_g0": multipliers.ravel()}
        return Result(
            result["x"].full()[: guess.size].reshape(guess.shape), stats["success"], stats["iter_count"], seconds
        )


class DoMpc:
    """Multiple shooting, with a move at every step. Only its call of the solver is timed."""

    name = "do-mpc"

    def __init__(self, problem: Problem) -> None:
        with warnings.catch_warnings(action="ignore"):  # about the extras that it lacks
            import do_mpc

        self._problem, equations, steps = problem, problem.equations, problem.horizon
        weights, theta, width = ca.MX(problem.weights), problem.theta, len(problem.controls)
        model = do_mpc.model.Model("discrete", "MX")
        model.set_variable("_x", "x", equations.states)
        model.set_variable("_u", "u", width)
        model.set_variable("_tvp", "row", len(problem.forecasts))
        model.set_rhs(
            "x", equations.advance(model.x["x"], problem.model_inputs(model.u["u"], model.tvp["row"]), weights)
        )
        model.setup()

        x, u, row = (ca.SX.sym("symbol", size) for size in (equations.states, width, len(problem.forecasts)))
        state = ca.MX.sym("x", equations.states)
        point = ca.vertcat(ca.Function("output", [state], [equations.output(state, weights)]).expand()(x), u)
        stage, terminal, excess = (
            ca.Function(term.name(), [x, u, row], [term(point, ca.vertcat(row, row), theta)])
            for term, *_ in problem.terms[:3]
        )
        mpc = self._mpc = do_mpc.controller.MPC(model)
        mpc.set_param(n_horizon=steps, t_step=problem.model.step, nl_cons_single_slack=True, nlpsol_opts=OPTIONS)
        x, u, row = model.x["x"], model.u["u"], model.tvp["row"]
        mpc.set_objective(lterm=stage(x, u, row), mterm=terminal(x, 0, row))
        mpc.set_rterm(u=0)
        mpc.set_tvp_fun(lambda time: mpc.get_tvp_template())
        self._scale = np.array([problem.model.inputs[name].spread for name in problem.controls])
        mpc.scaling["_u", "u"] = self._scale
        # This only makes the slacks. Its rows are replaced by the limits, each with the slack of its stretch.
        mpc.set_nl_cons("slacks", ca.MX.zeros(problem.slacks), 0, True, problem.penalty / steps)
        mpc.prepare_nlp()
        slacks, owners = mpc.opt_x["_eps", 0, 0], problem.slack_of_constraint.reshape(steps, -1)
        for step, own in enumerate(owners, start=1):
            controls = mpc.opt_x_unscaled["_u", min(step, steps - 1), 0]
            limits = excess(mpc.opt_x["_x", step, 0, -1], controls, mpc.opt_p["_tvp", step]) - slacks[own.tolist()]
            mpc.nlp_cons[3 * step] = limits
            mpc.nlp_cons_lb[3 * step], mpc.nlp_cons_ub[3 * step] = np.full(len(own), -np.inf), np.zeros(len(own))
        mpc.create_nlp()
        mpc.S = _compiled(mpc.S)

        x, u, row = (ca.MX.sym("symbol", size) for size in (equations.states, width, len(problem.forecasts)))
        following = equations.advance(x, problem.model_inputs(u, row), weights)
        self._rollout = ca.Function("step", [x, u, row], [following]).mapaccum(steps)
        self._states, self._controls = (
            np.reshape(mpc.opt_x.f[key], (-1, size)) for key, size in (("_x", x.numel()), ("_u", width))
        )

    def solve(self, situation: Situation, guess: Array) -> Result:
        mpc, size = self._mpc, len(situation.state)
        start = np.zeros(mpc.n_opt_x)
        states = self._rollout(situation.state, guess.T, situation.forecast[:-1].T).full().T
        start[self._states], start[self._controls] = np.vstack([situation.state, states]), guess / self._scale
        mpc.opt_x_num.master = ca.DM(start)
        mpc.opt_p_num["_x0"] = situation.state
        for step, row in enumerate(situation.forecast):
            mpc.opt_p_num["_tvp", step] = row
        for step, (lowest, highest) in enumerate(zip(situation.lowest, situation.highest, strict=True)):
            mpc.lb_opt_x["_u", step, 0], mpc.ub_opt_x["_u", step, 0] = lowest, highest
        if mpc.flags["initial_run"]:
            of_bounds, of_rows = mpc.lam_x_num.full().ravel(), mpc.lam_g_num.full().ravel()
            of_bounds[self._controls] = _shifted(of_bounds[self._controls])
            of_rows[size:] = _shifted(of_rows[size:].reshape(len(guess), -1)).ravel()
            mpc.lam_x_num, mpc.lam_g_num = of_bounds, of_rows
        before = thread_time()
        mpc.solve()
        seconds, stats = thread_time() - before, mpc.solver_stats
        moves = mpc.opt_x_num_unscaled.cat.full().ravel()[self._controls]
        return Result(moves, stats["success"], stats["iter_count"], seconds)


class TrackingDoMpc:
    """do-mpc as its manual sets up a tracking MPC, on our discrete equations, and compiled.

    It serves a problem with one control, a move at every step, one set point and one upper limit.
    """

    def __init__(self, problem: Problem, output: str, ceiling: float) -> None:
        with warnings.catch_warnings(action="ignore"):
            import do_mpc

        self._problem, (advance, outputs) = problem, problem.model.functions()
        model = do_mpc.model.Model("discrete", "SX")
        x, u = model.set_variable("_x", "x", problem.model.states), model.set_variable("_u", "u")
        state, set_point = (
            model.set_variable("_p", "state", problem.parts_of_state[-1].stop),
            model.set_variable("_tvp", "r"),
        )
        model.set_rhs("x", advance(x, problem.model_inputs(u, set_point, state)))
        model.set_expression(
            "y", (outputs(x) + state[problem.parts_of_state[2]])[list(problem.model.outputs).index(output)]
        )
        model.setup()

        mpc = self._mpc = do_mpc.controller.MPC(model)
        mpc.set_param(
            n_horizon=problem.horizon, t_step=problem.model.step, nl_cons_single_slack=True, nlpsol_opts=OPTIONS
        )
        error = (model.aux["y"] - model.tvp["r"]) ** 2
        mpc.set_objective(lterm=error, mterm=error)
        mpc.set_rterm(u=next(iter(problem.options.move_weights.values())))
        mpc.set_nl_cons("ceiling", model.aux["y"], ceiling, True, problem.penalty / problem.horizon)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = (
            b[0] for b in problem.ranges(np.empty(0), None)
        )
        self._forecast, self._state = mpc.get_tvp_template(), mpc.get_p_template(1)
        mpc.set_tvp_fun(lambda time: self._forecast)
        mpc.set_p_fun(lambda time: self._state)
        with warnings.catch_warnings(action="ignore"):
            mpc.setup()
        mpc.S = _compiled(mpc.S)

    def solve(self, situation: Situation, guess: Array) -> tuple[Result, float]:
        """With the time of its whole step, and then that of its solver alone."""
        mpc, (own, *_, last) = self._mpc, self._problem.parts_of_state
        self._forecast.master, self._state.master = ca.DM(situation.forecast), ca.DM(situation.state)
        mpc.x0, mpc.u0 = situation.state[own], situation.state[last]
        if not mpc.flags["set_initial_guess"]:
            mpc.set_initial_guess()
        solve, inner = mpc.solve, []

        def timed() -> None:
            before = thread_time()
            solve()
            inner.append(thread_time() - before)

        with mock.patch.object(mpc, "solve", timed), warnings.catch_warnings(action="ignore"):
            start = thread_time()
            mpc.make_step(situation.state[own])
            seconds, stats = thread_time() - start, mpc.solver_stats
        moves = ca.vertcat(*mpc.opt_x_num_unscaled["_u", :, 0]).full()
        return Result(moves, stats["success"], stats["iter_count"], seconds), inner[0]
