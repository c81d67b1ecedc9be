"""Short forms of the field supervisor's study, and the other kinds of model."""

import numpy as np
import pytest
from cosim_controllers import make_baseline

import cosim


def told(log):
    return [event for event in log.events if event.source == "supervisor"]


def test_a_cold_station_is_called_within_hours_and_a_dead_thermometer_within_minutes():
    faults = {
        "faults.station": {"signal": "T0_s", "at": "24h", "offset": -1},
        "faults.sensor": {"signal": "T3_s", "at": "14h", "stuck": 0},
    }
    log = cosim.run("aroma/field", duration="2d", overrides=faults)
    failed, alarm, corrected = told(log)
    assert failed.message.startswith("'T3_s' is dead") and failed.time <= 14.25 * 3600
    assert "actuator of 'T0_s'" in alarm.message and 24 < alarm.time / 3600 < 30 and corrected.kind == "input_corrected"
    assert log["violation"][:288].mean() < 0.01 and log["violation"][360:].mean() < 0.02
    assert "warning" not in [event.kind for event in log.events]


def test_case_3_gets_a_new_model_without_an_experiment():
    factors = enumerate([0.9, 1.264, 0.4, 0.763, 0.576], 1)
    keys = {f"demand.signals.P{load}_c.change": {"at": "12h", "factor": factor} for load, factor in factors}
    log = cosim.run("aroma/field", duration="3d", overrides=keys | {"controller.model": "aroma/model-narrow.json"})
    kinds = [event.kind for event in told(log)]
    assert "new operating point" in told(log)[0].message and "'P3_c'" in told(log)[0].message
    assert "model_replaced" in kinds and "identification_started" not in kinds
    assert log["violation"][-288:].mean() < 0.006  # 0.02 with the old model
    assert "another model" in next(event.message for event in log.events if event.kind == "warning")


def test_the_released_baseline_is_known_to_be_without_noise():
    log = cosim.run("aroma/supervised", duration="5min", overrides={"noise.t": {"signals": "T1_s", "std": 0.2}})
    assert any("less noise on T1_s" in event.message for event in log.events if event.source == "monitor")


def test_an_unstable_plant_with_equations_for_its_model_and_one_sensor(write):
    write(
        "plan.toml",
        """
        scenario = "reactor/mpc"
        window = 30
        signals = { T = "K", T_set = "K" }
        quantities.error = "abs(T - T_set)"
        features.error = { of = "error", worse = "higher" }
        """,
    )
    make_baseline("plan.toml", duration="40min", seed=1000).save("baseline.json")
    keys = {
        "components.monitor": {"type": "monitor", "baseline": "baseline.json"},
        "components.supervisor.type": "field-supervisor",
        "faults.sensor": {"signal": "T", "at": "10min", "until": "10min 30s", "stuck": 0},
    }
    log = cosim.run("reactor/mpc", overrides=keys)
    assert [event.kind for event in told(log)] == ["note", "sensor_failed", "sensor_restored"]
    assert "no fitted parameters" in told(log)[0].message
    assert np.abs(log["T"] - log["T_set"])[190:280].max() == pytest.approx(0, abs=1.5)


def test_a_run_resumes_exactly_while_a_new_gru_is_on_trial(monkeypatch):
    make_baseline("tanks", scenario="tanks/mpc", duration="2h").save("baseline.json")
    keys = {
        "plant.parameters": {"gamma1": 0.66, "gamma2": 0.63},
        "components.monitor": {"type": "monitor", "baseline": "baseline.json"},
        "components.supervisor": {"type": "field-supervisor", "identification": {"training": {"iterations": 40}}},
    }
    whole, wall = cosim.run("tanks/mpc", duration="55min", overrides=keys), [0.0]
    kill = round(next(event.time for event in whole.events if event.kind == "model_replaced") / 10) + 20
    monkeypatch.setattr("cosim.running.run_into_log.perf_counter", lambda: wall[0])

    def progress(done, total):
        wall[0] += 2 * (done == kill - 3)
        if done == kill:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.run("tanks/mpc", duration="55min", overrides=keys, output="run.h5", progress=progress)
    assert cosim.Log("run.h5").checkpoints()["latest"].row > kill - 4
    resumed = cosim.run("tanks/mpc", duration="55min", overrides=keys, output="run.h5", resume=True)
    for name in whole.signals:
        np.testing.assert_array_equal(resumed[name], whole[name], name)
