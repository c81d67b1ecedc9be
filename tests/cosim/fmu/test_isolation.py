"""An FMU in a child process, and what is left when a process dies."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import cosim

WINDOWS = sys.platform == "win32"


def children(parent):
    """Those that hold an FMU."""
    found = psutil.Process(parent).children(recursive=True)
    return [child for child in found if not is_gone(child) and "fmu.isolation" in " ".join(child.cmdline())]


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(
    ("behaviour", "interface", "cause"),
    [
        ("segfaults", "cs", "crashed: access violation" if WINDOWS else "crashed: Segmentation fault"),
        ("segfaults", "me", "access violation" if WINDOWS else "SIGSEGV"),
        ("aborts", "cs", "crashed.*the pump is dry" if WINDOWS else "SIGABRT.*the pump is dry"),
        ("exits", "cs", "exit status 0"),
        ("hangs", "cs", "hung.*timeout of 2 s"),
        ("fails", "cs", "the valve is stuck"),
    ],
)
def test_a_crash_or_hang_is_an_error_with_a_whole_log(probe, simulate, behaviour, interface, cause):
    before = children(os.getpid())
    with pytest.raises(cosim.RunError, match=rf"'plant' failed at t = 2 s: probe\.fmu: .*{cause}"):
        simulate(probe(), behaviour, interface=interface, isolate=True, timeout=2 if behaviour == "hangs" else None)
    log = cosim.Log("run.h5")
    assert (log.status, log.time.tolist()) == ("failed", [0, 1, 2])
    assert children(os.getpid()) == before


def test_a_crash_at_the_start(probe, cli):
    options = ["--set", "behaviour=segfaults", "--set", "at=-1", "--isolate"]
    status, printed = cli("simulate", probe(), "--step", 1, "--duration", 1, *options)
    assert status == 1
    assert "failed to start: probe.fmu: it crashed" in printed


def test_isolation_changes_no_value_and_no_message(probe, simulate):
    near, far = (simulate(probe(3), "talks", output=f"{isolate}.h5", isolate=isolate) for isolate in (False, True))
    assert far.events == near.events
    assert all(far[name].tolist() == near[name].tolist() for name in near)


@pytest.mark.parametrize("isolate", [True, False])
def test_nothing_piles_up_after_a_kill(probe, simulate, scratch, isolate):
    command = [
        "simulate",
        probe(),
        "--step",
        "1",
        "--duration",
        "4",
        "--set",
        "behaviour=hangs",
        *["--isolate"] * isolate,
    ]
    with subprocess.Popen([sys.executable, "-m", "cosim", *command]) as parent:
        try:
            wait_until(Path("hanging").exists)
            left = children(parent.pid)
            simulate("probe.fmu")
            assert len(list(scratch.iterdir())) == 1  # a folder in use is left alone
        finally:
            parent.kill()
    assert bool(left) == isolate
    wait_until(lambda: all(map(is_gone, left)))
    assert WINDOWS or len(list(scratch.iterdir())) == (not isolate)  # Windows deletes no library that is loaded
    simulate("probe.fmu")
    assert list(scratch.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_runs_give_back_their_handles_and_libraries(probe, simulate, interface):
    def held():
        gc.collect()
        return len(list(Path("/proc/self/fd").iterdir())), Path("/proc/self/maps").read_text().count("probe.so")

    simulate(probe(), interface=interface)
    before = held()
    for behaviour in ("plain", "terminates"):
        simulate("probe.fmu", behaviour, interface=interface)
    simulate("probe.fmu", interface=interface, isolate=True)
    with pytest.raises(cosim.RunError):
        simulate("probe.fmu", "fails", interface=interface)
    assert held() == before


@pytest.mark.skipif(WINDOWS, reason="there, a crash becomes an exception")
@pytest.mark.parametrize("behaviour", ["segfaults", "aborts"])
def test_a_crash_without_isolation_names_the_fmu_and_the_setting(probe, behaviour):
    command = ["simulate", probe(), "--step", "1", "--duration", "4", "--set", f"behaviour={behaviour}"]
    done = subprocess.run([sys.executable, "-m", "cosim", *command], capture_output=True, text=True, check=False)
    assert done.returncode == -(signal.SIGSEGV if behaviour == "segfaults" else signal.SIGABRT)
    assert "Error: 'plant' (probe.fmu) crashed" in done.stderr
    assert "isolate = true" in done.stderr
    cosim.simulate("probe.fmu", step=1, duration=1)  # clears away what the crash left
