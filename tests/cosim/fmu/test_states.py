"""Saving a run, and going on from it."""

import numpy as np
import pytest

import cosim

HELD = ["n_in", "flag_in", "text_in"]


@pytest.fixture(autouse=True)
def checkpoint_at_each_step(monkeypatch):
    """These runs are over before the first checkpoint is due, and would be resumed by replay alone."""
    monkeypatch.setattr("cosim.running.run_into_log.CHECKPOINT_SECONDS", 0)


def scenario(fmu, **settings):
    steps = {"type": "random-steps", "signals": {"u": {"min": -1, "max": 1}}, "hold": [0.25, 1]}
    plant = {"type": "fmu", "source": fmu, "hold": HELD, **settings}
    return {"step": 0.25, "duration": 5, "components": {"steps": steps, "plant": plant}}


def assert_resumes_exactly(settings):
    whole = cosim.run(settings, output="whole.h5")
    cosim.run(settings, duration=2.25, output="parts.h5")
    parts = cosim.run(settings, output="parts.h5", resume=True)
    assert len(parts.time) == 21
    for name in whole:
        assert parts[name].tolist() == whole[name].tolist(), name
    return parts


@pytest.mark.parametrize("kind", ["fmu", "fmu-controller"])
def test_a_run_goes_on_bit_for_bit(probe, fmi, interface, kind):
    hold = HELD + ["v", "small"] * (fmi == 3)
    assert_resumes_exactly(scenario(probe(fmi), type=kind, interface=interface, hold=hold))


@pytest.mark.parametrize("isolate", [False, True])
def test_our_own_fmus_go_on_bit_for_bit_in_any_process(data, interface, isolate):
    assert_resumes_exactly(scenario(data / "Lag.mo", interface=interface, hold=[], isolate=isolate, warm_up=1))


def test_an_fmu_that_cannot_save_is_replayed(probe, interface):
    assert_resumes_exactly(
        scenario(probe(edits={'SerializeFMUstate="true"': 'SerializeFMUstate="0"'}), interface=interface)
    )


def test_a_false_claim_to_save_does_not_end_the_run(probe):
    log = assert_resumes_exactly(scenario(probe(), parameters={"behaviour": "cannot_save"}))
    assert any("claims that it can save" in event.message for event in log.events)


def lag(data, interface="cs", **settings):
    plant = {"type": "fmu", "source": data / "Lag.mo", "hold": ["u"], "interface": interface, **settings}
    return {"step": 1, "duration": 4, "components": {"plant": plant}}


@pytest.mark.parametrize(
    ("before", "after", "tau", "u"), [({}, {"tau": 0.5}, 0.5, 1), ({"tau": 7}, {}, 2, 1), ({}, {"u": 3}, 2, 3)]
)
def test_a_branch_takes_new_values(data, interface, before, after, tau, u):
    trunk = cosim.run(lag(data, interface, parameters=before), duration=2)
    y = cosim.run(lag(data, interface, parameters=after), branch=trunk)["y"]
    np.testing.assert_allclose(y[2:], u + (trunk["y"][-1] - u) * np.exp(-np.arange(3) / tau), atol=2e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": {"y0": 3}}, "'y0' acts only when the FMU starts"),
        ({"interface": "me"}, "interface: .* saved with cs"),
        ({"tolerance": 1e-3}, "tolerance: "),
        ({"warm_up": 1}, "warm_up: "),
    ],
)
def test_a_change_that_could_not_take_effect_is_refused(data, settings, message):
    trunk = cosim.run(lag(data), duration=2)
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(lag(data, **settings), branch=trunk)


def test_saving_can_be_turned_off(probe):
    log = assert_resumes_exactly(scenario(probe(), parameters={"behaviour": "cannot_save"}, save_state=False))
    assert not any(event.kind == "warning" for event in log.events)
