from pathlib import Path

import numpy as np
import pytest
from cosim_controllers import GruModel, LinearModel, Scale, identify, load_model
from cosim_controllers.identification.data import Data, Series
from cosim_controllers.identification.plan import Plan
from cosim_controllers.identification.subspace import fit_linear
from cosim_controllers.identification.workflow import fit_model
from cosim_controllers.models.base import units_of
from cosim_controllers.models.quality import doubt

import cosim


def data_of(model, lengths, noise=0.01):
    random, segments = np.random.default_rng(0), []
    for length in lengths:
        inputs = random.normal(size=(length // 4, len(model.inputs))).repeat(4, axis=0)
        outputs = model.predict(inputs, random.normal(size=model.states))
        segments.append(Series(inputs, outputs + noise * random.normal(size=outputs.shape)))
    return Data(1.0, units_of(model.inputs), units_of(model.outputs), segments)


def pulse_response(model, steps):
    return np.array([model.C @ np.linalg.matrix_power(model.A, step) @ model.B for step in range(steps)])


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_a_system_with_several_signals_is_found_from_separate_segments(random_linear, seed, noise):
    truth = random_linear(seed)
    found = fit_linear(data_of(truth, [600, 20, 900, 400], noise))
    assert found.states == 3
    np.testing.assert_allclose(pulse_response(found, 20), pulse_response(truth, 20), atol=0.02)
    np.testing.assert_allclose(list(found.provenance["noise"].values()), noise, atol=0.003)


@pytest.mark.parametrize("delay", [5, 60])
def test_a_dead_time_is_found(delay):
    a, one = np.eye(delay + 1, k=-1), Scale(unit=None, mean=0, spread=1)
    a[-1, -1] = 0.8
    truth = LinearModel(1.0, {"u": one}, {"y": one}, a, np.eye(delay + 1, 1), np.eye(1, delay + 1, delay))
    found = fit_linear(data_of(truth, [4000]))
    np.testing.assert_allclose(pulse_response(found, 90), pulse_response(truth, 90), atol=0.02)


def test_the_last_steps_alone_give_the_plant_as_it_has_become():
    one = Scale(unit=None, mean=0, spread=1)
    old, new = (LinearModel(1.0, {"u": one}, {"y": one}, [[0.8]], [[gain]], [[1.0]]) for gain in (1.0, 0.5))
    data = data_of(new, [400, 200, 400])
    *seen, unseen = data_of(old, [2000]).segments + data.segments
    plan = Plan(kind="linear", training={"last_steps": 500})
    found = fit_model(plan, data._replace(segments=seen), [unseen])
    np.testing.assert_allclose(pulse_response(found, 20), pulse_response(new, 20), atol=0.01)


def test_auto_takes_a_linear_model_for_an_integrator_and_draws_it(cli):
    status, printed = cli("identify", "buffer", "--report", "fit.html")
    model = load_model("model.json")
    assert (status, "Kind: linear. States: 1" in printed, "poorly" in printed) == (0, True, False)
    assert (model.A.item(), (model.C @ model.B).item()) == pytest.approx((1, 0.005), rel=2e-3)
    assert "h: FIT 99" in Path("fit.html").read_text(encoding="utf-8")


def test_an_unstable_plant_is_identified_in_a_closed_loop_and_then_held():
    plan = {"kind": "auto", "inputs": ["Tc"], "outputs": ["T"]}
    near = {"set_point.signals.T_set": {"min": 349, "max": 354}}
    model = identify(logs=[cosim.run("reactor/excitation", overrides=near)], overrides=plan)
    assert np.abs(np.linalg.eigvals(model.A)).max() > 1.05
    log = cosim.run("reactor", overrides={"controller.model": str(model.save("m.json")), "controller.unmeasured": []})
    assert (log.events, log["T"][-100:].mean()) == ([], pytest.approx(355, abs=0.05))


def test_parameters_of_the_equations_are_found():
    model = identify("reactor", [cosim.run("reactor/excitation", duration="30min")])
    assert model.provenance["fitted"] == pytest.approx({"k0": 1.2e9, "cooling": 5e4 / 23900 / 60}, rel=0.02)
    assert load_model(model.save("m.json")).parameters == model.parameters


def test_it_learns_from_what_the_sensors_measured_and_leaves_their_gaps_out():
    keys = {"noise.sensor.std": 2, "faults.gap": {"signal": "y", "at": "2h", "until": "3h", "missing": True}}
    model = identify("lag", [cosim.run("lag/excitation", duration="12h", overrides=keys)], overrides={"kind": "linear"})
    assert model.provenance["noise"]["y"] == pytest.approx(2, rel=0.15)
    assert model.provenance["rows"] == pytest.approx(0.8 * 11 * 360, abs=2)


def test_a_poor_model_is_called_so_when_it_is_written_and_when_it_is_used():
    brief = {"kind": "gru", "states": 2, "training": {"iterations": 20, "window": 30, "washout": 10}}
    with pytest.warns(UserWarning, match="predicts 'h' poorly.*integrates"):
        model = identify("buffer", overrides=brief)
    log = cosim.run("buffer", duration=10, overrides={"controller.model": str(model.save("m.json"))})
    assert (log.events[0].kind, log.events[0].message) == ("warning", doubt(model))
    assert doubt(GruModel.load("aroma/model.json")) is None


def test_auto_takes_a_gru_for_a_plant_that_is_far_from_linear():
    class Squaring(cosim.Plant):
        inputs, outputs, y = {"u": "1"}, {"y": "1"}, 0.0

        def measure(self, time):
            return {"y": self.y}

        def step(self, time, inputs):
            self.y = 0.5 * self.y + (inputs["u"] / 10 - 5) ** 2

    log = cosim.run("lag/excitation", duration="6h", components={"plant": Squaring()})
    training = {"iterations": 250, "window": 20, "washout": 8, "learning_rate": 0.03}
    model = identify(logs=[log], overrides={"kind": "auto", "states": 4, "training": training})
    assert (model.provenance["kind"], list(model.provenance["tried"])) == ("gru", ["linear", "gru"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [({"equations.fit": ["k00"]}, "Did you mean 'k0'"), ({"kind": "linear"}, "need each other")],
)
def test_a_wrong_plan_is_refused(overrides, message):
    with pytest.raises(cosim.InputError, match=message):
        identify("reactor", [cosim.run("reactor/excitation", duration="5min")], overrides=overrides)
