import numpy as np
import pytest
from cosim_controllers import GruModel

import cosim


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    folder = tmp_path_factory.mktemp("week")
    return {name: cosim.run(f"aroma/{name}", duration="7d", output=folder / name) for name in ("mpc", "rule-based")}


def test_the_mpc_saves_two_percent_within_the_limits(week):
    mpc, rule = (log.kpis() for log in week.values())
    assert mpc["cost"].value <= 0.98 * rule["cost"].value
    assert mpc["mean_violation"].value <= 0.025
    assert mpc["solver_failures"].value == 0


def test_the_schedule_keeps_the_limits_and_could_not_be_lower(week):
    assert week["rule-based"].kpis()["mean_violation"].value == 0
    day, night = week["rule-based"].scenario["components"]["controller"]["values"]
    for lower in ([day - 0.1, night], [day, night - 0.1]):
        log = cosim.run("aroma/rule-based", duration="2d", overrides={"controller.values": lower})
        assert log.kpis()["mean_violation"].value > 0


def test_the_meter_follows_the_papers_formulas():
    log = cosim.run("aroma/rule-based", overrides={"controller.values": [82, 65]})
    power = 4185 * log["q0"] * (log["T0_s"] - log["T0_r"])
    cold = sum(np.maximum(log["T_s_min"] - log[f"T{load}_s"], 0) for load in range(1, 6))
    flow = np.maximum(10 - log["q0"], 0) + np.maximum(log["q0"] - 25, 0)
    assert cold.max() > 0 and flow.max() > 0
    np.testing.assert_allclose(log["violation"], cold + flow, atol=1e-12)
    np.testing.assert_allclose(log["cost"], log["c_elec"] * power / 1000 / 12 / 0.84)
    assert log.kpis()["temperature_violation"].value == pytest.approx(cold[:-1].sum() / 12)


def test_the_day_is_the_stated_one(week):
    log, hour = week["mpc"], 12
    assert [log[f"P{load}_c"][5 * hour] for load in range(1, 6)] == [155e3, 269e3, 140e3, 289e3, 145e3]
    assert log["T_s_min"][[7 * hour - 1, 7 * hour, 19 * hour - 1, 19 * hour]].tolist() == [65, 70, 70, 65]
    assert log["c_elec"][33 * hour] == 0.205


def mean_fit(model, data):
    predicted = model.predict(np.column_stack([data[name] for name in model.inputs]))[72:]
    measured = np.column_stack([data[name] for name in model.outputs])[72:]
    return np.mean(100 * (1 - np.linalg.norm(measured - predicted, axis=0) / measured.std(0) / len(measured) ** 0.5))


def test_the_shipped_model_fits_unseen_days_and_the_papers_fmu(reference):
    model = GruModel.load("aroma/model.json")
    assert mean_fit(model, cosim.run("aroma/unseen-days", seed=2024, duration="5d")) >= 95
    assert mean_fit(model, reference) >= 95
