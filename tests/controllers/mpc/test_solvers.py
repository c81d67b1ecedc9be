"""Every solver on every kind of model, with all that a problem can hold."""

import itertools

import casadi as ca
import numpy as np
import pytest
from cosim_controllers import Objective
from cosim_controllers.mpc.discrete import Discrete, Switching
from cosim_controllers.mpc.fatrop import Fatrop
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.kinks import pieces, without_kinks
from cosim_controllers.mpc.problem import Options, Problem
from cosim_controllers.mpc.quadratic import QuadraticProgram
from cosim_controllers.mpc.ranges import block_starts
from cosim_controllers.mpc.sqp import Sqp
from cosim_controllers.mpc.subproblem import Subproblem
from hypothesis import given
from hypothesis import strategies as st

import cosim


class Everything(Objective):
    inputs = {"a": "m", "b": "m", "u": "m", "d": "m"}

    def stage(self, signals, step):
        return (signals["a"] - 1) ** 2 + (signals["b"] - signals["d"]) ** 2 + 0.3 * ca.fabs(signals["u"] - 0.2)

    def constraints(self, signals):
        return {"sum": signals["u"] + 0.1 * signals["a"] - 0.6}


def full_problem(model):
    limits = {
        "range": cosim.Limit(signals="u", unit="m", min=-2, max=2, rate=0.3),
        "level": cosim.Limit(signals="c", unit="m", max=0.5, rate=0.8),
    }
    options = Options(block_growth=1.5, move_weights={"u": 0.5}, biased=True, step_outputs=["b"])
    problem, random = Problem(model, Everything(), limits, ["u"], 9, 4, 20, options), np.random.default_rng(0)
    return problem, problem.situation(random.normal(0, 0.1, model.states + 5), random.normal(size=(10, 1)), np.zeros(1))


def test_compiled_derivatives_equal_casadis_with_biases_and_carried_values(random_model, swinging):
    for model in (random_model(), swinging):
        problem, situation = full_problem(model)
        compiled, moves, symbols = Subproblem(problem), np.array([0.1, -0.2, 0.3, 0.5]), problem.symbols()
        s, weights = compiled._struct, np.random.default_rng(1).uniform(size=len(compiled.cost_alone))
        compiled.load(situation)
        s.is_held[:] = True
        compiled._release(compiled.evaluate(moves), weights)
        compiled._c.subproblem_expand(s.address, -1e6)
        values, rows = ca.veccat(*problem.shoot(*symbols, ca.MX(problem.weights))), 1 + s.constraints
        hessian, gradient = ca.hessian(ca.dot(values, weights[:rows]), symbols[1])
        truth = ca.Function("truth", symbols, [values, gradient, ca.jacobian(values, symbols[1]).T, hessian])
        span = compiled.span[:, None]
        ours = s.values[:rows], s.pressure, s.jacobian.reshape(4, -1)[:, :rows] / span, s.hessian / (span * span.T).flat
        for own, true in zip(ours, truth(situation.state, moves, situation.forecast.T, problem.theta), strict=True):
            np.testing.assert_allclose(own.ravel(), true.full().ravel(), atol=1e-9)


def test_all_solvers_reach_ipopts_optimum(random_linear, swinging):
    for model, solvers in ((swinging, []), (random_linear(), [QuadraticProgram])):
        (problem, situation), guess = full_problem(model), np.zeros((4, 1))
        truth = Ipopt(problem).solve(situation, guess)
        for solver in (Sqp(problem, 100), *(kind(problem) for kind in (Fatrop, *solvers))):
            ours = solver.solve(situation, guess)
            assert (ours.failure, ours.cost) == ("", pytest.approx(truth.cost, rel=1e-5))
            np.testing.assert_allclose(ours.moves, truth.moves, atol=2e-3)
            # A rate's row shares its multiplier with a bound at will.
            sums = [solution.multipliers.reshape(9, -1).sum(0)[[0, 1, -1]] for solution in (ours, truth)]
            np.testing.assert_allclose(*sums, atol=0.05)


def test_the_cost_is_the_one_written_with_a_step_output_paired_to_its_step(swinging):
    class Paid(Objective):
        inputs = {"a": "m", "b": "m", "u": "m", "d": "m"}

        def stage(self, signals, step):
            return signals["d"] * ca.fmax(signals["b"], 0.1) + signals["u"] ** 2 + signals["a"]

        def terminal(self, signals):
            return 2 * ca.fabs(signals["a"] - 0.1)

    limits = {"range": cosim.Limit(signals="u", unit="cm", min=-200, max=200)}
    problem = Problem(swinging, Paid(), limits, ["u"], 6, 6, 50, Options(move_weights={"u": 1e-4}, step_outputs=["b"]))
    d = np.array([1, 2, -0.5, 3, 0, 1, 5.0])
    solution = Sqp(problem, 100).solve(problem.situation(np.zeros(2), d[:, None], np.ones(1)), np.zeros((6, 1)))
    u = solution.moves[:, 0]
    a, b, _ = swinging.predict(np.column_stack([[*u, 0], d])).T
    stages = d[:-1] * np.maximum(b[1:], 0.1) + u**2 + a[:-1] + np.diff(u, prepend=1) ** 2
    assert solution.cost == pytest.approx(stages.sum() + 2 * abs(a[-1] - 0.1))


X, PRICE = ca.SX.sym("x", 2), ca.SX.sym("price")
FORMULAS = st.recursive(
    st.sampled_from([X[0], X[1], PRICE, ca.SX(2), ca.SX(-0.5)]),
    lambda inner: (
        st.builds(lambda f, a: f(a), st.sampled_from([ca.fabs, ca.sin, lambda a: -a, lambda a: a / 3]), inner)
        | st.builds(
            lambda f, a, b: f(a, b), st.sampled_from([ca.fmax, ca.fmin, ca.plus, ca.minus, ca.times]), inner, inner
        )
    ),
    max_leaves=8,
)


@given(terms=st.lists(FORMULAS, min_size=3, max_size=3))
def test_taking_the_kinks_out_changes_no_value(terms):
    cost = terms[0] + PRICE * ca.fabs(terms[1]) - ca.fmin(terms[2], X[0])
    rest, groups = without_kinks(cost, X)
    rebuilt = rest + sum(ca.mmax(ca.vertcat(0, *group)) for group in groups)
    gaps = ca.vertcat(rebuilt - cost, ca.mmax(ca.vertcat(*pieces(cost))) - cost)
    points = np.random.default_rng(0).normal(size=(3, 20))
    assert np.abs(ca.Function("gaps", [X, PRICE], [gaps]).map(20)(points[:2], points[2:]).full()).max() < 1e-9


@given(horizon=st.integers(1, 200), share=st.floats(0, 1), growth=st.floats(1, 5))
def test_blocks_cover_the_horizon_whatever_their_growth(horizon, share, growth):
    blocks = max(round(share * horizon), 1)
    lengths = np.diff(block_starts(horizon, blocks, growth), append=horizon)
    assert (len(lengths), lengths.sum(), lengths.min() >= 1) == (blocks, horizon, True)
    assert lengths[0] <= lengths[-1] + 1


@pytest.mark.parametrize(("highest", "least_on", "least_off"), [(1, 3, 2), (2, 0, 0), (2, 2, 0)])
def test_branch_and_bound_finds_what_trying_every_plan_finds(random_linear, highest, least_on, least_off):
    class Follow(Objective):
        inputs = {"a": "m", "d": "m"}

        def stage(self, signals, step):
            return (signals["a"] - signals["d"]) ** 2

    def is_allowed(plan):
        runs = [(is_on, len(list(run))) for is_on, run in itertools.groupby([0, *plan], bool)]
        return all(length >= (least_on if is_on else least_off) for is_on, length in runs[:-1])

    model, limits = random_linear(), {"range": cosim.Limit(signals="u", unit="m", min=0, max=highest + 0.5)}
    problem = Problem(model, Follow(), limits, ["u"], 6, 6, 10)
    switching = Switching(problem, {"u": Discrete(min_on=least_on, min_off=least_off)}, 10_000)
    cost = ca.Function("cost", symbols := problem.symbols(), [problem.shoot(*symbols, ca.MX(0, 1))[0]])
    for seed in range(3):
        forecast = np.random.default_rng(seed).normal(size=(7, 1))
        situation = switching.restrict(problem.situation(np.zeros(3), forecast), np.zeros(1), np.ones(1))
        found = switching.solve(QuadraticProgram(problem), situation, np.zeros((6, 1)))
        plans = filter(is_allowed, itertools.product(range(highest + 1), repeat=6))
        assert is_allowed(found.moves[:, 0])
        assert found.cost == pytest.approx(
            min(float(cost(0, plan, forecast, problem.theta)) for plan in plans), abs=1e-6
        )
