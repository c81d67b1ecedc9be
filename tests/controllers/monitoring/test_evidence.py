"""The screening and the diagnosis in open loop, on a chain of eight lags. A window has 72 steps."""

import re

import numpy as np
import pytest
from cosim_controllers import LinearModel, Scale
from cosim_controllers.monitoring.diagnosis import Cause, Diagnosis
from cosim_controllers.monitoring.evidence import Evidence
from cosim_controllers.monitoring.prediction import UsualErrors

WINDOW, SCALE = 72, Scale(unit="K", mean=0, spread=1)
LAGS = 0.5 * np.eye(8) + 0.5 * np.eye(8, k=-1)
# u enters at the first lag and v at the fifth. y is the last lag, and z the fourth.
MODEL = LinearModel(
    1.0, {"u": SCALE, "v": SCALE}, {"y": SCALE, "z": SCALE}, LAGS, 0.5 * np.eye(8)[:, [0, 4]], np.eye(8)[[7, 3]]
)


def readings(inputs, seed=0):
    return MODEL.predict(inputs) + np.random.default_rng(seed).normal(0, 0.02, (len(inputs), 2))


def watched(inputs, outputs, load=0.0):
    """With a baseline in which `load` comes and goes where v enters."""
    healthy = np.zeros((20 * WINDOW, 2))
    healthy[:, 1] = load * (np.arange(len(healthy)) // WINDOW % 2)
    usual, events = UsualErrors.fit(MODEL, [], WINDOW, [(0 * healthy, readings(healthy, seed=1))]), []
    evidence = Evidence(MODEL, [], ["u", "v"], usual, WINDOW, 8 * WINDOW, 1e4, lambda _, text: events.append(text))
    for row in zip(inputs, outputs, strict=True):
        evidence.take(*row)
        if evidence.is_block_over:
            evidence.score_block()
    return evidence, events


def test_a_fault_behind_a_delay_is_dated_and_sized_rightly():
    delivered = np.zeros((168, 2))
    delivered[146:, 0] = -1
    evidence, _ = watched(0 * delivered, readings(delivered), load=0.1)
    finding = Diagnosis(evidence, ["u", "v"])([156])
    size, doubt = map(float, re.search(r"'u' delivers (\S+) K less.* off by (\d+) %", finding.text).groups())
    assert finding.since == pytest.approx(146, abs=1) and size == pytest.approx(1, abs=0.05)
    assert abs(size - 1) < doubt / 100 <= 0.2


def test_a_usual_load_is_not_blamed_on_a_second_actuator():
    delivered = np.zeros((360, 2))
    delivered[100:, 0], delivered[250:, 1] = -1, 0.1
    evidence, _ = watched(0 * delivered, readings(delivered), load=0.1)
    evidence.correct(evidence.no_correction.with_input(0, 1, -1), 100)
    finding = Diagnosis(evidence, ["u", "v"])([100, 250])
    assert finding.cause in (Cause.NONE, Cause.ACTUATOR) and "'v'" not in finding.text


def test_a_plant_that_swings_faster_than_its_model_has_no_spiking_sensor():
    calm, jumps = readings(np.zeros((200, 2))), np.isin(np.arange(200), [110, 120, 130])[:, None] * [0.5, 0]
    swinging = calm + (np.arange(200) > 100)[:, None] * np.sin(np.arange(200) * 2.0)[:, None] * [0.16, 0]
    assert "'y' is spiking" in watched(0 * calm, calm + jumps)[1][0]
    assert watched(0 * calm, swinging)[1] == []
