import sys
from pathlib import Path

import numpy as np
import pytest
from cosim_controllers import GruModel, identify

import cosim

QUICK = {"states": 4, "training": {"iterations": 300, "window": 24, "washout": 10, "learning_rate": 0.03}}


@pytest.fixture
def experiment(write, data):
    write("plan.toml", 'experiment = "experiment.toml"')
    text = f"""
    step = 1
    duration = 2000
    components.plant = {{ type = "fmu", source = '{data / "Lag.mo"}' }}
    components.steps = {{ type = "random-steps", hold = [1, 8], signals.u = {{ unit = "degC", min = 10, max = 30 }} }}
    """
    return write("experiment.toml", text)


def test_a_model_learned_from_an_experiment_has_the_plants_step_response(experiment):
    model = identify("plan.toml", overrides=QUICK)
    assert (list(model.inputs), list(model.outputs)) == (["u"], ["y", "echo"])
    assert min(model.provenance["fit"].values()) > 95
    response = model.predict(np.repeat([15.0, 25.0], 20)[:, None])[20:, 0]
    np.testing.assert_allclose(response, 25 - 10 * np.exp(-np.arange(20) / 2), atol=0.4)


def test_the_seed_decides_the_model(experiment):
    brief = {**QUICK, "training.iterations": 5}
    a, b, c = (identify("plan.toml", seed=seed, overrides=brief).provenance["fit"] for seed in (1, 1, 2))
    assert a == b != c


def test_the_fit_is_scored_on_rows_that_training_never_saw(experiment, data):
    class Changing(cosim.Plant):
        inputs, outputs, y = {"u": "degC"}, {"y": "degC"}, 20.0

        def measure(self, time):
            return {"y": self.y}

        def step(self, time, inputs):
            self.y = inputs["u"] if time < 1600 else 40 - inputs["u"]

    log = cosim.run(experiment, components={"plant": Changing()})
    assert identify(logs=[log], overrides=QUICK).provenance["fit"]["y"] < -80


def test_the_command_trains_a_network_from_logs(experiment, write, cli):
    logs = [cosim.run(experiment, seed=seed).path for seed in (1, 2)]
    plan = """
    training = { iterations = 300, window = 24, washout = 10, learning_rate = 0.03 }
    cells.first = { inputs = ["u"], outputs = ["echo"], states = 2 }
    cells.second = { inputs = ["echo"], outputs = ["y"], states = 3 }
    """
    status, printed = cli("identify", write("network.toml", plan), *logs, "--output", "m.json")
    model = GruModel.load("m.json")
    assert (status, model.states) == (0, 5)
    assert model.provenance["fit"]["y"] > 90
    assert f"{model.provenance['fit']['y']:.1f} %" in printed


def test_the_papers_network_for_aroma_is_wired_whole(tmp_path):
    log = cosim.run("aroma/excitation", duration="2d")
    model = identify("aroma/identify-network", [log], overrides={"training.iterations": 2})
    assert (len(model.cells), model.states, len(model.provenance["fit"])) == (6, 30, 17)


@pytest.mark.parametrize(
    ("run_with", "settings", "message"),
    [
        ({"duration": 100}, {}, "too short"),
        ({"steps.signals.u.max": 10}, {}, "'u' never changes"),
        ({}, {"outputs": ["yy"]}, "no signal 'yy'. Did you mean 'y'"),
        ({}, {"cells.a": {"inputs": ["y"], "outputs": ["y", "echo"], "states": 1}}, "'a' reads 'y'"),
        ({}, {"cells.a": {"inputs": ["u"], "outputs": ["y"], "states": 1}}, "exactly one cell"),
        ({}, {"training.iteration": 1}, "Did you mean 'iterations'"),
    ],
)
def test_unusable_data_or_settings_are_refused(experiment, run_with, settings, message):
    with pytest.raises(cosim.InputError, match=message):
        identify(logs=[cosim.run(experiment, overrides=run_with)], overrides=settings)


def test_without_pytorch_the_message_has_the_command_and_no_file_is_left(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    status, printed = cli("identify", "aroma")
    assert (status, "[train]" in printed, list(Path().iterdir())) == (2, True, [])
