"""What users ask of the MPC, on the shipped example plants."""

import casadi as ca
import numpy as np
import pytest
from cosim_controllers import Mpc, Objective

import cosim


def kinds(log):
    return [event.kind for event in log.events]


def late_error(log, name):
    return (log[name] - log[f"{name}_set"])[int(0.85 * len(log.time)) :].mean()


def on_tanks(objective, duration="2min", **keys):
    controller = Mpc("tanks/model.json", objective, ["v1", "v2"], horizon=12, blocks=12, penalty=1e4)
    return cosim.run("tanks/mpc", duration=duration, components={"controller": controller}, overrides=keys)


@pytest.mark.parametrize(
    ("plant", "output", "noise"), [("lag", "y", 0.1), ("buffer", "h", 0.003), ("reactor", "T", 0.1)]
)
def test_an_unmeasured_load_leaves_no_offset_and_less_error_than_under_the_pid(plant, output, noise):
    ours, pid = cosim.run(plant), cosim.run(f"{plant}/pid")
    plain = cosim.run(plant, overrides={"controller.offset_free": False})
    assert abs(late_error(ours, output)) < noise / 3 < abs(late_error(plain, output)) / 3
    assert np.abs(ours[output] - ours[f"{output}_set"]).sum() < 0.9 * np.abs(pid[output] - pid[f"{output}_set"]).sum()
    assert (ours.kpis()["over_limit"].value, ours.events) == (0, [])


def test_a_limit_is_kept_without_offset_too():
    log = cosim.run("lag", overrides={"limits.ceiling.max": 57})
    assert log["y"][-100:].mean() == pytest.approx(57, abs=0.2)


def test_a_gru_rides_out_a_weak_pump():
    fault = {"faults.pump": {"signal": "v1", "gain": 0.8}, "set_points.scale": [1, 1], "set_points.period": "2h"}
    plain, free = (cosim.run("tanks/mpc", overrides={**fault, "controller.offset_free": on}) for on in (False, True))
    errors = [abs((log.read("h1", "cm") - log["h1_set"])[250:330].mean()) for log in (plain, free)]
    assert errors[1] < 0.01 < 0.1 < errors[0]


def test_multiple_shooting_holds_the_reactor_over_a_horizon_that_single_shooting_cannot():
    log = cosim.run("reactor", duration="7min", overrides={"controller.horizon": 50, "controller.blocks": 50})
    assert (log.events, log["T"][-10:].mean()) == ([], pytest.approx(355, abs=0.3))


def test_modelica_source_and_a_class_of_the_users_steer_alike(write):
    source = cosim.find_file("buffer").parents[2] / "modelica" / "BufferTank.mo"
    write(
        "own.py",
        """
        from cosim_controllers import Model, Scale

        class Tank(Model):
            inputs = {"qin": Scale(unit="l/s", mean=10, spread=1), "qout": Scale(unit="l/s", mean=10, spread=1)}
            outputs = {"h": Scale(unit="m", mean=1, spread=0.1)}
            start = [1]

            def advance(self, x, v):
                return x + self.step * (v[0] - v[1]) / 2000

            def output(self, x):
                return x
        """,
    )
    one, other = (
        cosim.run("buffer", overrides={"controller.model": m}) for m in (str(source), {"type": "own.py:Tank"})
    )
    np.testing.assert_allclose(one["qin"], other["qin"], atol=1e-4)
    assert abs(late_error(one, "h")) < 0.001


@pytest.mark.parametrize("estimator", ["kalman", "mhe"])
def test_a_missing_measurement_is_bridged(estimator):
    gap = {"signal": "y", "at": "15min", "until": "30min", "missing": True}
    log = cosim.run("lag", duration="40min", overrides={"faults.gap": gap, "controller.estimator": estimator})
    assert (log.events, log["y"][179]) == ([], pytest.approx(60, abs=1))


def test_a_missing_forecast_signal_is_bridged():
    log = cosim.run("lag", duration="30min", overrides={"faults.gap": {"signal": "y_set", "missing": True}})
    assert log["y"][-1] == pytest.approx(60, abs=0.3)


@pytest.mark.parametrize(
    ("plant", "keys", "at"),
    [
        ("reactor", {"controller.estimator": "mhe", "duration": "1min"}, "30s"),
        ("heater", {"duration": "4h"}, "125min"),
        ("lag", {"duration": "30min", "limits.control.rate": 1}, "19min"),
    ],
)
def test_a_restored_controller_goes_on_exactly(plant, keys, at):
    class Meddler(cosim.Supervisor):
        def setup(self, context):
            self.controller = context.components["controller"]

        def step(self, time, inputs):
            now = self.controller.get_state()
            self.controller.set_state(getattr(self, "first", now))
            self.controller.set_state(now)
            self.first = getattr(self, "first", now)

    whole = cosim.run(plant, overrides=keys)
    control = next(name for name, info in whole.signals.items() if info.role == "input")
    assert cosim.run(plant, overrides=keys, branch=whole, at=at)[control].tolist() == whole[control].tolist()
    assert cosim.run(plant, overrides=keys, components={"m": Meddler()})[control].tolist() == whole[control].tolist()


@pytest.mark.parametrize("blocks", [4, 12])
def test_a_rate_limit_holds_for_every_move(blocks):
    keys = {"limits.pumps.rate": 0.6, "limits.pumps.per": "1min", "controller.blocks": blocks}
    log = cosim.run("tanks/mpc", duration="10min", overrides=keys)
    assert (log.events, np.abs(np.diff([log["v1"], log["v2"]])).max()) == ([], pytest.approx(0.1))


def test_a_rate_limit_on_an_output_slows_it():
    log = cosim.run("buffer", duration="40min", overrides={"limits.ceiling.rate": 0.02, "noise.sensor.std": 0})
    assert (np.abs(np.diff(log["h"])).max(), log["h"][-1]) == pytest.approx((0.02, 1.3), rel=0.02)


def test_a_constraint_covers_the_move_that_is_applied():
    class Capped(Objective):
        inputs = {"h1": "cm", "v1": "V", "v2": "V"}

        def stage(self, signals, step):
            return (signals["h1"] - 18) ** 2

        def constraints(self, signals):
            return {"supply": signals["v1"] + signals["v2"] - 6}

    log = on_tanks(Capped())
    np.testing.assert_allclose(log["v1"] + log["v2"], 6, atol=1e-6)


def test_an_absolute_value_is_solved_exactly():
    class Sparing(Objective):
        inputs = {"h1": "cm", "v1": "V", "v2": "V"}

        def stage(self, signals, step):
            return (signals["h1"] - 13) ** 2 + 0.1 * ca.fabs(signals["v1"] - 3.25) + 5 * ca.fabs(signals["v2"] - 3.25)

    log = on_tanks(Sparing())
    assert log.events == []
    np.testing.assert_allclose(log["v2"], 3.25, atol=1e-5)


def test_the_heater_keeps_its_least_times():
    log = cosim.run("heater", duration="1d", overrides={"controller.discrete.on.min_off": "25min"})
    switches = np.flatnonzero(np.diff(log["on"].astype(int))) + 1
    lengths, was_on = np.diff(switches), log["on"][switches[:-1]] > 0
    assert (lengths[was_on].min() >= 3, lengths[~was_on].min()) == (True, 5)
    assert log["T"][150:].mean() == pytest.approx(21, abs=0.4)


def test_an_input_that_the_plant_reads_as_a_whole_number_gets_one():
    class Staged(cosim.Plant):
        inputs, outputs, level = {"qin": cosim.Port("l/s", dtype=int), "qout": "l/s"}, {"h": "m"}, 1.0

        def measure(self, time):
            return {"h": self.level}

        def step(self, time, inputs):
            self.level += (inputs["qin"] - inputs["qout"]) / 200

    log = cosim.run("buffer", duration="25min", components={"plant": Staged()}, overrides={"controller.blocks": 5})
    assert (log.signals["qin"].dtype, log["h"][-1]) == (int, pytest.approx(1.3, abs=0.01))


def test_limits_that_cross_or_cannot_be_met_are_named():
    floor = {"signals": "y", "unit": "1", "min": 70}
    log = cosim.run("lag", duration="10min", overrides={"limits.floor": floor})
    assert kinds(log)[:2] == ["warning", "limit_unmet"]
    assert "by 'floor' it must be at least 70, and by 'ceiling' at most 65" in log.events[0].message

    log = cosim.run("lag", duration="10min", overrides={"limits.ceiling.max": 40, "limits.control.min": 45})
    assert kinds(log) == ["limit_unmet"]
    assert "the max of the limit 'ceiling' on y" in log.events[0].message

    with pytest.raises(cosim.InputError, match="'u' cross: by 'control' and 'floor'"):
        cosim.run("lag", overrides={"limits.floor": {**floor, "signals": "u", "min": 101}})
    moving = {"limits.floor": {**floor, "signals": "u", "min": "y_set"}, "limits.control.max": 55}
    (event,) = cosim.run("lag", duration="30min", overrides=moving).events
    assert (event.time, "by 'control' and 'floor'" in event.message) == (1200, True)


def test_fixed_limits_that_cross_are_refused_beside_one_that_a_signal_gives():
    limits = {f"limits.{name}": {"signals": "u", "unit": "1", "min": low} for name, low in (("a", 101), ("b", "y_set"))}
    with pytest.raises(cosim.InputError, match=r"'u' cross: .* at least 101 and at most 100"):
        cosim.run("lag", overrides=limits)


@pytest.mark.parametrize(("target", "set_point", "warns"), [("d", 1, True), ("u", 50, False), ("y_set", "y", False)])
def test_a_target_that_no_move_can_change_is_named(target, set_point, warns):
    keys = {f"controller.objective.targets.{target}": {"set_point": set_point, "unit": "1"}}
    events = cosim.run("lag", duration="1min", overrides=keys).events
    assert [(e.kind, f"cannot steer '{target}':" in e.message) for e in events] == [("warning", True)] * warns


def test_the_building_is_cheaper_than_under_its_pid_and_comfortable():
    ours, pid = (cosim.run(name, duration="3d").kpis() for name in ("building", "building/pid"))
    assert ours["cost"].value < pid["cost"].value
    assert (ours["discomfort"].value < 0.1, ours["solver_failures"].value) == (True, 0)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"controller.move_weights.uu": 1}, "move_weights: there is no control 'uu'. Did you mean 'u'"),
        ({"controller.unmeasured": ["u"]}, "unmeasured: beside the controls"),
        ({"controller.noise.sensors": {"z": 1}}, "no output 'z'"),
        ({"controller.block_growth": 0.5}, "block_growth"),
        ({"controller.discrete.u": {}, "limits.control.min": 0.2, "limits.control.max": 0.8}, "no whole number"),
    ],
)
def test_wrong_settings_are_refused(overrides, message):
    with pytest.raises(cosim.CosimError, match=message):
        cosim.run("lag", overrides=overrides)
