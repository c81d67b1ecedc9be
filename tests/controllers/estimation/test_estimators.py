import casadi as ca
import numpy as np
import pytest
from cosim_controllers.estimation.kalman import kalman_filter
from cosim_controllers.estimation.moving_horizon import MovingHorizon
from cosim_controllers.estimation.process import Noise, Process


def course(steps, seed=0):
    random = np.random.default_rng(seed)
    inputs, measured = random.normal(size=(steps, 2)), 0.3 * random.normal(size=(steps, 3))
    measured[1, 0] = measured[3] = np.nan
    return zip(inputs, measured, strict=True)


def process_of(model):
    return Process(model, Noise(measurement=0.3), offset_free=True, controls=["u"])


def test_every_models_filter_equals_the_textbooks_with_gaps_and_disturbances(random_model, random_linear, swinging):
    for model in (random_model(), random_linear(), swinging):
        process = process_of(model)
        estimator, (advance, output) = kalman_filter(process), process.functions
        assert (len(process.disturbed_inputs), len(process.disturbed_outputs)) == (1, 2)
        z, v = ca.MX.sym("z", process.size), ca.MX.sym("v", 2)
        slopes = ca.Function("slopes", [z, v], [ca.jacobian(advance(z, v), z), ca.jacobian(output(z), z)])
        state, covariance = estimator.state.copy(), estimator.covariance.copy()
        for inputs, measured in course(6):
            seen = np.isfinite(measured)
            h = slopes(state, inputs)[1].full()[seen]
            if model is not swinging or seen.any():
                gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + np.diag(process.deviations[seen] ** 2))
                state = state + gain @ (measured - output(state).full().ravel())[seen]
                covariance = covariance - gain @ h @ covariance
            f = slopes(state, inputs)[0].full()
            state, covariance = advance(state, inputs).full().ravel(), f @ covariance @ f.T + process.step_covariance
            estimator.correct(measured)
            estimator.predict(inputs)
            np.testing.assert_allclose(estimator.state, state, atol=1e-8)
            np.testing.assert_allclose(estimator.covariance, covariance, atol=1e-8)


def test_on_a_linear_model_the_moving_horizon_is_the_kalman_filter(random_linear):
    process = process_of(random_linear())
    both = kalman_filter(process), MovingHorizon(process, 4)
    for inputs, measured in course(12):
        for estimator in both:
            estimator.correct(measured)
        np.testing.assert_allclose(both[0].state, both[1].state, atol=1e-8)
        for estimator in both:
            estimator.predict(inputs)


def test_the_moving_horizon_finds_the_optimum_of_ipopt(swinging):
    process = Process(swinging, Noise(measurement=0.3))
    process.step_covariance[:] = 0.04 * np.eye(2)
    estimator, (advance, output), rows = MovingHorizon(process, 10), process.functions, list(course(6))
    estimator.set_state([np.zeros(2), np.eye(2), [], [], []])
    x = ca.SX.sym("x", 2, len(rows))
    cost = ca.sumsqr(x[:, 0])
    for step, (inputs, measured) in enumerate(rows):
        estimator.correct(measured)
        cost += ca.sumsqr((output(x[:, step]) - np.nan_to_num(measured)) * np.isfinite(measured) / 0.3)
        if step + 1 < len(rows):
            estimator.predict(inputs)
            cost += ca.sumsqr(x[:, step + 1] - advance(x[:, step], inputs)) / 0.04
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    best = ca.nlpsol("truth", "ipopt", {"x": ca.vec(x), "f": cost}, quiet)(x0=0)["x"].full().ravel()
    np.testing.assert_allclose(estimator.state, best[-2:], atol=2e-4)


def test_a_sensors_noise_comes_from_the_user_then_the_scenario_or_the_data(random_linear, random_model):
    model = random_linear()
    model.provenance = {"noise": {"a": 0.5, "b": 0.2}}
    assert Process(model).deviations.tolist() == [0.5, 0.2, 0.01]
    told = Process(model, Noise(sensors={"a": 3}), scenario_noise={"a": 1, "b": 0.4, "c": 1e-4})
    assert told.deviations.tolist() == [3, 0.4, 1e-4]
    gru = random_model()
    assert Process(gru, scenario_noise={"a": 9}).deviations[0] == pytest.approx(0.01 * gru.outputs["a"].spread)
    assert Process(gru, Noise(sensors="auto"), scenario_noise={"a": 9}).deviations[0] == 9
