"""Whatever happens to the log's name, the run goes on and keeps every row."""

import contextlib
import os
import shutil
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

import cosim
from cosim.log import writer
from cosim.support import files

STEPS = 6000
"""The writer's ring holds 1,024 rows, so a run cannot go further than that without a flush."""


class Clock(cosim.Controller):
    outputs = {"seen": cosim.Port(shape=(3,))}

    def step(self, time, inputs):
        return {"seen": [time, 2 * time, -time]}


@pytest.fixture(autouse=True)
def frequent_flushes(monkeypatch):
    monkeypatch.setattr(writer, "_BUFFER_VALUES", 1)
    monkeypatch.setattr(files, "_PAUSES", (0.001,))


def run(actions=None, duration=STEPS, output="run.h5", **options):
    def act(tick, _):
        (actions or {}).get(tick, lambda: None)()

    scenario = {"step": 1, "duration": duration}
    return cosim.run(scenario, components={"clock": Clock()}, output=output, progress=act, **options)


def rows_in(path):
    with h5py.File(path) as file:
        times = np.arange(len(file["time"]))
        assert np.array_equal(file["signals/seen"], np.outer(times, [1, 2, -1]))
        return len(times)


def names():
    return sorted(path.name for path in Path().iterdir())


def test_a_reader_that_leaves_again_changes_nothing(hold):
    with contextlib.ExitStack() as viewer:
        log = run({1500: lambda: viewer.enter_context(hold("run.h5")), 4500: viewer.close})
    assert (log.path.name, log.status, rows_in("run.h5"), names()) == ("run.h5", "completed", STEPS + 1, ["run.h5"])


def test_a_name_that_stays_taken_gives_a_spare_that_grows_with_the_run(hold):
    midway = []
    with contextlib.ExitStack() as viewer:
        actions = {
            1500: lambda: viewer.enter_context(hold("run.h5")),
            5000: lambda: midway.append(rows_in("run.spare.h5")),  # what a kill would leave
        }
        with pytest.warns(UserWarning, match=rf"name run\.h5.* All {STEPS + 1} rows are in .*run\.spare\.h5"):
            log = run(actions)
    assert (log.path.name, log.status, rows_in(log.path)) == ("run.spare.h5", "completed", STEPS + 1)
    assert rows_in("run.h5") < 3000 < midway[0]
    assert names() == ["run.h5", "run.spare.h5"]


def test_a_log_that_is_open_can_be_resumed_and_no_older_spare_is_replaced(hold):
    run(duration=10)
    Path("run.spare.h5").write_text("mine")
    with hold("run.h5"), pytest.warns(UserWarning, match="run.spare2.h5"):
        log = run(resume=True)
    assert (rows_in(log.path), rows_in("run.h5"), Path("run.spare.h5").read_text()) == (STEPS + 1, 11, "mine")


def test_a_run_that_fails_names_the_spare_and_resumes_from_it(hold):
    run(duration=10)
    with hold("run.h5"), pytest.raises(ZeroDivisionError) as error:
        run({2000: lambda: 1 / 0}, resume=True)
    assert error.value.__notes__ == [f"The log keeps the 2000 rows before this: {Path('run.spare.h5').resolve()}"]
    assert rows_in("run.spare.h5") == 2000
    with pytest.warns(UserWarning, match="goes on from the 2000 rows in run.spare.h5"):
        log = run(resume=True)
    assert (log.path.name, log.resumed[-1], rows_in("run.h5")) == ("run.h5", 1999, STEPS + 1)


@pytest.mark.parametrize(("until", "place"), [(4000, "run.h5"), (None, "run.spare.h5"), ("copy", ".run.h5.draft")])
def test_the_rows_outlast_a_time_when_nothing_can_be_renamed(until, place, monkeypatch, recwarn):
    def refuse(*_):
        raise OSError(16, "Device or resource busy")

    if until == "copy":
        monkeypatch.setattr(shutil, "copyfile", refuse)
    replace = os.replace
    log = run(
        {1500: lambda: monkeypatch.setattr(os, "replace", refuse), until: lambda: setattr(os, "replace", replace)}
    )
    assert (log.path.name.startswith(place), rows_in(log.path)) == (True, STEPS + 1)
    assert [log.path.name in str(warning.message) for warning in recwarn] == [True] * (place != "run.h5")


@pytest.mark.skipif(sys.platform == "win32", reason="the run holds its log open, so nobody can move it")
@pytest.mark.parametrize("blow", ["delete", "move", "delete the folder"])
def test_a_log_that_is_taken_away_comes_back(blow, monkeypatch):
    flush = writer.LogWriter._publish

    def then_strike(self, twin, rows, last=False):
        flush(self, twin, rows, last)
        if 2000 < rows < 4000:
            {"delete": Path.unlink, "move": lambda path: path.rename("moved.h5")}.get(
                blow, lambda path: shutil.rmtree(path.parent)
            )(self.path)

    monkeypatch.setattr(writer.LogWriter, "_publish", then_strike)
    assert rows_in(run(output="out/run.h5").path) == STEPS + 1
    assert blow != "move" or 2000 < rows_in("moved.h5") < 4000


@pytest.mark.parametrize("part", [(writer, "TwinFile"), (writer, "Contents"), (threading.Thread, "start")])
@pytest.mark.parametrize("error", [TypeError, SystemExit])
def test_any_exception_while_the_log_starts_reaches_the_caller(part, error, monkeypatch):
    def fail(*_):
        raise error("at the start")

    monkeypatch.setattr(*part, fail)
    with pytest.raises(error, match="at the start"):
        run()
    assert names() == []


def test_another_output_whose_name_is_taken_is_kept_beside_it(hold):
    Path("kpis.csv").write_text("old")
    message = r"kpis\.csv cannot be replaced .* kpis\.spare\.csv"
    with hold("kpis.csv"), pytest.raises(cosim.RunError, match=message), cosim.new_file("kpis.csv", True) as scratch:
        scratch.write_text("new")
    assert [Path(name).read_text() for name in names()] == ["old", "new"]
