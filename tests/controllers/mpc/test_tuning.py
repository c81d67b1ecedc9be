import numpy as np
import pytest
from cosim_controllers.mpc import sqp
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.sensitivity import Sensitivity
from cosim_controllers.mpc.sqp import Sqp
from cosim_controllers.mpc.tunable import Decision
from cosim_controllers.supervision.qlearning import Learning, QLearner, least_squares_step

import cosim


@pytest.fixture
def aroma(monkeypatch):
    """AROMA's solver and its situation at 04:00, when both the flow and the temperatures are at a limit."""
    seen, solve = [], Sqp.solve

    def recording(self, situation, guess):
        seen.append((self, situation, guess))
        return solve(self, situation, guess)

    with monkeypatch.context() as patch:
        patch.setattr(Sqp, "solve", recording)
        cosim.run("aroma", duration="4h")
    return seen[-1]


def random_values(problem, random, size):
    return {
        name: size * p.scale * random.uniform(p.lowest < 0 and -1, 1, p.shape) for name, p in problem.parameters.items()
    }


def test_at_zero_the_cost_is_the_objectives_alone(aroma):
    solver, situation, guess = aroma
    problem, solution = solver._problem, solver.solve(situation, guess)
    u = solution.moves[problem.block_of_step, 0]
    d = dict(zip(problem.forecasts, situation.forecast.T, strict=True))
    rows = problem.model.predict(np.column_stack([u, *(d[f"P{i}_c"] for i in range(1, 6))]), situation.state)
    y = dict(zip(problem.model.outputs, rows.T, strict=True))
    energy = (d["c_elec"] * 4185 * y["q0"] * (u - y["T0_r"]) / 12000 / 0.84)[:-1].sum()
    assert y["q0"][1:].min() > 10 - 1e-4
    assert solution.cost == pytest.approx(
        energy + 10 * sum((y[f"T{i}_s"][-1] - 75) ** 2 for i in range(1, 6)), abs=0.01
    )


@pytest.mark.parametrize("kind", ["sqp", "ipopt"])
def test_the_gradient_of_the_optimal_cost_matches_finite_differences(aroma, monkeypatch, kind):
    monkeypatch.setattr(sqp, "_TOLERANCE", 1e-11)
    solver, situation, guess = aroma
    problem, random = solver._problem, np.random.default_rng(0)
    model, at = problem.model, random_values(problem, random, 0.2)
    problem.configure(model, at)
    solution = (solver if kind == "sqp" else Ipopt(problem)).solve(situation, guess)
    gradient = Sensitivity(problem, with_weights=True)(situation, solution)
    assert set(gradient) == {
        *("linear", "quadratic", "terminal_weight", "terminal_target", "weights"),
        *("back_off_load_temperature", "back_off_flow", "back_off_return_temperature"),
    }
    assert gradient["back_off_flow"] > 1
    for name, nudge in random_values(problem, random, 1e-3).items():
        costs = []
        for sign in (1, -1):
            problem.configure(model, at | {name: at[name] + sign * nudge})
            costs.append(solver.solve(situation, solution.moves).cost)
        assert np.sum(gradient[name] * nudge) == pytest.approx((costs[0] - costs[1]) / 2, rel=5e-3, abs=1e-7), name


def test_a_back_off_moves_the_closed_loop_by_its_size():
    runs = [
        cosim.run("aroma", duration="13h", overrides={"controller.parameters.back_off_load_temperature": b})
        for b in (0, 1)
    ]
    assert runs[1]["T3_s"][-1] - runs[0]["T3_s"][-1] == pytest.approx(1, abs=0.1)


def test_new_parameters_and_a_new_model_need_no_compiler(monkeypatch):
    from cosim_controllers import GruModel

    class Meddler(cosim.Supervisor):
        def setup(self, context):
            self.mpc = context.components["controller"]

        def step(self, time, inputs):
            monkeypatch.setenv("CC", "no-such-compiler")
            monkeypatch.setenv("COSIM_CACHE_DIR", "empty")
            seen = self.mpc.decision()
            if time == 300:
                self.mpc.set_parameters({"back_off_load_temperature": 2.0})
                self.mpc.replace_model(
                    GruModel.load("aroma/model-narrow.json"), [seen.inputs] * 50, [seen.outputs] * 50
                )
            self.mpc.take_over(np.array([99.0]) if time == 900 else None)

    log = cosim.run("aroma", duration="25min", components={"meddler": Meddler()})
    assert [event.kind for event in log.events] == ["parameters_set", "model_set", "input_taken_over", "input_released"]
    assert log["T0_s"][1] < 66 < log["T0_s"][2]
    assert log["T0_s"][4] == 85 > log["T0_s"][5]


def test_least_squares_steps_settle_on_the_fixed_point_whatever_the_mean_cost():
    random = np.random.default_rng(0)
    gradients, truth, noise = 5 + random.normal(size=(400, 3)), np.array([1, -2, 0.5]), 0.1 * random.normal(size=400)
    now = np.zeros(3)
    for _ in range(30):
        now += least_squares_step(1e3 + gradients @ (truth - now) + noise, gradients, now, Learning())
    np.testing.assert_allclose(now, truth, atol=0.02)


def test_the_step_equals_the_normal_equations_with_more_parameters_than_data():
    random, settings = np.random.default_rng(0), Learning(damping=0.5, decay=0.1)
    gradients, errors, now = random.normal(size=(6, 20)), random.normal(size=6), random.normal(size=20)
    g, e, variance = gradients - gradients.mean(0), errors - errors.mean(), errors.var()
    expected = np.linalg.solve(g.T @ g / 6 + 0.6 * variance * np.eye(20), g.T @ e / 6 - 0.1 * variance * now)
    np.testing.assert_allclose(least_squares_step(errors, gradients, now, settings), expected)


def learner_after(values, controller, **settings):
    learner = QLearner(controller, Learning(violation_weight=0, **settings))
    for value in values:
        learner.observe(Decision(*[None] * 5, cost=1.0, violation=0.0, value=value))
    return learner


def test_the_papers_step_is_rate_times_error_times_gradient_and_skips_failed_solves(puppet):
    learner = learner_after([10, 12, None, 500, 501], puppet, method="gradient", max_step=100)
    assert learner.batch["errors"] == [3, 2]
    assert learner.step() == pytest.approx(0.1 * 2.5 * 2)
    assert learner_after([1, None, 2, None, 3], puppet).step() is None


def test_steps_and_parameters_are_bounded(puppet):
    learner = learner_after([0, 1e6, 3e6], puppet, method="gradient", max_step=0.5)
    assert learner.step() == pytest.approx(0.5 * puppet.parameters["knob"].scale)
    assert learner.moved({"knob": np.array(4.9)}, np.array([1.0]))["knob"] == 5
