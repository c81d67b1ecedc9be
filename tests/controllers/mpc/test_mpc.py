import casadi as ca
import numpy as np
import pytest
from cosim_controllers import GruModel, Mpc, Objective
from cosim_controllers.mpc import ipopt
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.problem import Problem, Solution
from cosim_controllers.mpc.sqp import Sqp
from cosim_controllers.mpc.subproblem import Subproblem
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.config.plugins import load_class


class Tracking(Objective):
    inputs = {"a": "cm", "b": "m", "u": "m", "target": "cm"}

    def stage(self, signals, step):
        return (signals["a"] - signals["target"]) ** 2 / 100 + 0.01 * signals["u"] ** 2

    def terminal(self, signals):
        return ca.sin(signals["b"])

    def constraints(self, signals):
        return {"product": signals["b"] * signals["u"] - 0.5}


def small_problem(model, blocks, controls=("u",), seed=0):
    random = np.random.default_rng(seed)
    resting = model.predict(np.zeros((20, 2)))[-1]
    limits = {
        "range": cosim.Limit(signals=list(controls), unit="cm", min=-200, max=200),
        "level": cosim.Limit(signals="c", unit="m", min=resting[2] - 0.1, max="ceiling"),
    }
    problem = Problem(model, Tracking(), limits, controls, 10, blocks, 100)
    columns = {
        "d": random.normal(size=11),
        "target": np.full(11, 100 * resting[0] + 5),
        "ceiling": np.full(11, resting[2] + 0.1),
    }
    forecast = np.column_stack([columns[name] for name in problem.forecasts])
    return problem, problem.situation(random.uniform(-0.2, 0.2, model.states), forecast)


@pytest.mark.parametrize(("blocks", "controls"), [(1, "u"), (10, "u"), (7, "du")])
@pytest.mark.parametrize("tuning", [0, 1])
def test_the_compiled_values_and_derivatives_equal_casadis(random_model, blocks, controls, tuning):
    problem, situation = small_problem(random_model(), blocks, tuple(controls))
    random, model = np.random.default_rng(0), Subproblem(problem)
    values = {name: tuning * p.scale * random.uniform(size=p.shape) for name, p in problem.parameters.items()}
    problem.configure(problem.model, values)
    moves = random.normal(size=blocks * len(controls)).clip(-2, 2)
    moves[len(controls) :: 2] = 2  # on the bound, where some are held
    s, symbols = model._struct, problem.symbols()
    rows, weights = 1 + s.constraints, random.uniform(size=len(model.cost_alone))
    model.load(situation)
    s.is_held[:] = True
    model._release(model.evaluate(moves), weights)
    model._c.subproblem_expand(s.address, -1e6)  # with no curvature too low

    everything = ca.veccat(*problem.shoot(*symbols, ca.MX(problem.weights)))
    hessian, gradient = ca.hessian(ca.dot(everything, weights[:rows]), symbols[1])
    truth = ca.Function("truth", symbols, [everything, ca.vec(gradient), ca.jacobian(everything, symbols[1]), hessian])
    results = truth(situation.state, moves.reshape(blocks, -1).T, situation.forecast.T, problem.theta)
    values, gradient, jacobian, hessian = (result.full() for result in results)
    free, count, span = s.free[: s.free_count], s.free_count, 4
    pairs = [
        (s.values[:rows], values.ravel()),
        (s.pressure, gradient.ravel()),
        (s.jacobian.reshape(len(moves), -1)[:count, :rows], span * jacobian[:, free].T),
        (s.hessian[: count**2], span**2 * hessian[np.ix_(free, free)].ravel()),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)

    values, vectors = np.linalg.eigh(s.hessian[: count**2].reshape(count, count))
    least = 0.01 * np.abs(values).max()
    model._c.subproblem_expand(s.address, least)
    convex = (vectors * np.maximum(values, least)) @ vectors.T
    np.testing.assert_allclose(s.hessian[: count**2], convex.ravel(), atol=least / 2)


@pytest.mark.parametrize(("blocks", "controls"), [(1, "u"), (3, "u"), (10, "u"), (4, "du")])
def test_sqp_reaches_the_optimum_of_ipopt_on_another_plant(random_model, monkeypatch, blocks, controls):
    monkeypatch.setitem(ipopt._OPTIONS["ipopt"], "mu_init", 1e-4)  # so that it stays in the valley where it starts
    for seed in range(3):
        problem, situation = small_problem(random_model(seed), blocks, tuple(controls), seed)
        ours = Sqp(problem, 100).solve(situation, np.zeros((blocks, len(controls))))
        theirs = Ipopt(problem).solve(situation, ours.moves)
        assert (ours.failure, theirs.failure) == ("", "")
        assert ours.cost <= theirs.cost + 1e-4 * abs(theirs.cost)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-2)


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32), blocks=st.sampled_from([2, 10]))
def test_a_solution_is_a_minimum_whatever_was_solved_before(random_model, seed, blocks):
    problem, situation = small_problem(random_model(seed), blocks, ("u",), seed)
    solver, judge, random = Sqp(problem, 100), Subproblem(problem), np.random.default_rng(seed)
    guess = random.choice([-2.0, 0.0, 2.0], (blocks, 1))
    first, _, again = (solver.solve(situation, start) for start in (guess, -guess, guess))
    assert first.failure == ""
    assert (first.moves.tolist(), first.multipliers.tolist()) == (again.moves.tolist(), again.multipliers.tolist())
    judge.load(situation)
    assert judge.evaluate(first.moves.ravel()).merit == first.cost
    for nudge in 1e-3 * np.vstack([np.eye(blocks), -np.eye(blocks)]):
        assert judge.evaluate(first.moves.ravel() + nudge).merit >= first.cost - 1e-5 * abs(first.cost)


class Plain(Objective):
    inputs = {"a": "m", "u": "m"}

    def stage(self, signals, step):
        return signals["a"] ** 2 + ca.sqrt(1 + signals["u"]) + signals["u"] ** 2


@pytest.mark.parametrize(("horizon", "blocks"), [(1, 1), (2, 2), (30, 30)])
def test_a_problem_needs_no_constraint_and_no_forecast(random_model, horizon, blocks):
    limits = {"range": cosim.Limit(signals=["u", "d"], unit="m", min=-0.5, max=1)}
    problem = Problem(random_model(), Plain(), limits, ["u", "d"], horizon, blocks, 100)
    situation = problem.situation(np.zeros(problem.model.states), np.empty((horizon + 1, 0)))
    ours = Sqp(problem, 100).solve(situation, np.zeros((blocks, 2)))
    assert ours.cost == pytest.approx(Ipopt(problem).solve(situation, ours.moves).cost, rel=1e-5)

    beyond_the_root = situation._replace(lowest=situation.lowest - 2)
    assert "not finite" in Sqp(problem, 100).solve(beyond_the_root, np.full((blocks, 2), -2.0)).failure


@pytest.mark.parametrize("blocks", [1, 5, 7, 71, 72])
def test_blocks_share_the_horizon_evenly(random_model, blocks):
    limits = {"range": cosim.Limit(signals="u", unit="m", min=0, max=1)}
    lengths = np.bincount(Problem(random_model(), Tracking(), limits, ["u"], 72, blocks, 1).block_of_step[:-1])
    assert (len(lengths), lengths.sum()) == (blocks, 72)
    assert np.ptp(lengths) <= 1


def test_both_solvers_steer_aroma_alike():
    tuned, plain = (cosim.run("aroma", duration="40min", overrides={"controller.solver": s}) for s in ("sqp", "ipopt"))
    np.testing.assert_allclose(tuned["T0_s"], plain["T0_s"], atol=0.02)


def test_sqp_matches_ipopt_through_a_day_of_aroma(monkeypatch):
    solved, solve = [], Sqp.solve

    def recording(self, situation, guess):
        solved.append((self._problem, situation, guess, solve(self, situation, guess)))
        return solved[-1][-1]

    monkeypatch.setattr(Sqp, "solve", recording)
    cosim.run("aroma", overrides={"demand.scale": [0.6, 1.4]})
    plain = Ipopt(solved[0][0])
    for _, situation, guess, ours in solved[::24]:
        assert ours.cost == pytest.approx(plain.solve(situation, guess).cost, rel=1e-4)


def test_a_move_at_every_step_converges_on_aroma():
    log = cosim.run("aroma", duration="6h", overrides={"controller.blocks": 72})
    assert log.events == []


def test_the_mpc_keeps_the_scenarios_limits():
    free = cosim.run("aroma")
    limited = cosim.run("aroma", overrides={"limits.flow.min": 12, "limits.set_point.max": 76})
    assert free["q0"].min() < 10.5 and free["T0_s"].max() > 78
    assert limited["q0"].min() > 11.8 and limited["T0_s"].max() <= 76


def test_a_failed_sqp_falls_back_to_ipopt():
    log = cosim.run("aroma", duration="10min", overrides={"controller.max_iterations": 1})
    assert log.events[0].kind == "solver_failed"
    assert "Falling back to IPOPT" in log.events[0].message
    np.testing.assert_allclose(log["T0_s"], cosim.run("aroma", duration="10min")["T0_s"], atol=0.02)


def test_the_input_of_a_failed_solve_is_never_applied(monkeypatch):
    good, solve = [], Sqp.solve

    def failing(self, situation, guess):
        if good:
            return Solution(np.full_like(guess, 84.0), 0, 1, "made to fail")
        good.append(solve(self, situation, guess))
        return good[0]

    monkeypatch.setattr(Sqp, "solve", failing)
    monkeypatch.setattr(Ipopt, "solve", failing)
    log = cosim.run("aroma", duration="7h")
    first, second, third = good[0].moves[:, 0]
    assert log["T0_s"].tolist() == [first] * 24 + [second] * 24 + [third] * 37
    assert log.kpis()["solver_failures"].value == 2 * 84


def test_a_restored_controller_goes_on_as_if_nothing_had_happened():
    economics = load_class("economics.py:Economics", cosim.find_file("aroma").parent)
    controller = Mpc("aroma/model.json", economics(), ["T0_s"])

    class Meddler(cosim.Supervisor):
        def step(self, time, inputs):
            now = controller.get_state()
            controller.set_state(getattr(self, "before", now))
            controller.set_state(now)
            self.before = now

    log = cosim.run("aroma", duration="3h", components={"controller": controller, "meddler": Meddler()})
    assert log["T0_s"].tolist() == cosim.run("aroma", duration="3h")["T0_s"].tolist()


@pytest.mark.parametrize(
    "change",
    [{}, {"controller.horizon": 96}, {"controller.horizon": 48}, {"controller.model": "aroma/model-narrow.json"}],
)
def test_a_branch_may_change_the_horizon_or_the_model(change):
    parent = cosim.run("aroma", duration="12h")
    log = cosim.run("aroma", duration="12h", overrides=change, branch=parent, at="8h")
    assert (log["T0_s"].tolist() == parent["T0_s"].tolist()) == (not change)
    assert log["violation"][96:].mean() < 0.05
    assert not [event for event in log.events if event.kind in ("warning", "solver_failed")]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"controller.blocks": 73}, "between 1 and the horizon"),
        ({"controller.controls": ["T0s"]}, "Did you mean 'T0_s'"),
        ({"controller.objective.terminal_weigth": 1}, "Did you mean 'terminal_weight'"),
        ({"controller.objective.type": "cosim_controllers:Pid"}, "must derive from Objective"),
        ({"controller.noise.stat": 1}, "Did you mean 'state'"),
        ({"limits.set_point.signals": "T1_c"}, "'T0_s' needs a min and a max"),
        ({"step": 60}, "trained for a step of 300 s"),
    ],
)
def test_wrong_settings_are_refused(overrides, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.run("aroma", overrides=overrides)


def test_the_shipped_model_has_the_plants_signals():
    model = GruModel.load("aroma/model.json")
    assert (list(model.inputs), len(model.outputs)) == (["T0_s", "P1_c", "P2_c", "P3_c", "P4_c", "P5_c"], 17)
