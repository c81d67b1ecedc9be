import json
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cosim
from cosim.sweeping import process


def test_a_script_without_a_guard_gets_the_signals_of_a_lone_run(project, write, rows, assert_same_signals):
    write("random.py", "raise SystemExit('not the module that Python has')")
    script = write(
        "scripts/script.py",
        """
        import cosim
        print("once")
        print(cosim.sweep("project/loop.toml", grid={"controller.gain": [1, 2]}, seeds=[5, 6], workers=2))
        cosim.run("project/loop.toml", overrides={"controller.gain": 2}, seed=6, output="alone.h5")
        """,
    )
    done = subprocess.run([sys.executable, script], check=True, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (f"once\n<Sweep {Path('runs/loop-sweep')}: 4 cases, 0 failed>\n", "")
    table, alone = rows("runs/loop-sweep/kpis.csv"), cosim.Log("alone.h5")
    assert [(row["controller.gain"], row["seed"]) for row in table] == [("1", "5"), ("1", "6"), ("2", "5"), ("2", "6")]
    assert_same_signals(cosim.Log(Path("runs/loop-sweep", table[3]["log"])), alone)
    efforts = [float(row["effort"]) for row in table]
    assert efforts[3] == alone.kpis()["effort"].value != efforts[2]
    assert efforts[2] - efforts[0] == pytest.approx(1 + 1 + 3 + 3)  # the same noise, and once more the table's sum


def test_a_case_that_fails_in_any_way_stops_no_other_and_is_retried(cli, project, rows, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    cases = [{"controller.mode": mode, "controller.gain": 1} for mode in ("segfault", "hang", "raise", "fine")]
    cases.append({"controller.mode": "fine", "controller.gain": -1})
    cases.append({"controller.mode": "stop", "controller.gain": 1})
    limit = 10
    result = cosim.sweep(project, cases=cases, timeout=limit, workers=2, output="out")
    table = rows(result.table)
    assert [row["status"] for row in table] == ["crashed", "timed out", "failed", "completed", "failed", "stopped"]
    assert [case.number for case in result.failed] == [1, 2, 3, 5]
    crash = "Access violation" if os.name == "nt" else "Segmentation"
    for row, words in zip(table, (crash, f"of {limit} s", "t = 2 s", "", "negative", "enough"), strict=True):
        assert words in row["error"]
        assert bool(row["effort"]) == (row["status"] in ("completed", "stopped"))
    assert "in misbehave" in Path("out/cases/0001.txt").read_text()
    assert "out of &lt;b&gt;steam" in result.report.read_text(encoding="utf-8")
    assert not list(tmp_path.glob("cosim-*"))

    command = "sweep", project, "--grid", "controller.mode=raise,fine", "--output", "again", "--workers", 1
    status, printed = cli(*command)
    assert status == 1
    assert "Case 1 (controller.mode=raise) failed" in printed
    written = Path("again/cases/0002.h5").stat().st_mtime_ns
    monkeypatch.setenv("MENDED", "yes")
    status, printed = cli(*command)
    assert (status, Path("again/cases/0002.h5").stat().st_mtime_ns) == (0, written)
    assert "2 of 2 cases completed, 1 of them earlier" in printed


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_crash_is_seen_and_cleared_up_although_a_fork_lives_on(project, meeting):
    result = cosim.sweep(project, seeds=1, overrides={"controller.mode": "fork", "controller.meeting": meeting.folder})
    assert [(case.status, case.error) for case in result] == [("crashed", "Its process exited with status 7.")]
    meeting.wait_for_the_end_of(meeting.wait_for(1))


def test_a_daemon_such_as_a_dask_worker_can_sweep(project, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert [case.status for case in cosim.sweep(project, seeds=1)] == ["completed"]
    assert multiprocessing.current_process().daemon


def test_a_worker_that_cannot_start_is_an_error(project, monkeypatch):
    monkeypatch.setitem(process._ENVIRONMENT, "PYTHONHASHSEED", "not a number")
    with pytest.raises(cosim.RunError, match="A worker process exited with status 1 as it started"):
        cosim.sweep(project, seeds=1)


def test_a_rerun_adds_what_is_missing_and_mixes_nothing(project, write):
    def sweep(gains, **options):
        return cosim.sweep(project, grid={"controller.gain": gains}, output="out", workers=1, **options)

    first = sweep([1, 2, 3])
    first.cases[1].log.unlink()
    Path("out/cases/0003.json").write_text("{")
    wider = sweep([0, 1, 2, 3])
    assert (wider.reused, [case.number for case in wider]) == (1, [4, 1, 2, 3])
    assert [case.kpis for case in wider][1:] == [case.kpis for case in first]

    table = wider.table.read_bytes()
    with pytest.raises(cosim.InputError, match=r"duration was 4 and is 8.*--overwrite"):
        sweep([1], duration=8)
    for name in ("code/tools/counting.py", "code/bias.txt", "d.csv"):
        with (Path("project") / name).open("a") as file:
            file.write("\n")
    with pytest.raises(cosim.InputError, match=r"bias.txt has changed, .*counting.py has changed, d.csv has changed"):
        sweep([1])
    assert wider.table.read_bytes() == table

    write("out/cases/notes.txt", "mine")
    assert sweep([7], overwrite=True).reused == 0
    assert sorted(path.name for path in Path("out/cases").iterdir()) == ["0001.h5", "0001.json", "notes.txt"]


def test_a_table_that_is_open_in_a_spreadsheet_costs_no_case(project, hold, rows):
    def sweep(seeds, **options):
        return cosim.sweep(project, seeds=seeds, output="out", workers=1, **options)

    with hold(sweep(1).table):
        with pytest.raises(cosim.RunError, match=r"kpis\.csv cannot be replaced.*Close the program"):
            sweep(1, overwrite=True)
        with pytest.raises(cosim.RunError, match=r"the new one is .*kpis\.spare\.csv"):
            sweep(2)
    assert (len(rows("out/kpis.spare.csv")), sweep(2).reused) == (2, 2)


def test_a_folder_of_other_files_or_from_a_newer_release_is_refused(project, write):
    write("mine/kpis.csv", "precious")
    write("newer/sweep.json", json.dumps({"format_version": 2}))
    for folder, message in (("mine", "not part of a sweep"), ("newer", "Upgrade")):
        with pytest.raises(cosim.InputError, match=message):
            cosim.sweep(project, seeds=1, output=folder)
    assert [path.read_text() for path in Path("mine").iterdir()] == ["precious"]


def test_an_edit_during_the_sweep_stops_it(project, write, rows):
    def edit(done, total):
        if done == 1:
            write("project/d.csv", "time,d\n0,9\n4,9")

    with pytest.raises(cosim.RunError, match=r"d\.csv changed during"):
        cosim.sweep(project, seeds=3, workers=1, progress=edit, output="out")
    assert [row["status"] for row in rows("out/kpis.csv")] == ["completed", "not run", "not run"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("controller.gian=1,2", "Did you mean 'gain'"),
        ("source.file=project/d.csv,project/e.csv", "e.csv"),
        ("plant.parameters.tua=1,2", "Did you mean 'tau'"),
    ],
)
def test_a_misspelling_is_refused_and_leaves_nothing(cli, project, lag, grid, message):
    plant = f"components.plant={{type='fmu', source='{lag}'}}"
    status, printed = cli("sweep", project, "--set", plant, "--grid", grid, "--workers", 1)
    assert status == 2
    assert message in printed
    assert not Path("runs").exists()


def test_workers_are_replaced_and_keep_to_one_thread(write, monkeypatch):
    monkeypatch.setattr(process, "_CASES_A_PROCESS", 3)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    code = """
        import os, cosim, threadpoolctl

        class Probe(cosim.Controller):
            outputs = {"pid": None, "threads": None}

            def step(self, time, inputs):
                return {"pid": os.getpid(), "threads": max(p["num_threads"] for p in threadpoolctl.threadpool_info())}
    """
    write("probe.py", code)
    scenario = {
        "step": 1,
        "duration": 1,
        "components": {"probe": {"type": "probe.py:Probe"}},
        "kpis": {name: {"reduce": "max", "of": name} for name in ("pid", "threads")},
    }
    result = cosim.sweep(scenario, seeds=4, workers=1, keep_logs=False)
    assert len({case.kpis["pid"].value for case in result} - {os.getpid()}) == 2
    assert {(case.kpis["threads"].value, case.log) for case in result} == {(1, None)}


def test_each_case_gets_the_modules_beside_its_own_file(write):
    for folder, level in (("a", 1), ("b", 2)):
        write(f"{folder}/level.py", f"LEVEL = {level}")
        write(
            f"{folder}/own.py",
            """
            import cosim, level

            class Own(cosim.Controller):
                outputs = {"u": None}

                def __init__(self, factor: float, label: str):
                    self.factor = factor

                def step(self, time, inputs):
                    return {"u": self.factor * level.LEVEL}
            """,
        )
    scenario = {"step": 1, "duration": 1, "components": {"c": {}}, "kpis": {"=u": {"reduce": "max", "of": "u"}}}
    grid = {"c.label": ['=1+1,"x"'], "c.type": ["a/own.py:Own", "b/own.py:Own"]}
    result = cosim.sweep(scenario, grid=grid, overrides={"c.factor": -10}, workers=1)
    header, first, second = result.table.read_text().splitlines()
    assert header.startswith("case,c.label,c.type,seed,status,'=u,")
    assert first.startswith('1,"\'=1+1,""x""",a/own.py:Own,0,completed,-10.0,')
    assert ",-20.0," in second


INTERRUPTIBLE = """
import os, signal, threading, time
from cosim.commands.main import main

def press_ctrl_c():  # Windows cannot send it to one process
    while not os.path.exists("ctrl-c"):
        time.sleep(0.02)
    signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press_ctrl_c, daemon=True).start()
main()
"""


@pytest.mark.parametrize("blow", ["ctrl-c", "kill"])
def test_no_worker_outlives_the_sweep(project, meeting, rows, wait_until, blow):
    options = "--grid", "controller.mode=fine,hang", "--set", f"controller.meeting={meeting.folder}", "--workers", "1"
    command = [sys.executable, "-c", INTERRUPTIBLE, "sweep", project, *options, "--output", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as sweep:
        workers = meeting.wait_for(1)
        wait_until(Path("out/cases/0001.json").exists)
        if blow == "ctrl-c":
            with pytest.raises(cosim.InputError, match="Another sweep"):
                cosim.sweep(project, seeds=1, output="out")
            Path("ctrl-c").touch()
        else:
            sweep.kill()
        printed = sweep.communicate()[1]
    meeting.wait_for_the_end_of(workers)
    if blow == "ctrl-c":
        assert sweep.returncode == 130
        assert "keeps 1 of 2 cases" in printed
        assert [row["status"] for row in rows("out/kpis.csv")] == ["completed", "not run"]
