import json
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from cosim_controllers import GruModel
from cosim_controllers.estimation.kalman import kalman_filter
from cosim_controllers.estimation.process import Noise, Process
from cosim_controllers.identification.training import TorchGru, scaled
from cosim_controllers.models.gru import GruEquations
from cosim_controllers.models.gru_kernel import CompiledGru
from hypothesis import given
from hypothesis import strategies as st

import cosim


def torch_prediction(model, inputs):
    outputs = TorchGru(model)(scaled(inputs, model.inputs)[:, None])[:, 0].detach().double().numpy()
    mean, spread = np.array([(scale.mean, scale.spread) for scale in model.outputs.values()]).T
    return outputs * spread + mean


@given(seed=st.integers(0, 2**32))
def test_casadi_equals_pytorch(random_model, seed):
    model, inputs = random_model(seed), 3 * np.random.default_rng(seed).normal(size=(30, 2))
    np.testing.assert_allclose(model.predict(inputs)[1:], torch_prediction(model, inputs)[:-1], atol=1e-5)


def test_casadi_equals_pytorch_for_the_shipped_model(reference):
    model = GruModel.load("aroma/model.json")
    inputs = np.column_stack([reference[name] for name in model.inputs])
    np.testing.assert_allclose(model.predict(inputs)[1:], torch_prediction(model, inputs)[:-1], atol=1e-4)


@given(seed=st.integers(0, 2**32))
def test_the_compiled_filter_equals_the_textbooks_with_casadis_jacobians(random_model, seed):
    model, random = random_model(seed), np.random.default_rng(seed)
    equations, estimator = GruEquations(model), kalman_filter(Process(model, Noise(state=0.1, measurement=0.3)))
    x, v, weights = ca.MX.sym("x", model.states), ca.MX.sym("v", 2), ca.MX(equations.pack(model))
    results = [equations.advance(x, v, weights), equations.output(x, weights)]
    truth = ca.Function("truth", [x, v], [*results, *(ca.jacobian(result, x) for result in results)])
    noise = np.diag([(0.3 * scale.spread) ** 2 for scale in model.outputs.values()])
    state, covariance = np.zeros(model.states), np.eye(model.states)
    for _ in range(3):
        inputs, measured = random.normal(size=2) * 10 ** random.uniform(-2, 2), random.normal(size=3)
        _, outputs, _, slopes = (result.full() for result in truth(state, inputs))
        gain = covariance @ slopes.T @ np.linalg.inv(slopes @ covariance @ slopes.T + noise)
        following, _, jacobian, _ = (r.full() for r in truth(state + gain @ (measured - outputs.ravel()), inputs))
        covariance = jacobian @ (covariance - gain @ slopes @ covariance) @ jacobian.T + 0.01 * np.eye(model.states)
        state = following.ravel()
        estimator.correct(measured)
        estimator.predict(inputs)
        np.testing.assert_allclose(estimator.state, state, rtol=0, atol=1e-12)
        np.testing.assert_allclose(estimator.covariance, covariance, rtol=0, atol=1e-12)


def test_the_compiled_gates_saturate_and_pass_nan_on(random_model):
    model = random_model()
    compiled, state = CompiledGru(model), np.zeros(model.states)
    compiled.load(GruEquations(model).pack(model).full().ravel())
    for huge in (1e5, -1e300):
        assert np.abs(compiled.advance(state, np.full(2, huge))).max() <= 1
    assert np.isnan(compiled.advance(state, np.full(2, np.nan))).all()


def test_a_saved_model_is_the_same_model(random_model):
    model, inputs = random_model(), np.ones((5, 2))
    assert GruModel.load(model.save("m.json")).predict(inputs).tolist() == model.predict(inputs).tolist()


def test_a_model_of_format_1_predicts_as_it_did(data):
    model = GruModel.load(data / "formats" / "model-1.json")
    np.testing.assert_allclose(model.predict(np.ones((4, 2)))[-1], model.provenance["fourth_row_for_ones"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(format_version=2), "newer release"),
        (lambda stored: stored.pop("weights"), "lacks 'weights'"),
        (lambda stored: next(iter(stored["weights"].values()))["input_bias"].pop(), "of shape"),
    ],
)
def test_a_damaged_model_is_refused(random_model, change, message):
    stored = json.loads(random_model().save("m.json").read_text())
    change(stored)
    Path("m.json").write_text(json.dumps(stored))
    with pytest.raises(cosim.InputError, match=rf"m\.json.*{message}"):
        GruModel.load("m.json")


def test_the_filter_finds_a_hidden_state_sooner_than_the_model_alone(random_model):
    model, random = random_model(), np.random.default_rng(1)
    inputs, truth = random.normal(size=(5, 2)), random.uniform(-0.5, 0.5, model.states)
    measured = model.predict(inputs, truth)
    estimator = kalman_filter(Process(model, Noise(state=1e-6, measurement=1e-3)))
    for row in range(4):
        estimator.correct(measured[row])
        estimator.predict(inputs[row])
    filtered, blind = model.predict(inputs[4:], estimator.state)[0], model.predict(inputs)[4]
    assert np.linalg.norm(filtered - measured[4]) < 0.1 * np.linalg.norm(blind - measured[4])
