"""Means over a step against a plant's own meter, and KPIs that count each value in the step that caused it."""

import numpy as np
import pytest

import cosim

ZONE = """
model Zone
  parameter Real C = 1.5e5;
  input Real set(start=15);
  output Real T(start=15, fixed=true);
  output Real P(unit="W") = min(7000, max(0, 7000*(set - T)));
  output Real E(unit="J", start=0, fixed=true, nominal=1e6);
equation
  C*der(T) = P - 100*T;
  der(E) = P;
end Zone;
"""


@pytest.fixture
def zone(write):
    pulses = {"type": "schedule", "output": "set", "period": "30min", "times": [0, "15min"], "values": [20, 10]}
    plant = {"type": "fmu", "source": str(write("Zone.mo", ZONE)), "mean": ["P"]}
    kpis = {"energy": {"reduce": "integral", "of": "P.mean", "unit": "J"}}
    return {"step": "15min", "duration": "3h", "components": {"plant": plant, "pulses": pulses}, "kpis": kpis}


@pytest.mark.parametrize("capacity", [5e3, 1.5e5, 5e6])
@pytest.mark.parametrize("step", ["15min", "5min"])
def test_a_mean_adds_up_to_the_plants_own_meter(zone, interface, capacity, step):
    keys = {"plant.interface": interface, "plant.parameters.C": capacity, "plant.step": "15min", "step": step}
    log = cosim.run(zone, overrides=keys)
    assert log.kpis()["energy"].value == pytest.approx(log["E"][-1], rel=2e-3)
    every = round(900 / log.step)
    np.testing.assert_allclose(
        log.per_step("P.mean")[::every] * 900, np.diff(log["E"][::every]), atol=3e-3 * log["E"][every]
    )


@pytest.mark.parametrize("edits", [{}, {'StepSize="true"': 'StepSize="false"'}])
def test_a_strangers_mean_has_its_closed_form(probe, fmi, interface, simulate, edits):
    log = simulate(probe(fmi, edits), interface=interface, mean=["x", "flag_out"])
    np.testing.assert_allclose(log["x.mean"], [0, *(1 + np.diff(np.exp(-log.time)))], atol=1e-4)
    np.testing.assert_allclose(log["flag_out.mean"], 1)


def test_a_mean_survives_a_resume(zone, interface, assert_same, monkeypatch):
    monkeypatch.setattr("cosim.running.run_into_log.CHECKPOINT_SECONDS", 0)
    keys = {"plant.interface": interface}
    assert cosim.run(zone, duration="75min", output="part.h5", overrides=keys).checkpoints()
    assert_same(cosim.run(zone, output="part.h5", resume=True, overrides=keys), cosim.run(zone, overrides=keys))


def test_an_integral_of_samples_points_to_the_mean(zone):
    assert not cosim.run(zone).events
    (note,) = cosim.run(zone, overrides={"kpis.energy.of": "P"}).events
    assert 'mean = ["P"]' in note.message


def test_a_feed_through_output_counts_in_the_step_of_its_input(write):
    source = write("Pump.mo", 'model Pump input Real Q; output Real P(unit="kW") = Q/4; end Pump;')
    demand = {"type": "profile", "period": "4h", "values": [0, 0, 0, 40], "signals": {"Q": {}}}
    keys = {
        "step": "1h",
        "duration": "4h",
        "components": {"demand": demand, "plant": {"type": "fmu", "source": str(source)}},
        "limits": {"fuse": {"signals": "P", "unit": "kW", "max": 7}},
        "kpis": {
            "energy": {"reduce": "integral", "of": "P", "unit": "kWh"},
            "peak": {"reduce": "max", "of": "P"},
            "over": {"reduce": "violation", "of": "fuse", "unit": "kWh"},
            "early": {"reduce": "sum", "of": "P", "until": "3h"},
        },
    }
    log = cosim.run(keys)
    assert [figure.value for figure in log.kpis().values()] == pytest.approx([10, 10, 3, 0])
    assert log.broken_limits() == [("fuse", "P", "max", 3, "kW", 3600, 3 * 3600)]
