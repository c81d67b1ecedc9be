"""A real scheduler and two workers on loopback, each a process in a folder of its own."""

import json
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import cosim
from cosim.sweeping import cluster as cluster_module

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    processes = []

    def start(kind, *arguments):
        folder = tmp_path_factory.mktemp(kind)
        quiet = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        (folder / "helper.py").write_text("raise ImportError('an old copy')")
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *quiet, *arguments]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    contact = tmp_path_factory.mktemp("contact") / "scheduler.json"
    try:
        start("scheduler", "--port", "0", "--scheduler-file", contact)
        for _ in range(2):
            start("worker", "--scheduler-file", contact, "--nthreads", "1", "--no-nanny")
        with distributed.Client(scheduler_file=str(contact), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield SimpleNamespace(address=json.loads(contact.read_text())["address"], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_every_file_travels_and_the_signals_are_the_same(
    cluster, project, lag, write, monkeypatch, assert_same_signals
):
    write("libraries/Kit/package.mo", f"package Kit\n{lag.read_text()}\nend Kit;")
    write("project/Plant.mo", "model Plant\n  extends Kit.Lag;\nend Plant;")
    monkeypatch.setenv("MODELICAPATH", str(Path("libraries").absolute()))
    other = write("elsewhere/other table.csv", "time,d\n0,5\n4,5").absolute()
    fmu = cosim.build(lag, output="project/lag.fmu")
    options = {
        "grid": {"plant.source": [fmu, "project/Plant.mo"], "source.file": ["project/d.csv", other]},
        "random": {"gain": "uniform(1, 2)"},
        "samples": 2,
        "seeds": [3],
        "overrides": {"components.plant": {"type": "fmu"}, "controller.gain": "$gain"},
    }
    here = cosim.sweep(project, **options, output="here", workers=1)

    class Disk:
        """Takes the files away once they have been packed, before any is sent."""

        def __getattr__(self, name):
            return getattr(client, name)

        def submit(self, function, *arguments, **more):
            for folder in ("project", "libraries", "elsewhere"):
                if function is not bytes and Path(folder).exists():
                    Path(folder).rename(f"{folder}-gone")
            return client.submit(function, *arguments, **more)

    def without_disk(*arguments):
        nonlocal client
        client = arguments[-1]
        return run_on_cluster(*arguments[:-1], Disk())

    client, run_on_cluster = None, cluster_module.run_on_cluster
    monkeypatch.setattr(cluster_module, "run_on_cluster", without_disk)
    there = cosim.sweep(project, **options, output="there", scheduler=cluster.address)
    assert not project.exists()
    assert [case.error for case in (*here, *there)] == [""] * 16
    assert len({case.kpis["effort"] for case in there}) == 4
    for local, remote in zip(here, there, strict=True):
        assert_same_signals(cosim.Log(local.log), cosim.Log(remote.log))
        assert (local.kpis, cosim.Log(local.log).name) == (remote.kpis, cosim.Log(remote.log).name)
        assert (
            cosim.Log(local.log).scenario["components"]["controller"]
            == cosim.Log(remote.log).scenario["components"]["controller"]
        )


def test_a_crash_leaves_the_dask_workers_alive(cluster, project, cli, rows):
    arguments = "--grid", "controller.mode=segfault,fine", "--output", "out", "--scheduler", cluster.address
    assert cli("sweep", project, *arguments)[0] == 1
    assert [row["status"] for row in rows("out/kpis.csv")] == ["crashed", "completed"]
    assert "about to segfault" in Path("out/cases/0001.txt").read_text()
    assert [worker.poll() for worker in cluster.workers] == [None, None]


def test_an_interruption_ends_the_cases_on_the_cluster(cluster, project, meeting):
    hanging = []

    def interrupt(done, total):
        if done:
            hanging.extend(meeting.wait_for(1))
            raise KeyboardInterrupt

    options = {"grid": {"controller.mode": ["fine", "hang"]}, "overrides": {"controller.meeting": meeting.folder}}
    with pytest.raises(KeyboardInterrupt):
        cosim.sweep(project, **options, scheduler=cluster.address, progress=interrupt)
    meeting.wait_for_the_end_of(hanging)


def test_another_release_on_a_worker_is_refused(cluster, project, monkeypatch):
    monkeypatch.setattr(cluster_module, "version", lambda _: "99")
    with pytest.raises(cosim.InputError, match=r"worker tcp://127.0.0.1:\d+ has cosim \d.*release 99.*\[dask\]"):
        cosim.sweep(project, seeds=1, scheduler=cluster.address)


def test_a_worker_without_cosim_can_say_so():
    """`-S` leaves out every installed package; only the one that unpacks the function is put back."""
    cloudpickle = pytest.importorskip("cloudpickle")
    shutil.copytree(Path(cloudpickle.__file__).parent, "cloudpickle")
    code = "import sys, cloudpickle; print(cloudpickle.loads(sys.stdin.buffer.read())('1', None))"
    sent = distributed.protocol.pickle.dumps(cluster_module._entry())
    answer = subprocess.run([sys.executable, "-E", "-S", "-c", code], input=sent, capture_output=True, check=True)
    assert answer.stdout.startswith(b"cannot import cosim in ")


def test_no_scheduler_or_no_dask_is_bad_input(monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(cosim.InputError, match="no Dask scheduler answers"), cluster_module.connect(address):
            pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(cosim.InputError, match=r"pip install .*\[dask\]"), cluster_module.connect(address):
        pass


def test_sixteen_cases_finish_although_a_worker_is_killed(cluster, project, meeting, monkeypatch):
    """Last in this file, since it leaves one worker."""
    monkeypatch.setattr(cluster_module, "_OPEN_CASES", 6)
    options = {"seeds": 16, "overrides": {"controller.mode": "hang", "controller.meeting": meeting.folder}}
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(cosim.sweep, project, **options, scheduler=cluster.address, output="there")
        try:
            orphans = [case for case in meeting.wait_for(2) if psutil.Process(case).ppid() == cluster.workers[0].pid]
            cluster.workers[0].kill()
            meeting.wait_for_the_end_of(orphans)
        finally:
            (meeting.folder / "go").touch()
    there, here = running.result(), cosim.sweep(project, **options, output="here", workers=1)
    assert (len(orphans), len(there), there.failed) == (1, 16, [])
    assert [case.kpis for case in there] == [case.kpis for case in here]
