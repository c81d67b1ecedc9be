import tomllib

import casadi as ca
import cosim_controllers as cc
import numpy as np
import pandas as pd
import pytest
from cosim_controllers.designing import refining, toml_text
from cosim_controllers.designing.knobs import STRIDES, Knobs
from cosim_controllers.designing.trials import Trial, step_responses
from cosim_controllers.designing.watching import formula_of
from cosim_controllers.monitoring.formulas import parse
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim

CHEAP = """
import cosim_controllers

class Cheap(cosim_controllers.Objective):
    inputs = {"v1": "V", "v2": "V"}

    def stage(self, signals, step):
        return signals["v1"] + signals["v2"]
"""

PID = """
extends = "loop.toml"
[components.controller]
type = "pid"
measurement = "y"
measurement_unit = "m"
set_point = "r"
output = "u"
output_unit = "kW"
gain = {gain}
integral_time = 20
"""


@settings(max_examples=4)
@given(gain=st.sampled_from([-400, -0.002, 3]), lag=st.integers(3, 150), delay=st.integers(0, 40))
def test_the_probe_finds_a_lags_gain_and_times(loop, gain, lag, delay):
    probe = cc.probe_plant(cc.read_task(loop([gain], [lag, 1], delay)))
    assert probe.behaviour == "settles"
    assert probe.responses[0].gain == pytest.approx(gain / 1000, rel=0.04)  # for each W, the limit's unit
    assert probe.delay == pytest.approx(delay, abs=0.04 * lag)
    assert probe.delay + probe.lag == pytest.approx(delay + lag, abs=1 + 0.05 * lag)


@pytest.mark.parametrize(
    ("denominator", "delay", "behaviour", "lag"),
    [
        ([20, 0], 7, "integrates", 0),
        ([100, 20, 0], 0, "integrates", 5),
        ([300, 0, 0], 0, "integrates", 0),
        ([30, -1], 2, "is unstable", 30),
        ([3, -1], 0, "is unstable", 3),
        ([10, 1], 200, "settles", 10),
        ([100, 1, 1], 0, "settles", 10),  # 1 - cos(t / 10) is 3 % of its peak at 2 s, and 0.63 at 12 s
    ],
)
def test_the_probe_tells_how_a_plant_behaves(loop, denominator, delay, behaviour, lag):
    probe = cc.probe_plant(cc.read_task(loop([1], denominator, delay)))
    assert (probe.behaviour, probe.lag) == (behaviour, pytest.approx(lag, abs=1, rel=0.15))


@pytest.mark.parametrize(("lag", "words"), [(0.2, "far too long"), (800, "far too short")])
def test_the_probe_says_that_a_step_does_not_suit(loop, lag, words):
    assert words in cc.probe_plant(cc.read_task(loop([1], [lag, 1]))).warnings[0]


@pytest.mark.parametrize(
    ("numerator", "denominator", "delay"), [([-2], [10, 1], 12), ([1], [100, 20, 0], 3), ([1], [300, 0, 0], 0)]
)
def test_the_experiment_moves_the_plant_within_its_limits(loop, numerator, denominator, delay):
    task = cc.read_task(loop(numerator, denominator, delay, 'unmeasured = ["d"]'))
    log = cc.run_experiment(task, cc.probe_plant(task), "experiment.h5")
    assert -0.6 <= log["y"].min() < log["y"].max() <= 1.6
    assert np.abs(log["u"]).max() <= 3000
    assert log["y"].std() > 0.2
    assert not log["d"].any()


def test_the_experiment_keeps_a_rate(loop):
    task = cc.read_task(loop(more='[limits.slow]\nsignals = "u"\nunit = "kW"\nrate = 0.1'))
    log = cc.run_experiment(task, cc.probe_plant(task), "experiment.h5")
    assert np.abs(np.diff(log["u"])).max() == pytest.approx(100)


def test_the_experiment_keeps_least_switching_times():
    task = cc.read_task("heater/design")
    on = cc.run_experiment(task, cc.probe_plant(task), "experiment.h5")["on"]
    assert set(on) == {0, 1}
    assert np.diff(np.flatnonzero(np.diff(on))).min() == 3


def test_an_unstable_plant_needs_a_loop_that_holds_it(loop, write):
    task = cc.read_task(scenario := loop([1], [10, -1]))
    probe = cc.probe_plant(task)
    with pytest.raises(cosim.InputError, match=r"unstable.*--under"):
        cc.run_experiment(task, probe, "experiment.h5")
    with pytest.raises(cosim.InputError, match=r"weak\.toml does not hold the plant"):
        cc.run_experiment(cc.read_task(scenario, write("weak.toml", PID.format(gain=0.2))), probe, "experiment.h5")

    held = cc.read_task(scenario, write("pid.toml", PID.format(gain=4)))
    model = cc.choose_model(held, probe, cc.run_experiment(held, probe, "experiment.h5"))
    assert np.abs(np.linalg.eigvals(model.A)).max() == pytest.approx(np.exp(0.1), abs=0.003)


def test_records_take_the_place_of_the_experiment(loop):
    """They come from a plant with another gain, and in other units."""
    task, random = cc.read_task(loop(more='unmeasured = ["d"]')), np.random.default_rng(0)
    u, y = np.repeat(random.uniform(-1, 1, 150), 8), np.zeros(1200)
    for k in range(1199):
        y[k + 1] = 0.9 * y[k] + 0.1 * 3 * u[k]
    records = pd.DataFrame({"time [s]": np.arange(1200), "u [kW]": u, "y [cm]": 100 * y + random.normal(0, 0.5, 1200)})
    model = cc.choose_model(task, probe := cc.probe_plant(task), records)
    assert step_responses(model, {"u": 100}, 100)[-1].item() == pytest.approx(3e-3, rel=0.02)
    with pytest.raises(cosim.InputError, match="'u' never changes"):
        cc.choose_model(task, probe, records.assign(**{"u [kW]": 1.0}))


@pytest.mark.filterwarnings("ignore:The model predicts")
def test_a_gru_learns_from_the_closed_loop_of_an_economic_mpc(monkeypatch, write):
    pytest.importorskip("torch")
    """Its experiment never went as low as the MPC does, and the outflow is not linear in the level."""
    write("cheap.py", CHEAP)
    text = 'extends = "tanks/design"\nduration = "1h"\ncomponents.controller.objective.type = "cheap.py:Cheap"\n'
    task = cc.read_task(write("cheap.toml", text + 'limits.low = { signals = ["h1", "h2"], unit = "cm", min = 4 }'))
    high = {f"pumps.signals.{name}.min": 3.5 for name in task.controls}
    log = cosim.run("tanks/excitation", duration="3h", overrides=high)
    training = {"optimiser": "soap", "iterations": 40, "batch": 8, "window": 40, "washout": 20, "learning_rate": 0.03}
    model = cc.identify(None, log, overrides={"states": 4, "training": training, "outputs": task.outputs})
    monkeypatch.setattr(refining, "_STEPS", 600)
    monkeypatch.setattr(refining, "_MORE_ITERATIONS", 160)
    refined = cc.refine_model(task, cc.probe_plant(task), model, log)
    low = cosim.run("tanks/excitation", duration="1h", overrides={f"pumps.signals.{n}.max": 2.5 for n in task.controls})
    inputs = np.column_stack([low["v1"], low["v2"]])
    before, after = (np.abs(each.predict(inputs)[60:, 0] - low["h1"][60:]).mean() for each in (model, refined))
    assert after < 0.5 * before


def test_what_the_user_set_stays(loop):
    task = cc.read_task(loop(more="blocks = 30\nmove_weights.u = 1\noffset_free = false"))
    probe = cc.probe_plant(task)
    knobs = Knobs(Trial(task, cc.choose_model(task, probe, cc.run_experiment(task, probe, "experiment.h5"))), probe)
    assert knobs.free == ["horizon", "penalty"]
    for factor in (0.01, 1, 100):
        chosen = knobs.settings(dict.fromkeys(STRIDES, factor))
        assert not chosen.keys() & {"blocks", "move_weights", "offset_free"}
        assert chosen["horizon"] >= 30


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('type = "mpc"', 'type = "mpc"\nmodel = "lag/model.json"', "Remove the model of 'controller'"),
        ('type = "mpc"', 'type = "pid"', "This scenario has 0"),
        ('controls = ["u"]', "", "components.controller.controls"),
        ('controls = ["u"]', 'controls = ["u", "v"]', "controls: no plant reads 'v'"),
        ('controls = ["u"]', 'controls = ["u"]\nunmeasured = ["dd"]', "no signal 'dd'"),
        ('controls = ["u"]', 'controls = ["u"]\nhorizn = 3', "Did you mean 'horizon'"),
        ('controls = ["u"]', 'controls = ["u"]\nhorizon = "long"', "horizon"),
        ('controls = ["u"]', 'controls = ["u"]\nstep = 2', "runs at the scenario's step"),
        ('set_point = "r"', 'set_point = "rr"', "objective: there is no signal 'rr'"),
        ('set_point = "r", unit = "m"', 'set_point = "r", unit = "kg"', "'y'.*Correct its unit"),
        (", max = 3000", "", "'u' needs a min and a higher max"),
        ("numerator = [2]", "numerator = [0]", "'u' has no effect on y"),
    ],
)
@pytest.mark.filterwarnings("ignore:Badly conditioned")
def test_a_fault_in_the_scenario_is_named_before_the_experiment(loop, old, new, words):
    path = loop()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(cosim.InputError, match=words):
        cc.probe_plant(cc.read_task(path))


@given(a=st.floats(0.1, 5), b=st.floats(-5, 5))
def test_a_cost_becomes_a_formula_of_the_same_value(a, b):
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    cost = -2 * x**2 / (1 + ca.fabs(y)) + ca.fmax(y - x, -0.5) * ca.sqrt(x) - ca.exp(-y) + ca.log(x) + x**1.5 + 1 / x
    names = {x.element_hash(): "x", y.element_hash(): "'P.mean'"}
    formula = parse(formula_of(cost, names), ["x", "P.mean"])
    assert formula({"x": a, "P.mean": b}) == pytest.approx(float(ca.Function("f", [x, y], [cost])(a, b)), abs=1e-9)
    assert formula_of(x + ca.sin(y), names) is None


@given(name=st.text(), text=st.text(), number=st.floats(allow_nan=False, allow_infinity=False))
def test_any_text_stays_text_in_the_written_files(name, text, number):
    entries = {name: {text: [text, number, True]}}
    assert tomllib.loads("\n".join(toml_text.table((name, text), entries, {name: text}))) == {name: {text: entries}}


def test_times_stay_whole_steps_from_the_start(loop):
    path = loop()
    path.write_text(path.read_text().replace('step = "1s"', 'step = "1/3 s"\nstart = 100'))
    task = cc.read_task(path)
    assert (cosim.seconds(task.duration(7)) * 3, cosim.seconds(task.time_at(7)) * 3) == (7, 307)


def test_init_starts_a_scenario_that_can_be_designed(cli):
    status, printed = cli("init", "tanks", "--mpc")
    assert (status, "cosim design tanks.toml --output tanks-design" in printed) == (0, True)
    task = cc.read_task("tanks.toml")
    assert (list(task.controls), task.outputs) == (["v1", "v2"], ["h1", "h2"])
    assert (task.controls["v1"].rest, task.controls["v1"].span) == (3, 10)
