import json
import shutil
from pathlib import Path

import control
import numpy as np
import pytest
from cosim_controllers import EquationModel, LinearModel, Model, Scale, load_model

import cosim

ONE = Scale(unit="1", mean=0, spread=1)
HEATED = """
model Heated
  parameter Real tau = 20;
  input Real u(unit="W", start=0);
  output Real T(start=0, fixed=true);
  output Real loss = 2*T + u;
equation
  tau*der(T) = u - T;
end Heated;
"""


def test_a_linear_model_goes_to_python_control_and_back(random_linear):
    model, inputs = random_linear(), np.random.default_rng(0).normal(size=(20, 2))
    model.drift[:] = 0
    system = model.to_control()
    np.testing.assert_allclose(control.forced_response(system, U=inputs.T).outputs.T, model.predict(inputs), atol=1e-12)
    again = LinearModel.from_control(system, model.inputs, model.outputs)
    assert again.predict(inputs).tolist() == model.predict(inputs).tolist()


def test_a_continuous_system_is_sampled_and_its_feedthrough_shows_a_step_later():
    model = LinearModel.from_control(control.ss(-0.5, 0.5, 1, 3), {"u": ONE}, {"y": ONE}, step=2)
    np.testing.assert_allclose(model.predict(np.ones((4, 1)))[:, 0], [0, *(4 - np.exp(-np.arange(1, 4)))])


def test_equations_predict_states_feedthrough_and_means_as_the_analytic_solution(write):
    model = EquationModel(write("Heated.mo", HEATED), parameters={"tau": 10}, mean=["T"]).at_step(5)
    t = 5.0 * np.arange(1, 6)
    rise, mean = 1 - np.exp(-t / 10), 1 - 2 * (np.exp(-(t - 5) / 10) - np.exp(-t / 10))
    np.testing.assert_allclose(model.predict(np.ones((6, 1)))[1:].T, [rise, 2 * rise + 1, mean], atol=1e-3)
    assert set(model.step_outputs) == {"loss", "T.mean"}


def test_a_stiff_model_is_stepped_stably():
    class Stiff(Model):
        inputs, outputs, start = {"u": ONE}, {"y": ONE}, [0, 0]

        def derivative(self, x, v):
            return [1e5 * (v[0] - x[0]), x[0] - x[1]]

        def output(self, x):
            return x[1]

    predicted = Stiff().at_step(0.5).predict(np.ones((6, 1)))[:, 0]
    np.testing.assert_allclose(predicted, 1 - np.exp(-0.5 * np.arange(6)), atol=0.01)


def test_equations_that_read_the_time_are_refused(write):
    with pytest.raises(cosim.InputError, match="reads `time`"):
        EquationModel(write("Heated.mo", HEATED.replace("u - T", "u - T + sin(time)")))


def test_a_fitted_model_moves_with_its_source(write):
    model = EquationModel(write("a/Heated.mo", HEATED)).at_step(5).with_parameters({"tau": 7})
    model.save("a/m.json")
    expected = model.predict(np.ones((4, 1)))
    shutil.move("a", "b")
    np.testing.assert_allclose(load_model("b/m.json").predict(np.ones((4, 1))), expected)


@pytest.mark.parametrize("kind", ["linear", "equations"])
def test_a_model_of_format_1_predicts_as_it_did(data, kind):
    model = load_model(data / "formats" / f"model-{kind}-1.json")
    predicted = model.predict(np.ones((4, len(model.inputs))))[-1]
    np.testing.assert_allclose(predicted, model.provenance["fourth_row_for_ones"], rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "newer release"), ({"B": [[1]]}, "of shape"), ({"A": None}, "not a usable model")],
)
def test_a_damaged_linear_model_is_refused(random_linear, change, message):
    Path("m.json").write_text(json.dumps(json.loads(random_linear().to_json()) | change))
    with pytest.raises(cosim.InputError, match=message):
        load_model("m.json")
