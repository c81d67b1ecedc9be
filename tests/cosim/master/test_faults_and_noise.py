import numpy as np
import pytest

import cosim
from cosim import Port


@pytest.fixture
def loop(run, block, accumulator, ramp):
    """The controller writes 1, 2, 3 ... W, and notes what it is shown."""

    def run_with(keys, duration=5):
        accumulator.energy = 0.0
        outputs = {"u": "W", "seen": "J", "ahead": Port("kW", shape=(17,))}
        controller = block(
            {"y": "J", "d": "kW"}, outputs, lambda t, i: {"u": t + 1, "seen": i["y"], "ahead": i.forecast("d", 17)}
        )
        meter = block({"y": "J"}, {"metered": "J"}, lambda t, i: {"metered": i["y"]})
        keys = {"components.meter.true_values": True, **keys}
        return run(duration, keys=keys, plant=accumulator, controller=controller, ramp=ramp, meter=meter)

    return run_with


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"offset": -1}, [1, 2, 2, 3, 5, 6]),
        ({"gain": 2, "offset": 1}, [1, 2, 7, 9, 5, 6]),
        ({"drift": 30, "per": "1min"}, [1, 2, 3, 4.5, 5, 6]),
        ({"stuck": True}, [1, 2, 2, 2, 5, 6]),
        ({"stuck": 0}, [1, 2, 0, 0, 5, 6]),
        ({"stuck": 1}, [1, 2, 1, 1, 5, 6]),
    ],
)
def test_an_actuators_fault_reaches_the_plant(fault, expected, loop):
    log = loop({"faults.valve": {"signal": "u", "at": 2, "until": 4, **fault}})
    assert (log["u"].tolist(), log["u.commanded"].tolist()) == (expected, [1, 2, 3, 4, 5, 6])
    assert log["y"][1:].tolist() == np.cumsum(expected[:-1]).tolist()


def test_a_sensors_fault_deceives_the_controller_alone(loop):
    log = loop({"faults.sensor": {"signal": "y", "at": 3, "stuck": True}})
    assert log["y"].tolist() == log["metered"].tolist() == [0, 1, 3, 6, 10, 15]
    assert log["y.measured"].tolist() == log["seen"].tolist() == [0, 1, 3, 3, 3, 3]


def test_a_fault_on_a_disturbance_is_not_foreseen(loop):
    log = loop({"faults.load": {"signal": "d", "at": 2, "gain": 10}})
    assert log["d"].tolist() == [0, 1, 20, 30, 40, 50]
    assert log["ahead"][1:3, :3].tolist() == [[1, 2, 3], [20, 3, 4]]


def test_noise_is_white_has_its_spread_and_follows_the_seed(loop):
    def noise(seed, **more):
        log = loop({"noise.sensor": {"signals": ["y", "d"], "std": 0.5, **more}, "seed": seed}, 4000)
        assert log["seen"].tolist() == log["y.measured"].tolist()
        return log["seen"] - log["y"], log["ahead"][:, 0] - log["d"], log["y"]

    (first, second, _), (again, *_), (other, *_) = noise(1), noise(1), noise(2)
    assert first.tolist() == again.tolist()
    assert (first.mean(), first.std()) == pytest.approx((0, 0.5), abs=0.025)
    for unrelated in (np.roll(first, 1), np.roll(first, 256), second, other):
        assert abs(np.corrcoef(first, unrelated)[0, 1]) < 0.06
    relative, _, truth = noise(1, relative=True)
    np.testing.assert_allclose(relative, first * truth, rtol=1e-6, atol=1e-6)


def test_a_forecasts_error_grows_as_the_root_of_its_lead(loop):
    log = loop({"forecast_errors.weather": {"signals": "d", "std": 2, "lead": 16}}, 8000)
    errors = log["ahead"] - (log.time[:, None] + np.arange(17))
    np.testing.assert_allclose(errors.std(axis=0), 2 * np.sqrt(np.arange(17) / 16), rtol=0.08)
    assert log["d"].tolist() == log.time.tolist()
    assert np.corrcoef(errors[:-1, 16], errors[1:, 15])[0, 1] > 0.9  # two forecasts of one time


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"faults.f": {"signal": "yy", "offset": 1}}, "faults.f: there is no signal 'yy'. Did you mean 'y'"),
        ({"faults.f": {"signal": "y"}}, "give the fault a gain"),
        ({"faults.f": {"signal": "y", "stuck": True, "gain": 2}}, "a stuck signal has no gain"),
        ({"faults.f": {"signal": "y", "gain": 2, "at": 3, "until": 1}}, "later than 'at'"),
        ({"noise.n": {"signals": "y", "std": -1}}, "greater than or equal to 0"),
        ({"forecast_errors.e": {"signals": "y", "std": 1, "lead": 1}}, "'y' has no forecast"),
    ],
)
def test_a_bad_imperfection_is_named(keys, message, loop):
    with pytest.raises(cosim.InputError, match=message):
        loop(keys)


def test_another_fault_does_not_add_up_on_a_stuck_signal(run, ramp):
    faults = {"stuck": {"signal": "d", "at": 2, "until": 5, "stuck": True}, "bias": {"signal": "d", "offset": 10}}
    assert run(5, keys={"faults": faults}, ramp=ramp)["d"].tolist() == [10, 11, 11, 11, 11, 15]


def test_a_missing_measurement_reads_nan_and_the_pid_holds_its_output():
    fault = {"signal": "T1_s", "at": "1h", "until": "2h", "missing": True}
    log = cosim.run("aroma/pid", duration="3h", overrides={"faults.gap": fault, "controller.measurement": "T1_s"})
    assert np.flatnonzero(np.isnan(log["T1_s.measured"])).tolist() == list(range(12, 24))
    assert np.isfinite(log["T1_s"]).all()
    assert np.ptp(log["T0_s"][11:24]) == 0


@pytest.mark.parametrize(
    ("noise", "expected"), [({"std": 0.02}, 2), ({"std": 0.1, "relative": True}, 5), ({"std": 0}, 0)]
)
def test_a_controller_is_told_of_a_sensors_noise_in_its_own_unit(noise, expected):
    told = []

    class Asking(cosim.Controller):
        def setup(self, context):
            told.extend(context.sensor_noise(name, "cm", 50) for name in ("h1", "h2"))

        def step(self, time, inputs):
            pass

    overrides = {"noise.level": {"signals": "h1", **noise}}
    cosim.run("tanks/excitation", duration=10, overrides=overrides, components={"asking": Asking()})
    assert told == pytest.approx([expected, 0])
