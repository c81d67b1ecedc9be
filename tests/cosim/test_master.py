import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim import Port


def block(inputs=None, outputs=None, step=None, base=cosim.Controller):
    """A component from its ports and a function of time and inputs."""
    component = base()
    component.inputs, component.outputs = inputs or {}, outputs or {}
    component.step = step or (lambda time, inputs: dict.fromkeys(outputs or {}, 0))
    return component


def run(duration=3, step=1, **components):
    return cosim.run({"step": step, "duration": duration}, components=components, output="run.h5", overwrite=True)


class Ramp(cosim.Disturbance):
    outputs = {"d": "kW"}

    def forecast(self, times):
        return {"d": times}


class Accumulator(cosim.Plant):
    inputs = {"u": "W"}
    outputs = {"y": "J"}
    energy = 0.0

    def measure(self, time):
        return {"y": self.energy}

    def step(self, time, inputs):
        self.energy += inputs["u"]


def test_the_order_of_a_step_follows_kinds_and_wiring_not_the_listing():
    log = run(
        watch=block({"u": "W"}, {"seen": "W"}, lambda t, i: {"seen": i["u"]}, cosim.Supervisor),
        second=block({"estimate": "W"}, {"u": "W"}, lambda t, i: {"u": i["estimate"] + 1}),
        first=block({"d": "W", "y": "J"}, {"estimate": "W"}, lambda t, i: {"estimate": i["d"] + i["y"]}),
        plant=Accumulator(),
        ramp=Ramp(),
    )
    assert log.time.tolist() == [0, 1, 2, 3]
    assert log["y"].tolist() == [0, 1, 1003, 4007]
    assert log["u"].tolist() == log["seen"].tolist() == [1, 1002, 3004, 7008]
    roles = {name: info.role for name, info in log.signals.items()}
    assert roles == {"d": "disturbance", "y": "output", "u": "input", "estimate": "diagnostic", "seen": "diagnostic"}


@pytest.mark.parametrize(("step", "per_second"), [(0.1, 10), ("1/60 s", 60), (1 / 60, 60), ("20ms", 50)])
def test_time_does_not_drift(step, per_second):
    log = run("1min", step, clock=block({}, {"t": "s"}, lambda t, i: {"t": t}))
    assert log.time[::per_second].tolist() == log["t"][::per_second].tolist() == list(range(61))


@pytest.mark.parametrize(
    ("written", "read", "expected"),
    [
        ("degC", "K", 283.15),
        ("degF", "degC", -110 / 9),
        ("kW", "W", 1e4),
        ("m3/h", "l/s", 10 / 3.6),
        ("J/(kg.K)", "kJ/kg/K", 0.01),
        ("bar", "N.m-2", 1e6),
        ("%", "1", 0.1),
        (None, "W", 10),
        (Port("K", difference=True), Port("degC", difference=True), 10),
        (Port("degF", difference=True), "K", 50 / 9),
    ],
)
def test_units_are_converted(written, read, expected):
    log = run(
        a=block({}, {"x": written}, lambda t, i: {"x": 10}),
        b=block({"x": read}, {"y": None}, lambda t, i: {"y": i["x"]}),
    )
    assert log["y"][0] == pytest.approx(expected)


@given(st.floats(-1e6, 1e6), *[st.sampled_from(["K", "degC", "degF", "mK", "°C"])] * 2)
def test_a_conversion_there_and_back_changes_nothing(value, one, other):
    (a, b), (c, d) = cosim.conversion(one, other), cosim.conversion(other, one)
    assert (value * a + b) * c + d == pytest.approx(value, abs=1e-6)


def test_all_wiring_faults_are_listed_together_before_the_first_step(tmp_path):
    with pytest.raises(cosim.InputError) as error:
        run(
            a=block({}, {"power": "W", "real": None, "vector": Port(shape=(2,)), "rise": Port("K", difference=True)}),
            b=block({}, {"power": "W"}),
            c=block({"powr": "W", "power": "degC", "real": Port(dtype=int), "vector": None, "rise": "degC"}),
            d=block({"from_e": None, "late": None}, {"from_d": None}),
            e=block({"from_d": None, "power": "watz"}, {"from_e": None}),
            f=block({}, {"late": None}, base=cosim.Supervisor),
        )
    expected = [
        "'power' has two writers, 'a' and 'b'",
        "'powr', which has no writer. Add one, or correct the name. Did you mean 'power'?",
        "'c' reads 'power' as degC, but 'a' writes it as W",
        "'real' as int, but 'a' writes it as float",
        "'vector' as shape (), but 'a' writes it as shape (2,)",
        "the other a difference",
        "'watz' is not a known unit",
        "'late', which 'f' writes later",
        "loop has no delay: 'd' -(from_d)-> 'e' -(from_e)-> 'd'",
    ]
    assert len(error.value.faults) == len(expected)
    for fault, words in zip(error.value.faults, expected, strict=True):
        assert words in fault
    assert list(tmp_path.iterdir()) == []


def test_a_delay_breaks_a_cycle():
    log = run(
        a=block({"y": Port("W", delayed=True, initial=500)}, {"x": "W"}, lambda t, i: {"x": 2 * i["y"]}),
        b=block({"x": "kW"}, {"y": "kW"}, lambda t, i: {"y": i["x"]}),
    )
    assert log["y"].tolist() == [1, 2, 4, 8]


def test_dtypes_and_shapes_survive_the_bus_and_the_log():
    ports = {"n": Port(dtype=int), "on": Port(dtype=bool), "m": Port("m", shape=(2, 3))}
    seen = []
    log = run(
        a=block({}, ports, lambda t, i: {"n": int(t), "on": t > 1, "m": np.arange(6).reshape(2, 3) * t}),
        b=block(ports, {}, lambda t, i: seen.append(dict(i))),
    )
    assert [type(seen[2][name]) for name in ports] == [int, bool, np.ndarray]
    assert seen[2]["m"].tolist() == log["m"][2].tolist() == [[0, 2, 4], [6, 8, 10]]
    assert (log["n"].dtype, log["on"].tolist()) == (np.int64, [False, False, True, True])


def test_a_forecast_has_the_readers_unit_and_holds_what_nobody_foresees():
    def look_ahead(time, inputs):
        return {"ahead": inputs.forecast(["x", "d"], 3), "one": inputs.forecast("d", 50)[-1]}

    log = run(
        ramp=Ramp(),
        other=block({}, {"x": None}, lambda t, i: {"x": 7 * t}),
        reader=block({"d": "W", "x": None}, {"ahead": Port(shape=(3, 2)), "one": "W"}, look_ahead),
    )
    assert log["ahead"][2].tolist() == [[14, 2000], [14, 3000], [14, 4000]]
    assert log["one"][3] == 52000


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda i: {"u": float("nan")}, "u = NaN, which is not finite"),
        (lambda i: np.array([-np.inf]), "u = -inf, which is not finite"),
        (lambda i: {"u": 11}, r"u = 11, outside the port's bounds \[-inf, 10\]"),
        (lambda i: {"uu": 1}, "'uu', which is not in its outputs. Did you mean 'u'"),
        (lambda i: {}, "no value for its output 'u'"),
        (lambda i: None, "returned None"),
        (lambda i: {"u": "3"}, "a number is expected"),
        (lambda i: {"u": [1, 2]}, "a number is expected"),
        (lambda i: {"u": i["Y"]}, "'Y' is not in its inputs. Did you mean 'y'"),
        (lambda i: {"u": 1 / 0}, r"ZeroDivisionError.*test_master.py, line \d+"),
    ],
)
def test_a_bad_step_is_named_and_the_log_keeps_every_row_before_it(bad, message):
    controller = block({"y": "J"}, {"u": Port("W", max=10)}, lambda t, i: bad(i) if t == 1500 else {"u": 1.0})
    plant = Accumulator()
    with pytest.raises(cosim.RunError, match=f"'controller' failed at t = 1500 s: .*{message}"):
        run(2000, plant=plant, controller=controller)
    log = cosim.Log("run.h5")
    assert log["y"].tolist() == list(range(1500))
    assert (log.status, "controller" in log.error, plant.energy) == ("failed", True, 1500)


def test_ctrl_c_closes_the_log_and_the_components():
    def interrupt(time, inputs):
        if time == 2:
            raise KeyboardInterrupt

    closed = []
    component = block(step=interrupt)
    component.close = lambda: closed.append(True)
    with pytest.raises(KeyboardInterrupt):
        run(component=component)
    log = cosim.Log("run.h5")
    assert (log.status, len(log.time), closed) == ("interrupted", 2, [True])


def test_rows_reach_the_file_while_the_run_goes_on():
    def peek(time, inputs):
        with h5py.File("run.h5", "r") as file:
            return {"rows": len(file["time"])}

    assert run(1100, peek=block({}, {"rows": None}, peek))["rows"][-1] > 0


def test_the_default_state_is_a_copy_of_the_plain_attributes():
    component = block()
    component.history, component.total = [1.0], np.ones(2)
    saved = component.get_state()
    component.history.append(2.0)
    component.total += 1
    component.set_state(saved)
    assert (component.history, component.total.tolist()) == ([1.0], [1, 1])
    assert "step" not in saved
