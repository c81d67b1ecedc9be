import shutil
from pathlib import Path

import cosim_controllers as cc
import numpy as np
import pytest
from cosim_controllers.designing import rival, tuning, workflow
from cosim_controllers.designing.comparison import compare
from cosim_controllers.designing.rival import Rival
from cosim_controllers.designing.trials import Trial
from cosim_controllers.designing.tuning import Tuning

import cosim


@pytest.fixture(scope="module")
def original(loop, tmp_path_factory):
    """A design that was interrupted in its fourth stage, and went on."""
    folder = tmp_path_factory.mktemp("design")
    scenario = loop([-2], [10, 1], 6, 'unmeasured = ["d"]\nblocks = 8\npenalty = 500', folder)

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workflow, "tune_mpc", interrupt)
        patch.setattr(rival, "_POLISH", 10)
        cc.design(scenario, folder / "out", say=None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "_ROUNDS", 1)
        for finished in ("probe_plant", "run_experiment", "choose_model", "tune_pid"):
            patch.delattr(workflow, finished)
        return cc.design(scenario, folder / "out", workers=1, say=None)


@pytest.fixture
def made(original):
    """Moved, with its scenario."""
    shutil.copytree(original.folder.parent, ".", dirs_exist_ok=True)
    return original


def test_the_mpc_beats_the_pid_and_leaves_no_offset(made):
    logs = [cosim.run(f"out/{name}.toml", seed=7) for name in ("mpc", "pid")]
    ours, theirs = (np.abs(log["y"] - log["r"]) for log in logs)
    assert made.beats_pid
    assert ours.sum() < 0.8 * theirs.sum()
    assert ours[-20:].mean() < 0.01
    assert logs[0].scenario["components"]["controller"]["blocks"] == 8


def test_the_supervisor_is_silent_on_a_healthy_run(made):
    log = cosim.run("out/supervised.toml", seed=3)
    assert log["T2_threshold"].min() > 0
    assert [event for event in log.events if event.source == "supervisor"] == []


def test_a_finished_design_is_left_as_it_is(made, cli):
    Path("out/mpc.toml").write_text(edited := Path("out/mpc.toml").read_text() + "max_iterations = 50\n")
    status, printed = cli("design", "loop.toml", "--output", "out")
    assert (status, made.verdict in printed, Path("out/mpc.toml").read_text()) == (0, True, edited)


def test_no_file_is_lost_to_another_design(made, cli, write):
    before = Path("out/model.json").read_text()
    assert "another seed" in cli("design", "loop.toml", "--output", "out", "--seed", "1")[1]
    write("linear.py", Path("linear.py").read_text() + "# changed")
    assert "other files" in cli("design", "loop.toml", "--output", "out")[1]
    write("mine/report.html", "mine")
    assert "exists" in cli("design", "loop.toml", "--output", "mine")[1]
    write("out/mpc.toml", 'extends = "../loop.toml"')
    assert "which it reads" in cli("design", "out/mpc.toml", "--output", "out", "--overwrite")[1]
    assert (Path("out/model.json").read_text(), Path("mine/report.html").read_text()) == (before, "mine")


def test_the_same_seed_gives_the_same_model(made):
    task = cc.read_task("loop.toml")
    log = cc.run_experiment(task, made.probe, "again.h5")
    np.testing.assert_array_equal(cc.choose_model(task, made.probe, log).A, made.model.A)
    assert not np.array_equal(cc.run_experiment(task, made.probe, "other.h5", seed=1)["u"], log["u"])


def test_it_says_so_if_a_pid_is_as_good(made):
    trial, pid = Trial(cc.read_task("loop.toml"), made.model), cosim.Log("out/stages/PID.h5")
    best = Rival(components={"controller": pid.scenario["components"]["controller"]}, outcome=trial.outcome(pid))
    sluggish = Tuning(settings={**made.settings, "move_weights": {"u": 1}}, trials=[], regulates=True)
    found = compare(trial, sluggish, best, Path("out/model.json"), Path(), 0)
    assert (found.is_better, found.verdict.split(":")[0]) == (False, "The MPC is no better than a PID")


def test_the_report_and_the_notebook_lead_with_the_verdict(made):
    body = made.report.read_text(encoding="utf-8").rpartition("<body>")[2]
    assert body.index(made.verdict) < body.index("<table>") < body.index('"name":"PID"') < body.index('"Predicted"')
    form = cc.Design(**{**vars(made), "warnings": ["<script>"]})._repr_html_()
    assert (made.verdict in form, "<script>" in form, "&lt;script&gt;" in form) == (True, False, True)
