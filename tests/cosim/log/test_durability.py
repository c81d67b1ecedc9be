"""Whatever ends a run, its log opens; and it can be read meanwhile."""

import errno
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import cosim
from cosim.log.twin import TwinFile
from cosim.support.files import patiently

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, limits or pipes")

COUNTER = """
import os
import time

import cosim


class Counter(cosim.Controller):
    outputs = {"n": None, "wide": cosim.Port(shape=(50,))}

    def setup(self, context):
        self.event, self.count = context.event, 0

    def step(self, now, inputs):
        self.count += 1
        if self.count % 100 == 0:
            self.event("hundred", str(self.count))
        if self.count == int(os.environ.get("HANG_AT", 0)):
            time.sleep(600)
        return {"n": self.count, "wide": [now] * 50}
"""


@pytest.fixture
def start(write):
    """Starts a run in a process of its own, which writes its log at every chance."""
    write("counter.py", COUNTER)
    write("counter.toml", 'step = 1\nduration = "99d"\ncomponents.counter.type = "counter.py:Counter"')
    children = []

    def start_child(*options, prelude="", **environment):
        code = f"import cosim.commands.main, cosim.log.writer as w, cosim.running.run_into_log as r; {prelude}\n"
        code += "w._FLUSH_SECONDS = r.CHECKPOINT_SECONDS = 0.002; cosim.commands.main.main()"
        command = [sys.executable, "-c", code, "run", "counter.toml", "--output", "run.h5", "--no-report", *options]
        children.append(subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.PIPE, text=True))
        return children[-1]

    yield start_child
    for child in children:
        with child:
            child.kill()


def whole_rows(name="run.h5"):
    """The number of rows that plain h5py finds, all of them checked."""
    if not Path(name).exists():
        return 0
    with patiently(h5py.File, name) as file:
        times, messages = file["time"][:], file["events"]["message"] if len(file["events"]) else []
        assert np.array_equal(times, np.arange(len(times)))
        assert np.array_equal(file["signals/n"][:], times + 1)
        assert np.array_equal(file["signals/wide"][:, -1], times)
        assert [int(message) for message in messages] == list(range(100, 100 * len(messages) + 1, 100))
        assert len(messages) >= len(times) // 100
        return len(times)


def wait_for(rows, child):
    while whole_rows() < rows:
        assert child.poll() is None, child.stderr.read()
        time.sleep(0.01)


def test_a_log_is_whole_while_it_is_written_and_after_each_kill(start):
    moments, rows = random.Random(0), 0
    for _ in range(4):
        child = start("--resume")
        wait_for(rows + 500, child)
        time.sleep(moments.uniform(0, 0.05))
        child.kill()
        child.wait()
        rows = max(map(whole_rows, Path().glob("run*.h5")))  # on Windows, our reading may have sent rows to a spare
        assert cosim.Log("run.h5").status == "running"
    child = start("--resume", "--duration", str(rows + 10))
    assert (child.communicate()[1], child.returncode) == ("", 0)
    assert (whole_rows(), cosim.Log("run.h5").status) == (rows + 11, "completed")
    assert list(Path().glob(".*")) == []


@posix
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_rows_arrive_during_a_long_step_and_a_signal_closes_the_log(number, status, start, cli):
    child = start(HANG_AT="43", prelude="import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    wait_for(42, child)
    code, printed = cli("run", "counter.toml", "--output", "run.h5", "--overwrite")
    assert (code, "being written by another run" in printed) == (2, True)
    child.send_signal(number)
    assert (child.wait(), whole_rows(), cosim.Log("run.h5").status) == (status, 42, "interrupted")


@posix
def test_a_reader_that_lingers_keeps_its_picture(start):
    child = start()
    wait_for(100, child)
    with h5py.File("run.h5") as file:
        before = os.pread(file.id.get_vfd_handle(), 10**8, 0)
        wait_for(len(file["time"]) + 5000, child)
        assert os.pread(file.id.get_vfd_handle(), 10**8, 0) == before


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere only HDF5's lock tells of a reader")
def test_a_copy_made_slowly_during_the_run_is_whole(start):
    child = start()
    wait_for(100, child)
    with Path("run.h5").open("rb", buffering=0) as file:
        first_half = file.read(os.fstat(file.fileno()).st_size // 2)
        rows = whole_rows()
        wait_for(rows + 5000, child)
        Path("copy.h5").write_bytes(first_half + file.read())
        assert os.pread(file.fileno(), len(first_half), 0) == first_half
    assert 100 <= whole_rows("copy.h5") <= rows


@posix
def test_a_file_that_cannot_grow_ends_the_run_with_the_cause(start):
    child = start(prelude="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3_000_000, 3_000_000))")
    printed = child.communicate()[1]
    assert (child.returncode, "Traceback" in printed) == (1, False)
    assert "Cannot write the log run.h5: File too large" in printed
    assert f"The log keeps the {whole_rows()} rows" in printed
    assert (whole_rows() > 1000, cosim.Log("run.h5").status) == (True, "failed")


@pytest.mark.parametrize("good_writes", range(0, 120, 17))
def test_a_disk_that_fills_at_any_write_leaves_a_whole_log(good_writes, start, monkeypatch):
    put, writes = TwinFile._put, []

    def fill_up(self, offset, data):
        if self.place:
            writes.append(offset)
        if len(writes) > good_writes:
            self._failure = OSError(errno.ENOSPC, "No space left on device")
        put(self, offset, data)

    monkeypatch.setattr(TwinFile, "_put", fill_up)
    with pytest.raises(cosim.RunError, match="No space left on device") as error:
        cosim.run("counter.toml", output="run.h5")
    rows = whole_rows()
    assert getattr(error.value, "__notes__", []) == [f"The log keeps the {rows} rows before this: run.h5"][:rows]


def test_a_file_system_without_hard_links_will_do(start, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "link", refuse)
    cosim.run("counter.toml", duration=20_000, output="run.h5")
    assert whole_rows() == 20_001


@posix
def test_a_pipe_is_not_replaced_by_a_log(start):
    os.mkfifo("pipe")
    with pytest.raises(cosim.InputError, match="not a regular file"):
        cosim.run("counter.toml", output="pipe", overwrite=True)
    assert Path("pipe").is_fifo()
