"""Resuming and branching."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import cosim

PARTS = """
import collections
import dataclasses

import numpy as np

import cosim

steps = []


class Tank(cosim.Plant):
    inputs = {"u": None, "d": None}
    outputs = {"y": None}

    def __init__(self, leak: float = 0.1, opaque: bool = False):
        self.leak, self.level = leak, 0.0
        self.handle = object() if opaque else None

    def measure(self, time):
        return {"y": self.level}

    def step(self, time, inputs):
        self.level += inputs["u"] + inputs["d"] - self.leak * self.level


class Integrator(cosim.Controller):
    inputs = {"y": None, "u": cosim.Port(delayed=True)}
    outputs = {"u": None, "mood": cosim.Port(dtype=str)}

    def __init__(self, gain: float = 0.01, opaque: bool = False):
        self.gain, self.total = gain, 0.0
        self.recent = collections.deque([0.0], 3) if opaque else [0.0]

    def setup(self, context):
        self.context = context
        context.event("note", "set up")

    def step(self, time, inputs):
        self.context.event("step", str(time))
        self.total += 5 - inputs["y"] + inputs.forecast("y", 2)[1] * 0.01
        self.recent.append(inputs["u"])
        return {"u": self.gain * self.total + 0.01 * sum(list(self.recent)[-3:]), "mood": f"at {time:g}"}


class Watcher(cosim.Supervisor):
    def step(self, time, inputs):
        pass


class Quitter(Integrator):
    def step(self, time, inputs):
        if self.gain > 0.01 and time < 5:
            self.context.stop("too early")
        return super().step(time, inputs)


class Nested(cosim.Controller):
    outputs = {"z": None}

    def __init__(self, gain: float = 1.0, count: int = 0):
        self.numbers = {"gain": gain, "count": count}

    def step(self, time, inputs):
        self.numbers["count"] += 1
        return {"z": self.numbers["gain"] * self.numbers["count"]}


@dataclasses.dataclass
class Data(cosim.Controller):
    gain: float = 1.0
    top: float = None
    shape: object = np.abs
    seen: list = dataclasses.field(default_factory=list)
    outputs = {"z": None}

    def step(self, time, inputs):
        self.seen.append(time)
        return {"z": self.shape(self.gain * len(self.seen))}


class Forgetful(Integrator):
    def get_state(self):
        return {}
"""

SCENARIO = """
step = 1
duration = 40
noise.sensor = { signals = "y", std = 0.1 }
faults.valve = { signal = "u", at = 15, until = 25, stuck = true }

[components]
plant = { type = "parts.py:Tank" }
controller = { type = "parts.py:Integrator", step = 3 }
load = { type = "random-steps", hold = [1, 5], signals.d = { min = 0, max = 1 } }
"""


@pytest.fixture(autouse=True)
def files(write):
    write("parts.py", PARTS)
    write("loop.toml", SCENARIO)


@pytest.fixture
def interrupted(monkeypatch):
    """Runs until a row, with its last checkpoint a few rows before."""

    def run_until(row, saved_until=None, scenario="loop.toml", **options):
        wall = [0.0]
        monkeypatch.setattr("cosim.running.run_into_log.perf_counter", lambda: wall[0])

        def progress(done, total):
            wall[0] += 2 * (done < (row - 4 if saved_until is None else saved_until))
            if done == row:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            cosim.run(scenario, **{"output": "run.h5", "progress": progress, **options})
        return cosim.Log(options.get("output", "run.h5"))

    return run_until


@pytest.mark.parametrize("row", [0, 1, 11, 21, 40])
@pytest.mark.parametrize("opaque", [[], ["plant"], ["controller"]])
def test_a_resumed_run_is_the_unbroken_one(row, opaque, interrupted, assert_same, recwarn):
    overrides = {f"{name}.opaque": True for name in opaque}
    whole = cosim.run("loop.toml", overrides=overrides)
    broken = interrupted(row, overrides=overrides)
    if row > 5:
        saved = broken.checkpoints()["latest"]
        assert (saved.row, {"plant", "controller"} - saved.by_component().keys()) == (row - 4, set(opaque))
    log = cosim.run("loop.toml", overrides=overrides, output="run.h5", resume=True)
    assert_same(log, whole)
    assert (log.status, log.events) == ("completed", whole.events)


def test_only_the_steps_since_the_checkpoint_are_done_again(interrupted, accumulator, block):
    times = []
    controller = block({}, {"u": "W"}, lambda t, i: times.append(t) or {"u": 1.0})
    controller.get_state = dict
    options = {"scenario": {"step": 1, "duration": 30}, "components": {"plant": accumulator, "c": controller}}
    interrupted(20, **options)
    times.clear()
    log = cosim.run(**options, output="run.h5", resume=True)
    assert (times, log["y"].tolist(), log.resumed) == (list(range(16, 31)), list(range(31)), [19])


def test_a_checkpoint_serves_although_its_own_step_never_ended(interrupted, assert_same):
    interrupted(20, saved_until=20)
    log = cosim.run("loop.toml", output="run.h5", resume=True)
    whole = cosim.run("loop.toml")
    assert_same(log, whole)
    assert (log.resumed, log.events) == ([20], whole.events)


def test_state_in_any_form_survives_a_resume_and_a_branch(interrupted, counting):
    parent = interrupted(20, scenario=counting)
    for log in (cosim.run(counting, branch=parent, at=18), cosim.run(counting, output="run.h5", resume=True)):
        assert log["n"].tolist() == list(range(1, 32))
        assert {event.kind for event in log.events} <= {"branched"}


def test_a_finished_run_can_be_made_longer_from_another_folder(assert_same, cli, monkeypatch):
    whole = cosim.Log(cosim.run("loop.toml", duration=60, output="whole.h5").path.absolute())
    assert cli("run", "loop.toml")[0] == 0
    assert cli("run", "loop.toml", "--resume", "--duration", 50)[0] == 0
    (path,) = Path("runs").glob("*.h5")
    Path("moved").mkdir()
    for name in ("loop.toml", "parts.py", path):
        shutil.move(name, "moved")
    monkeypatch.chdir("moved")
    assert_same(cosim.run("loop.toml", duration=60, output=path.name, resume=True), whole)
    before = Path(path.name).stat()
    cosim.run("loop.toml", duration=60, output=path.name, resume=True)
    assert Path(path.name).stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--set", "controller.gain=0.02"], "components.controller.gain: it was 0.01, and is now 0.02"),
        (["--seed", "3"], "seed: it was 0, and is now 3"),
        (["--duration", "10"], "duration: it was 40s"),
        (["--set", "duration=30"], "duration: it was 40s"),
        (["--set", "controller.type=parts.py:Forgetful"], 'it was "Integrator", and is now "Forgetful"'),
        ([], "parts.py has changed"),
    ],
)
def test_a_changed_scenario_is_refused_with_the_difference(options, message, interrupted, cli, write):
    before = interrupted(20).path.read_bytes()
    if not options:
        write("parts.py", PARTS.replace("5 - inputs", "6 - inputs"))
    status, printed = cli("run", "loop.toml", "--output", "run.h5", "--resume", *options)
    assert (status, message in printed, Path("run.h5").read_bytes() == before) == (2, True, True), printed


def test_a_changed_fmu_is_refused(interrupted, write, data):
    source = write("Lag.mo", (data / "Lag.mo").read_text())
    scenario = {"step": 1, "duration": 9, "components": {"plant": {"type": "fmu", "source": source, "hold": ["u"]}}}
    interrupted(7, scenario=scenario)
    with h5py.File("run.h5", "r+") as file:
        file["components/plant"].attrs.update(sha256="0" * 64, source_sha256="0" * 64)
    with pytest.raises(cosim.InputError, match="'plant': its file had the SHA-256 000000000000, and now has"):
        cosim.run(scenario, output="run.h5", resume=True)


def test_an_fmu_that_was_built_anew_from_the_same_source_is_replayed(interrupted, data):
    plant = {"type": "fmu", "source": data / "Lag.mo", "hold": ["u"]}
    scenario = {"step": 1, "duration": 9, "components": {"plant": plant}}
    interrupted(7, scenario=scenario)
    with h5py.File("run.h5", "r+") as file:
        file["components/plant"].attrs["sha256"] = "0" * 64
    log = cosim.run(scenario, output="run.h5", resume=True)
    assert "built anew" in log.events[-1].message
    assert log["y"].tolist() == cosim.run(scenario)["y"].tolist()


def test_a_default_that_is_newer_than_the_log_is_no_change(interrupted):
    interrupted(7)
    with h5py.File("run.h5", "r+") as file:
        scenario = json.loads(file.attrs["scenario"])
        del scenario["coupling"]
        file.attrs["scenario"] = json.dumps(scenario)
    with pytest.raises(cosim.InputError, match="coupling"):
        cosim.run(scenario, output="run.h5", resume=True, overrides={"coupling": "gauss-seidel"})
    assert cosim.run(scenario, output="run.h5", resume=True).status == "completed"


def test_a_state_that_leaves_something_out_is_noticed(interrupted):
    overrides = {"controller.type": "parts.py:Forgetful"}
    interrupted(20, overrides=overrides)
    log = cosim.run("loop.toml", overrides=overrides, output="run.h5", resume=True)
    (warning,) = (event.message for event in log.events if event.kind == "warning")
    assert "At t = 16 s, 'controller' now gives another u" in warning


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("at", [0, 7, 30])
def test_a_branch_with_a_fault_is_the_run_that_always_had_it_planned(at, opaque, interrupted, assert_same):
    common = {"plant.opaque": opaque}
    overrides = {**common, "faults.leak": {"signal": "d", "at": at, "offset": 2}}
    parent = interrupted(35, overrides=common)
    log = cosim.run("loop.toml", overrides=overrides, branch=parent, at=at)
    assert_same(log, cosim.run("loop.toml", overrides=overrides))
    assert log.branch == {"log": str(parent.path.absolute()), "time": at}


def test_a_branch_takes_new_settings_and_keeps_the_state_and_can_be_resumed(interrupted, assert_same):
    parent = cosim.run("loop.toml")
    options = {"overrides": {"plant.leak": 0.5, "controller.gain": 0}, "branch": parent, "at": 27}
    log = cosim.run("loop.toml", **options)
    assert log["y"][:28].tolist() == parent["y"][:28].tolist()
    np.testing.assert_allclose(log["y"][28:], (0.5 * log["y"] + log["u"] + log["d"])[27:-1])
    assert log["u"][27] == pytest.approx(0.01 * log["u"][[18, 21, 24]].sum())
    (message,) = (event.message for event in log.events if event.kind == "branched")
    assert "components.plant.leak: it was 0.1, and is now 0.5" in message

    interrupted(33, saved_until=0, **options)
    assert_same(cosim.run("loop.toml", **options, output="run.h5", resume=True), log)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 41}, "at any of its steps from 0s to 40s"),
        ({"at": 1.5}, "at any of its steps"),
        ({"at": 30, "duration": 20}, "after the scenario's end"),
        ({"overrides": {"step": 0.5}}, "must have the step of"),
        ({"overrides": {"plant.leak": 0.5}}, "'plant' cannot save its state, so a branch cannot change it"),
        ({"output": "run.h5", "overwrite": True}, "the log that the branch starts from"),
    ],
)
def test_a_branch_that_would_be_wrong_is_refused(options, message):
    parent = cosim.run("loop.toml", overrides={"plant.opaque": True}, output="run.h5")
    with pytest.raises(cosim.InputError, match=message):
        cosim.run(
            "loop.toml",
            branch=parent,
            **options | {"overrides": {"plant.opaque": True, **options.get("overrides", {})}},
        )


def test_a_branch_of_python_objects(accumulator, block):
    def components(power):
        return {"plant": type(accumulator)(), "controller": block({}, {"u": "W"}, lambda t, i: {"u": power})}

    parent = cosim.run({"step": 1, "duration": 4}, components=components(1.0))
    log = cosim.run({"step": 1, "duration": 4}, components=components(10.0), branch=parent, at=2)
    assert log["y"].tolist() == [0, 1, 2, 12, 22]


def test_a_plant_keeps_its_state_when_a_supervised_controller_is_replayed():
    common = {"controller.opaque": True, "components.watcher.type": "parts.py:Watcher"}
    parent = cosim.run("loop.toml", overrides=common)
    log = cosim.run("loop.toml", overrides={**common, "plant.leak": 0.5}, branch=parent, at=27)
    assert log["y"][27] == parent["y"][27]
    assert log["y"][28] == pytest.approx((0.5 * log["y"] + log["u"] + log["d"])[27])


def test_a_branch_with_new_and_changed_components_that_cannot_save_is_resumed_exactly(interrupted):
    parent = cosim.run("loop.toml", overrides={"controller.opaque": True})
    second = {"type": "parts.py:Tank", "opaque": True, "bind": {"y": "z"}}
    overrides = {"controller.opaque": True, "controller.gain": 0.02, "components.second": second}
    options = {"overrides": overrides, "branch": parent, "at": 27}
    whole = cosim.run("loop.toml", **options)
    interrupted(35, **options)
    log = cosim.run("loop.toml", **options, output="run.h5", resume=True)
    again = cosim.run("loop.toml", overrides=overrides, branch=whole, at=30)
    for name in ("y", "z"):
        assert log[name][27:].tolist() == whole[name][27:].tolist() == again[name][27:].tolist()
    assert (log["z"][27], log.events) == (0, whole.events)


def test_a_stop_in_the_replayed_past_does_not_end_the_branch():
    common = {"controller.type": "parts.py:Quitter", "controller.opaque": True}
    parent = cosim.run("loop.toml", overrides=common)
    log = cosim.run("loop.toml", overrides={**common, "controller.gain": 0.02}, branch=parent, at=27)
    assert (log.status, len(log.time)) == ("completed", 41)


def test_a_setting_kept_in_a_dict_is_taken_and_one_that_the_run_overrules_is_named():
    common = {"components.z.type": "parts.py:Nested"}
    parent = cosim.run("loop.toml", overrides=common)
    log = cosim.run("loop.toml", overrides={**common, "z.gain": 10, "z.count": 100}, branch=parent, at=3)
    assert log["z"][:5].tolist() == [1, 2, 3, 40, 50]
    (warning,) = (event.message for event in log.events if event.kind == "warning")
    assert "'numbers.count' goes on from the old run" in warning


def test_a_dataclass_with_defaults_that_json_cannot_hold_can_be_branched():
    common = {"components.z.type": "parts.py:Data"}
    parent = cosim.run("loop.toml", overrides=common)
    log = cosim.run("loop.toml", overrides={**common, "z.gain": -10}, branch=parent, at=3)
    assert log["z"][:5].tolist() == [1, 2, 3, 40, 50]


def test_a_modelica_plant_takes_its_new_parameter_and_keeps_its_state(data):
    plant = {"type": "fmu", "source": data / "Lag.mo", "bind": {"u": {"value": 1}}}
    scenario = {"step": 1, "duration": 4, "components": {"plant": plant}}
    log = cosim.run(scenario, overrides={"plant.parameters.tau": 10}, branch=cosim.run(scenario), at=2)
    np.testing.assert_allclose(log["y"], 1 - np.exp(-np.array([0, 0.5, 1, 1.1, 1.2])), atol=1e-4)


@pytest.mark.parametrize("opaque", [False, True])
def test_a_signal_that_a_branch_adds_is_never_read_as_nan(opaque, cli):
    parent = cosim.run("loop.toml", overrides={"controller.opaque": opaque})
    overrides = {
        "controller.opaque": opaque,
        "components.z.type": "parts.py:Nested",
        "controller.bind.y": {"signal": "z", "delayed": True},
        "faults.frozen": {"signal": "z", "stuck": True},
        "kpis.z": {"reduce": "mean", "of": "z"},
        "limits.z": {"signals": "z", "unit": "1", "max": 0},
    }
    log = cosim.run("loop.toml", overrides=overrides, branch=parent, at=27)
    assert np.isnan(log["z"][:27]).all()
    assert (log["z"][27:].tolist(), log.status) == ([1] * 14, "completed")
    assert np.isnan(log.kpis()["z"].value)
    for command in (["report", log.path], ["report", parent.path, log.path], ["export", log.path, "run.csv"]):
        status, printed = cli(*command)
        assert status == 0, printed


@pytest.mark.parametrize("overrides", [{"components.z": {"type": "parts.py:Nested", "step": 5}}, {"plant.step": 5}])
def test_a_slow_component_can_change_only_at_its_own_steps(overrides):
    parent = cosim.run("loop.toml")
    with pytest.raises(cosim.InputError, match="Take --at 25s"):
        cosim.run("loop.toml", overrides=overrides, branch=parent, at=27)
    assert cosim.run("loop.toml", overrides=overrides, branch=parent, at=25).status == "completed"


def test_a_plant_object_that_is_not_the_logged_one_is_refused(accumulator, block):
    components = {"plant": accumulator, "controller": block({}, {"u": "W"}, lambda t, i: {"u": 1.0})}
    parent = cosim.run({"step": 1, "duration": 4}, components=components)
    with pytest.raises(cosim.InputError, match="gives another y = 4, where the log has 0"):
        cosim.run({"step": 1, "duration": 4}, components=components, branch=parent, at=2)
