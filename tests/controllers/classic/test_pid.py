import numpy as np
import pytest
from cosim_controllers import Pid, Schedule
from hypothesis import given
from hypothesis import strategies as st

import cosim


def outputs(pid, measurements, step=1.0):
    pid.setup(cosim.Context("pid", step, len(measurements), 0, {}, print))
    return np.array([pid.step(step * k, {"y": y})["u"] for k, y in enumerate(measurements)])


def test_a_pi_that_cancels_the_lag_gives_a_first_order_loop(data):
    components = {
        "plant": {"type": "fmu", "source": data / "Lag.mo"},
        "pid": {"type": "pid", "measurement": "y", "output": "u", "set_point": 1, "gain": 4, "integral_time": 2},
    }
    log = cosim.run({"step": "2ms", "duration": 3, "components": components})
    np.testing.assert_allclose(log["y"], 1 - np.exp(-2 * log.time), atol=2e-3)


def test_the_derivative_opposes_a_ramp_by_its_slope():
    pid = Pid("y", "u", set_point=0, gain=2, derivative_time=5)
    ramp = 0.3 * np.arange(40)
    assert outputs(pid, ramp)[-1] == pytest.approx(-2 * (ramp[-1] + 5 * 0.3))


@given(st.integers(20, 500), st.sampled_from([-1, 1]), st.sampled_from([-1, 1]))
def test_it_leaves_a_limit_at_once_however_long_it_sat_there(wait, side, sign):
    pid = Pid("y", "u", set_point=0, gain=0.5 * sign, integral_time=5, min=-1, max=1)
    u = outputs(pid, [-side] * wait + [0.01 * side])
    assert u[-2] == side * sign
    assert abs(u[-1]) < 0.5


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=30))
def test_the_output_stays_within_its_limits(measurements):
    u = outputs(Pid("y", "u", 0, gain=3, integral_time=2, derivative_time=1, min=-1, max=4), measurements)
    assert u.min() >= -1 and u.max() <= 4


def test_a_schedule_wraps_around_midnight():
    schedule = Schedule("u", ["05:30", "19:00"], [70, 65])
    u = cosim.run({"step": "30min", "duration": "30h"}, components={"schedule": schedule})["u"]
    assert u.tolist() == [65] * 11 + [70] * 27 + [65] * 21 + [70] * 2
