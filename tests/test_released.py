"""What a released version stored still opens and goes on. `test_docs` runs the examples of its manual."""

import json
import shutil
from pathlib import Path

import cosim_controllers
import numpy as np
import pytest

import cosim

RELEASED_NAMES = {
    cosim: "Chart Component Context Controller CosimError CsvTable Disturbance Duration InputError Inputs Limit Log "
    "Part Plant Port RunError Settings Supervisor build compile_c conversion doctor export find_file format_duration "
    "init inspect load_settings new_file progress_bar read_text report run seconds simulate suggest sweep",
    cosim_controllers: "AdaptiveSupervisor Baseline GruModel Monitor Mpc Objective Pid Schedule Tracking Tunable "
    "identify make_baseline monitor",
}


@pytest.fixture
def stored(data):
    return lambda folder: shutil.copytree(data / "formats" / folder, ".", dirs_exist_ok=True)


def pid():
    return {"pid": cosim_controllers.Pid("h1", "v1", 0.14, 100, integral_time="1min", bias=3, min=0, max=10)}


@pytest.mark.parametrize("package", RELEASED_NAMES, ids=lambda package: package.__name__)
def test_every_released_name_is_still_public(package):
    for name in RELEASED_NAMES[package].split():
        assert name in package.__all__
        assert callable(getattr(package, name))


def test_a_star_import_needs_no_extra():
    assert "Environment" not in cosim.__all__
    assert cosim.Environment.__name__ == "Environment"


@pytest.mark.parametrize(("name", "objects"), [("supervised", dict), ("objects", pid)])
def test_an_interrupted_run_ends_where_the_release_ended_it(name, objects, stored):
    stored("run-1")
    old = cosim.Log(f"{name}.h5")
    rows, levels, events = len(old.time), old["h1"], old.events
    assert old.status == "interrupted"
    assert old.checkpoints()["latest"].row > rows * 0.9

    log = cosim.run(f"{name}.toml", components=objects(), output=f"{name}.h5", resume=True)

    assert (log.status, len(log.resumed)) == ("completed", 1)
    np.testing.assert_array_equal(log["h1"][: rows - 1], levels[:-1])
    assert log.events[: len(events)] == events
    assert not [event for event in log.events if event.kind == "warning"]
    for signal, last in json.loads(Path("last-rows.json").read_text())[name].items():
        assert log[signal][-1] == pytest.approx(last, rel=1e-4)


def test_a_stored_run_can_be_branched(stored):
    stored("run-1")
    log = cosim.run("supervised.toml", branch="supervised.h5", at="100min", overrides={"faults.weak_pump.gain": 1})
    np.testing.assert_array_equal(log["h1"][:600], cosim.Log("supervised.h5")["h1"][:600])
    np.testing.assert_array_equal(log["v1"][600:], log["v1.commanded"][600:])


def test_a_stored_sweep_keeps_its_cases_and_takes_more(stored):
    stored("sweep-1")
    result = cosim.sweep("pid.toml", grid={"controller.gain": [1, 2, 3]}, output="gains", workers=1)
    assert result.reused == 2
    assert [case.kpis["effort"].value for case in result] == [12, 24, 36]
    assert [cosim.Log(case.log)["u"][0] for case in result] == [2, 4, 6]
