"""The field supervisor on a chain of five lags, whose model is exact. A step is 1 s, and a window has 36."""

import re
from pathlib import Path

import numpy as np
import pytest
from cosim_controllers import Baseline, LinearModel, Scale, make_baseline
from cosim_controllers.supervision.course import State

import cosim

PLANT = """
import numpy as np
import cosim

class Chain(cosim.Plant):
    inputs = {"u": "K"}
    outputs = {f"y{i}": "K" for i in range(5)}

    def __init__(self, at: float = 1e9, until: float = 1e9):
        self.at, self.until, self.x = at, until, np.full(5, 50.0)

    def measure(self, time):
        return self.x

    def step(self, time, inputs):
        before = np.array([inputs["u"], *self.x[:-1]])
        if self.at <= time < self.until:  # slower, and with a loss from each lag to the next
            self.x = 0.6 * self.x + 0.4 * (before - [0, 0.6, 0.6, -1.5, 1])
        else:
            self.x = 0.4 * self.x + 0.6 * before
"""
LOOP = """
step = 1
duration = 1500
components.plant.type = "plant.py:Chain"
components.wish = { type = "random-steps", hold = [8, 16], signals.wish = { unit = "K", min = 46, max = 54 } }
components.floor = { type = "profile", period = 10, signals.floor = { unit = "K", values = [49] } }
noise.all = { signals = ["y0", "y1", "y2", "y3", "y4"], std = 0.05 }
limits.u = { signals = "u", unit = "K", min = 30, max = 70 }
limits.low = { signals = "y2", unit = "K", min = "floor" }

[components.controller]
type = "mpc"
model = "model.json"
controls = ["u"]
objective = { type = "tracking", targets.y2 = { set_point = "wish", unit = "K" } }
horizon = 12
blocks = 12
move_weights.u = 0.3
penalty = 1e3
"""
PLAN = """
scenario = "loop.toml"
window = 36
signals = { y2 = "K", floor = "K" }
quantities.under = "max(0, floor - y2)"
features.under = { of = "under", worse = "higher", resolution = 0.02 }
"""
SUPERVISED = """
extends = "loop.toml"
components.monitor = { type = "monitor", baseline = "baseline.json" }
components.supervisor.type = "field-supervisor"
"""
COLD = {"faults.f": {"signal": "u", "at": 100, "until": 300, "offset": -2}}
CHANGED = {"plant.at": 100, "plant.until": 400}
UNFORESEEN = {"faults.f": {"signal": "floor", "at": 100, "until": 500, "offset": 1}}
AT_REST = {"plant.at": 100, "wish.signals.wish": {"min": 46, "max": 46.01}}
DRIFT = {"faults.f": {"signal": "y3", "at": 100, "drift": 0.002}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, scale = tmp_path_factory.mktemp("chain"), Scale(unit="K", mean=50, spread=3)
    for name, text in {"plant.py": PLANT, "loop.toml": LOOP, "plan.toml": PLAN, "run.toml": SUPERVISED}.items():
        (folder / name).write_text(text)
    matrices = 0.4 * np.eye(5) + 0.6 * np.eye(5, k=-1), 0.6 * np.eye(5, 1), np.eye(5)
    LinearModel(1.0, {"u": scale}, {f"y{i}": scale for i in range(5)}, *matrices).save(folder / "model.json")
    make_baseline(folder / "plan.toml", seed=1000).save(folder / "baseline.json")
    return folder


@pytest.fixture
def run(folder):
    return lambda steps, keys, **options: cosim.run(folder / "run.toml", duration=steps, overrides=keys, **options)


def told(log):
    return [event for event in log.events if event.source == "supervisor"]


def course(log):
    return [event.kind for event in told(log)]


def first(log, kind):
    return next(event for event in log.events if event.kind == kind)


def shortfall(log, start, end):
    return np.maximum(log["floor"] - log["y2"], 0)[start:end].mean()


def test_a_healthy_loop_is_left_exactly_as_it_is(run):
    log, alone = run(700, {}), run(700, {"supervisor.enabled": False})
    assert [event for event in log.events if event.kind != "degraded"] == []
    np.testing.assert_allclose(log["u"], alone["u"], atol=1e-6)


def test_an_actuators_offset_is_named_made_up_for_and_let_go(run):
    log, healthy = run(400, COLD), run(400, {})
    assert course(log) == ["alarm", "input_corrected", "let_go"]
    alarm = first(log, "alarm")
    assert 100 < alarm.time < 118 and 300 < first(log, "let_go").time < 318
    assert float(alarm.message.split("'u' delivers ")[1].split(" K less")[0]) == pytest.approx(2, abs=0.25)
    assert np.abs(log["y2"] - healthy["y2"])[200:300].max() < 0.05
    np.testing.assert_allclose(log["y2"][-30:], healthy["y2"][-30:], atol=1e-3)


def test_a_loss_of_gain_is_told_from_an_offset(run):
    log = run(300, {"faults.f": {"signal": "u", "at": 100, "gain": 0.8}})
    assert "0.80 times" in [event.message for event in told(log) if "actuator" in event.message][-1]


def test_an_actuator_that_its_fault_drives_to_its_limit_is_named_once_and_not_tuned(run):
    log = run(450, {"faults.f": {"signal": "u", "at": 100, "offset": -22}})
    assert log["u.commanded"][-100:].min() == pytest.approx(70, abs=0.4)
    assert sum("'u' is at its limit" in event.message for event in told(log)) == 1
    assert "tuning_started" not in course(log)


def test_it_sees_the_fault_that_offset_free_control_hides(run):
    log = run(250, COLD | {"controller.offset_free": True})
    assert "actuator of 'u'" in first(log, "alarm").message and "offset-free" in first(log, "input_corrected").message
    assert shortfall(log, 150, 250) < 0.05


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("dead", {"stuck": 0}), ("stuck", {"stuck": True}), ("missing", {"missing": True}), ("offset", {"offset": 20})],
)
def test_a_failed_sensor_is_set_aside_before_it_does_harm_and_comes_back(run, kind, fault):
    log, healthy = run(260, {"faults.f": {"signal": "y2", "at": 100, "until": 200, **fault}}), run(260, {})
    failed, restored = told(log)
    assert (failed.kind, restored.kind) == ("sensor_failed", "sensor_restored")
    assert failed.message.startswith(f"'y2' is {kind}") and 100 <= failed.time <= 104 and 200 < restored.time < 215
    assert np.abs(log["y2"] - healthy["y2"]).max() < (1 if kind == "stuck" else 0.2)
    assert log["monitor.under"].max() < 0.1


def test_a_drifting_sensor_is_named(run):
    failed = first(log := run(400, DRIFT), "sensor_failed")
    assert failed.message.startswith("'y3' is drifting") and failed.time < 250
    assert not {"model_replaced", "model_rejected", "input_corrected"} & set(course(log))


def test_spikes_never_reach_the_controller(run):
    spikes = {f"faults.f{at}": {"signal": "y2", "at": at, "until": at + 1, "offset": 30} for at in (100, 108, 119)}
    log = run(200, spikes)
    assert course(log) == ["sensor_failed", "sensor_restored"] and "'y2' is spiking" in told(log)[0].message
    assert np.abs(log["u"] - run(200, {})["u"]).max() < 0.3


def test_with_few_sensors_it_says_that_it_cannot_tell_and_trains_nothing(run, folder, write):
    few = {"controller.unmeasured": ["y0", "y4"]}
    write(
        "few.toml", f'extends = "{(folder / "loop.toml").as_posix()}"\ncomponents.controller.unmeasured = ["y0", "y4"]'
    )
    baseline = make_baseline(folder / "plan.toml", scenario="few.toml", duration=800).save("few.json")
    log = run(500, DRIFT | few | {"monitor.baseline": baseline})
    assert "'y3'" in told(log)[-1].message and "cannot tell whether" in told(log)[-1].message
    assert set(course(log)) <= {"alarm", "diagnosis"}


def test_a_changed_plant_is_learned_from_the_loops_own_rows_and_forgotten_when_it_changes_back(run):
    log, alone = run(500, CHANGED), run(400, CHANGED | {"supervisor.enabled": False})
    kinds = course(log)
    assert kinds[0] == "alarm" and "identification_started" not in kinds
    assert kinds.index("model_replaced") < len(kinds) - 1 == kinds.index("let_go")
    assert shortfall(log, 300, 400) < 0.1 * shortfall(alone, 300, 400)
    assert [event.message for event in log.events if event.kind == "parameters_set"][-1] == "All are zero."


def test_nothing_is_learned_from_a_failed_sensor(run):
    dead = {"faults.f": {"signal": "y4", "at": 60, "stuck": 0}, "supervisor.identification.output": "new.json"}
    log = run(300, CHANGED | dead)
    model = LinearModel.from_json(Path("new.json").read_text())
    assert model.predict(log["u"][:, None])[-50:, 4].mean() == pytest.approx(log["y4"][-50:].mean(), abs=3)


def test_a_loop_at_rest_is_excited_only_after_its_own_rows_have_failed(run):
    log = run(520, AT_REST)
    kinds = [kind for kind in course(log) if kind.startswith(("model", "ident"))]
    assert kinds[:3] == ["model_rejected", "identification_started", "model_replaced"]
    assert shortfall(log, 450, 520) < 0.02 < shortfall(log, 105, 125)


def test_poor_performance_under_a_good_model_is_tuned_away_and_the_tuning_returns_to_zero(run):
    log, alone = run(1000, UNFORESEEN), run(500, UNFORESEEN | {"supervisor.enabled": False})
    assert list(dict.fromkeys(course(log)))[:3] == ["alarm", "tuning_started", "tuning_update"]
    assert shortfall(log, 400, 500) < 0.5 * shortfall(alone, 400, 500)
    assert course(log)[-1] == "let_go" and first(log, "let_go").time > 500
    np.testing.assert_allclose(log["u"][-20:], run(1000, {})["u"][-20:], atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "steps", "states"),
    [
        (COLD, 330, [State.CORRECTING]),
        (DRIFT | {"faults.g": {"signal": "y1", "at": 50, "until": 200, "stuck": 0}}, 260, [State.DIAGNOSING]),
        (CHANGED, 430, [State.LEARNING]),
        (AT_REST, 400, [State.IDENTIFYING]),
        (CHANGED | {"supervisor.identify": False}, 430, [State.RESIGNED]),
        (UNFORESEEN, 400, [State.TUNING, State.HOLDING]),
    ],
)
def test_a_run_that_is_killed_in_any_state_resumes_exactly(run, monkeypatch, keys, steps, states):
    whole, wall = run(steps, keys), [0.0]
    monkeypatch.setattr("cosim.running.run_into_log.perf_counter", lambda: wall[0])
    rows = [np.flatnonzero(whole["supervisor.state"] == state) for state in states]
    kills = sorted({int(row) for each in rows for row in (each[len(each) // 2], each[-1])})

    def progress(done, total):
        wall[0] += 2 * (done + 3 in kills)  # so that a checkpoint comes just before
        if kills and done == kills[0]:
            del kills[0]
            raise KeyboardInterrupt

    for resume in [False] + [True] * (len(kills) - 1):
        with pytest.raises(KeyboardInterrupt):
            run(steps, keys, output="run.h5", resume=resume, progress=progress)
    assert cosim.Log("run.h5").checkpoints()["latest"].row > rows[-1][-1] - 4
    resumed = run(steps, keys, output="run.h5", resume=True)
    for name in whole.signals:
        np.testing.assert_array_equal(resumed[name], whole[name], name)
    assert [event for event in resumed.events if event.source != "master"] == whole.events


def test_a_shorter_time_between_false_alarms_calls_a_small_fault_sooner(run):
    small = {"faults.f": {"signal": "u", "at": 100, "offset": -0.06}}
    eager, usual = (run(400, small | keys) for keys in ({"supervisor.false_alarm_time": 360}, {}))
    assert 100 < first(eager, "alarm").time < first(usual, "alarm").time


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"noise.all.std": 0.2}, "less noise on y2"),
        ({"noise.all.std": 0.0}, "more noise on y2"),
        ({"controller.horizon": 15}, "controller.horizon = 12"),
        ({"controller.noise.sensors.y1": 0.005}, "The noise on 'y1' is 10 times"),
    ],
)
def test_a_baseline_or_a_model_that_does_not_fit_is_told_at_the_start(run, keys, words):
    warning = first(run(2, keys), "warning")
    assert warning.time == 0 and words in warning.message


def test_a_baseline_from_a_log_has_the_errors_if_its_plan_names_the_model(run, folder):
    log = cosim.run(folder / "loop.toml", seed=1000)
    made = make_baseline(folder / "plan.toml", log, overrides={"model": folder / "model.json"})
    stored = Baseline.load(folder / "baseline.json")
    np.testing.assert_allclose(made.errors.size, stored.errors.size)
    np.testing.assert_allclose(stored.errors.size, 0.05 / np.sqrt(3), rtol=0.12)  # the noise, over a block of 3
    with pytest.raises(cosim.InputError, match="does not have the model's prediction errors"):
        run(2, {"monitor.baseline": make_baseline(folder / "plan.toml", log).save("bare.json")})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"supervisor.controller": "wish"}, "'wish' is not an MPC"),
        ({"supervisor.step": 2}, "the same step"),
        ({"monitor.mode": "paper"}, "needs the calibrated"),
        ({"controller.unmeasured": ["y0"]}, "other measured outputs"),
        ({"supervisor.false_alarm_time": 0}, "false_alarm_time"),
        ({"supervisor.identification.training.window": 200}, "training.window"),
        ({"supervisor.rules.persistence": 1}, "rules"),
    ],
)
def test_wrong_settings_are_refused(run, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        run(2, keys)


def test_the_report_tells_the_story_first_and_what_it_gained(run):
    page = cosim.report(run(280, COLD | {"kpis.short": {"reduce": "violation", "of": "low"}})).read_text("utf-8")
    story = page[page.index("<h2>What happened") : page.index("<nav>")]
    assert story.index("Alarm.") < story.index("actuator of &#39;u&#39;") < story.index("Input corrected.")
    before, during, after = (float(cell.split()[0].replace(",", "")) for cell in re.findall(r">([^<>]+)<small>", story))
    assert during > 10 * max(before, after)
    assert "raised no alarm" in cosim.report(run(40, {})).read_text("utf-8")
