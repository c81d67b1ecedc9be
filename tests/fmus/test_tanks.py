import numpy as np
import pytest
from cosim_controllers import GruModel, Tracking
from cosim_controllers.mpc.tracking import Target
from scipy.integrate import simpson

import cosim

AREAS, HOLES = np.array([28, 32, 28, 32]) * 1e-4, np.array([7.1, 5.7, 7.1, 5.7]) * 1e-6
PUMPS, GRAVITY = np.array([3.33e-6, 3.35e-6]), 9.81


def levels(log):
    return np.column_stack([log[f"h{tank}"] for tank in range(1, 5)])


def held_at(voltages, duration="1h", step=60, **parameters):
    plant = {"type": "fmu", "source": "tanks", "hold": ["v1", "v2"]}
    plant["parameters"] = {"v1": voltages[0], "v2": voltages[1], **parameters}
    return cosim.run({"step": step, "duration": duration, "components": {"plant": plant}})


def error(log, tank, hours):
    rows = (log.time >= 3600 * hours[0]) & (log.time < 3600 * hours[1])
    return np.abs(log.read(f"h{tank}", "cm") - log.read(f"h{tank}_set", "cm"))[rows].mean()


@pytest.mark.parametrize(("voltages", "shares"), [((3, 3), (0.7, 0.6)), ((4.5, 2), (0.43, 0.34))])
def test_the_levels_settle_where_each_outflow_equals_its_inflow(voltages, shares):
    (one, two), (gamma1, gamma2) = PUMPS * voltages, shares
    upper = np.array([(1 - gamma2) * two, (1 - gamma1) * one])
    flows = np.array([*(np.array([gamma1 * one, gamma2 * two]) + upper), *upper])
    settled = levels(held_at(voltages, gamma1=gamma1, gamma2=gamma2))[-1]
    np.testing.assert_allclose(settled, (flows / HOLES) ** 2 / (2 * GRAVITY), rtol=2e-4)


def test_an_upper_tank_drains_by_torricellis_law_and_stays_empty():
    log = held_at((0, 0), duration=600, step=1)
    root = np.sqrt(0.016) - HOLES[2] / AREAS[2] * np.sqrt(GRAVITY / 2) * log.time
    np.testing.assert_allclose(log["h3"], np.maximum(root, 0) ** 2, atol=3e-5)
    assert np.abs(levels(log)[-1]).max() < 1e-7


def test_the_water_that_is_pumped_in_is_stored_or_leaves_the_lower_tanks():
    log = held_at((5, 1), duration=200, step=1)
    h = levels(log)
    left = simpson(np.sqrt(2 * GRAVITY * h[:, :2]) @ HOLES[:2], x=log.time)
    assert (h[-1] - h[0]) @ AREAS + left == pytest.approx(PUMPS @ [5, 1] * 200, rel=1e-5)


def test_the_shipped_model_predicts_an_unseen_run():
    log = cosim.run("tanks/excitation", duration="3h", seed=7)
    predicted = GruModel.load("tanks/model.json").predict(np.column_stack([log["v1"], log["v2"]]))[30:]
    measured = levels(log)[30:]
    assert np.all(
        np.linalg.norm(predicted - measured, axis=0) < 0.06 * np.linalg.norm(measured - measured.mean(0), axis=0)
    )


def test_the_mpc_reaches_constant_set_points_in_any_unit():
    targets = {
        "h1": {"set_point": 150, "unit": "mm", "weight": 0.01},
        "h2": {"set_point": 0.1, "unit": "m", "weight": 1e4},
    }
    log = cosim.run("tanks", duration="20min", overrides={"controller.objective.targets": targets})
    np.testing.assert_allclose(levels(log)[-1, :2], [0.15, 0.1], atol=3e-3)
    assert log.kpis()["solver_failures"].value == 0


def test_the_tracking_cost_weighs_each_error_in_its_own_unit():
    targets = {"a": Target(set_point="r", unit="degC", weight=2), "b": Target(set_point="r", unit="K")}
    objective, signals = Tracking(targets, terminal_factor=3), {"a": 21.0, "b": 296.15, "r": 20.0}
    assert objective.inputs == {"a": "degC", "b": "K", "r": "degC"}
    assert (objective.stage(signals, 10), objective.terminal(signals)) == pytest.approx((11, 33))


def test_the_supervisor_repairs_the_weak_pump_and_nothing_else_would():
    pytest.importorskip("torch")
    log = cosim.run("tanks/weak-pump", duration="5h", seed=5)
    alone = cosim.run("tanks/weak-pump", duration="2h", seed=5, overrides={"supervisor.enabled": False})
    times = {event.kind: event.time for event in reversed(log.events)}
    assert 3600 < times["alarm"] < times["model_replaced"] < times["recovered"]
    assert error(alone, 1, (1.5, 2)) > 5 * error(log, 1, (4.5, 5))
    assert all(error(log, tank, (4.5, 5)) < 1.5 * error(log, tank, (0, 1)) for tank in (1, 2))
