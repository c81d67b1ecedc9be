import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim import Port


def test_the_order_of_a_step_follows_kinds_and_wiring_not_the_listing(run, block, ramp, accumulator):
    log = run(
        watch=block({"u": "W"}, {"seen": "W"}, lambda t, i: {"seen": i["u"]}, cosim.Supervisor),
        second=block({"estimate": "W"}, {"u": "W"}, lambda t, i: {"u": i["estimate"] + 1}),
        first=block({"d": "W", "y": "J"}, {"estimate": "W"}, lambda t, i: {"estimate": i["d"] + i["y"]}),
        plant=accumulator,
        ramp=ramp,
    )
    assert log.time.tolist() == [0, 1, 2, 3]
    assert log["y"].tolist() == [0, 1, 1003, 4007]
    assert log["u"].tolist() == log["seen"].tolist() == [1, 1002, 3004, 7008]
    roles = {name: info.role for name, info in log.signals.items()}
    assert roles == {"d": "disturbance", "y": "output", "u": "input", "estimate": "diagnostic", "seen": "diagnostic"}


@pytest.mark.parametrize(("step", "per_second"), [(0.1, 10), ("1/60 s", 60), (1 / 60, 60), ("20ms", 50)])
def test_time_does_not_drift(step, per_second, run, block):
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
def test_units_are_converted(written, read, expected, run, block):
    log = run(
        a=block({}, {"x": written}, lambda t, i: {"x": 10}),
        b=block({"x": read}, {"y": None}, lambda t, i: {"y": i["x"]}),
    )
    assert log["y"][0] == pytest.approx(expected)


@given(st.floats(-1e6, 1e6), *[st.sampled_from(["K", "degC", "degF", "mK", "°C"])] * 2)
def test_a_conversion_there_and_back_changes_nothing(value, one, other):
    (a, b), (c, d) = cosim.conversion(one, other), cosim.conversion(other, one)
    assert (value * a + b) * c + d == pytest.approx(value, abs=1e-6)


def test_all_wiring_faults_are_listed_together_before_the_first_step(tmp_path, run, block):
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


def test_a_delay_breaks_a_cycle(run, block):
    log = run(
        a=block({"y": Port("W", delayed=True, initial=500)}, {"x": "W"}, lambda t, i: {"x": 2 * i["y"]}),
        b=block({"x": "kW"}, {"y": "kW"}, lambda t, i: {"y": i["x"]}),
    )
    assert log["y"].tolist() == [1, 2, 4, 8]


def test_dtypes_and_shapes_survive_the_bus_and_the_log(run, block):
    ports = {"n": Port(dtype=int), "on": Port(dtype=bool), "m": Port("m", shape=(2, 3))}
    seen = []
    log = run(
        a=block({}, ports, lambda t, i: {"n": int(t), "on": t > 1, "m": np.arange(6).reshape(2, 3) * t}),
        b=block(ports, {}, lambda t, i: seen.append(dict(i))),
    )
    assert [type(seen[2][name]) for name in ports] == [int, bool, np.ndarray]
    assert seen[2]["m"].tolist() == log["m"][2].tolist() == [[0, 2, 4], [6, 8, 10]]
    assert (log["n"].dtype, log["on"].tolist()) == (np.int64, [False, False, True, True])


def test_a_forecast_has_the_readers_unit_and_holds_what_nobody_foresees(run, block, ramp):
    def look_ahead(time, inputs):
        return {"ahead": inputs.forecast(["x", "d"], 3), "one": inputs.forecast("d", 50)[-1]}

    log = run(
        ramp=ramp,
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
        (lambda i: sys.exit(3), "SystemExit: 3"),
        (lambda i: {"u": 1 / 0}, r"ZeroDivisionError.*test_loop.py, line \d+"),
    ],
)
def test_a_bad_step_is_named_and_the_log_keeps_every_row_before_it(bad, message, run, block, accumulator):
    controller = block({"y": "J"}, {"u": Port("W", max=10)}, lambda t, i: bad(i) if t == 1500 else {"u": 1.0})
    with pytest.raises(cosim.RunError, match=f"'controller' failed at t = 1500 s: .*{message}"):
        run(2000, plant=accumulator, controller=controller)
    log = cosim.Log("run.h5")
    assert log["y"].tolist() == list(range(1500))
    assert (log.status, "controller" in log.error, accumulator.energy) == ("failed", True, 1500)


def test_ctrl_c_closes_the_log_and_the_components(run, block):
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


def test_the_default_state_is_a_copy_of_the_plain_attributes(block):
    component = block()
    component.history, component.total = [1.0], np.ones(2)
    saved = component.get_state()
    component.history.append(2.0)
    component.total += 1
    component.set_state(saved)
    assert (component.history, component.total.tolist()) == ([1.0], [1, 1])
    assert "step" not in saved


def test_a_component_may_stop_the_run(run, block, accumulator):
    controller = block({"y": "J"}, {"u": "W"})
    controller.setup = lambda context: setattr(controller, "stop", context.stop)
    controller.step = lambda t, i: (i["y"] > 1 and controller.stop("It is full.")) or {"u": 1.0}
    log = run(10, plant=accumulator, controller=controller)
    assert (log["y"].tolist(), log.status) == ([0, 1, 2], "stopped")
    assert log.error == "'controller' stopped the run: It is full."


def test_a_run_may_start_later(run, ramp):
    log = run(0.2, 0.1, {"start": "1h"}, ramp=ramp)
    assert log.time.tolist() == log["d"].tolist() == [3600, 3600.1, 3600.2]


def test_texts_cross_the_bus_the_log_and_the_export(run, block):
    words = ["", "größer", "=1+1", "a,b"]
    log = run(
        a=block({}, {"word": Port(dtype=str)}, lambda t, i: {"word": words[int(t)]}),
        b=block({"word": Port(dtype=str, delayed=True)}, {"n": Port(dtype=int)}, lambda t, i: {"n": len(i["word"])}),
    )
    assert (log["word"].tolist(), log["n"].tolist()) == (words, [0, 0, 6, 4])
    assert cosim.export(log, "run.csv").read_text(encoding="utf-8").splitlines()[3:] == ["2.0,'=1+1,6", '3.0,"a,b",4']
    with pytest.raises(cosim.InputError, match="'word' as float, but 'a' writes it as str"):
        run(a=block({}, {"word": Port(dtype=str)}), b=block({"word": None}))
    with pytest.raises(cosim.RunError, match="a text is expected"):
        run(a=block({}, {"word": Port(dtype=str)}))


def test_pacing_keeps_to_the_wall_clock_and_logs_each_overrun(run, block, monkeypatch):
    wall, starts = [100.0], []
    monkeypatch.setattr("cosim.running.real_time.perf_counter", lambda: wall[0])
    monkeypatch.setattr("cosim.running.real_time.sleep", lambda seconds: wall.__setitem__(0, wall[0] + seconds))

    def work(time, inputs):
        starts.append(wall[0] - 100)
        wall[0] += 3.5 if time == 20 else 1

    log = run(50, 10, {"realtime": 5}, worker=block(step=work))
    assert starts == [0, 2, 4, 7.5, 8.5, 10]
    assert [(event.time, event.kind) for event in log.events] == [(30, "overrun"), (50, "warning")]
