import csv
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

CONTROLLER = """
    import faulthandler, os, time
    from pathlib import Path

    import cosim
    import helper


    class Noisy(cosim.Controller):
        inputs = {"d": None}
        outputs = {"u": None}

        def __init__(self, gain: float = 1.0, mode: str = "fine", meeting: str = ""):
            if gain < 0:
                raise ValueError("no negative gain")
            self.gain, self.mode, self.meeting = gain, mode, meeting

        def setup(self, context):
            self.random, self.stop = context.random(), context.stop
            self.bias = float((Path(__file__).parent / "bias.txt").read_text()) + next(helper.calls)

        def step(self, now, inputs):
            if now == 2 and self.mode != "fine":
                self.misbehave()
            return {"u": self.gain * inputs["d"] + self.bias + self.random.normal()}

        def misbehave(self):
            print("about to", self.mode)
            if self.mode == "raise" and not os.environ.get("MENDED"):
                raise ValueError("=out of <b>steam</b>")
            if self.mode == "stop":
                self.stop("enough")
            if self.mode == "segfault":
                faulthandler._raise_exception(0xC0000005) if os.name == "nt" else faulthandler._sigsegv()
            if self.mode == "fork":
                if os.fork():
                    os._exit(7)
                self.mode = "hang"
            if self.mode == "hang":
                if self.meeting:
                    Path(self.meeting, str(os.getpid())).touch()
                while not Path(self.meeting or "nowhere", "go").exists():
                    time.sleep(0.02)
"""


@pytest.fixture
def project(write):
    """A scenario that needs a file of each kind but a plant."""
    write("project/code/noisy.py", CONTROLLER)
    write("project/code/helper.py", "from tools.counting import calls")
    write("project/code/tools/counting.py", "import itertools\ncalls = itertools.count()  # state in a module")
    write("project/code/bias.txt", "100")
    write("project/d.csv", "time,d\n0,1\n2,3\n4,3")
    write(
        "project/code/base.toml",
        """
        step = 1
        duration = 4
        components.controller = { type = "noisy.py:Noisy" }
        kpis.effort = { reduce = "sum", of = "u" }
        """,
    )
    return write(
        "project/loop.toml", 'extends = "code/base.toml"\ncomponents.source = { type = "table", file = "d.csv" }'
    )


@pytest.fixture
def lag(data):
    shutil.copy(data / "Lag.mo", "project")
    return Path("project/Lag.mo")


@pytest.fixture
def rows():
    def read(table):
        with Path(table).open(encoding="utf-8", newline="") as text:
            return list(csv.DictReader(text))

    return read


@pytest.fixture
def assert_same_signals():
    def check(one, other):
        assert list(one) == list(other)
        for name in (name for name in one if "seconds" not in name):
            np.testing.assert_array_equal(one[name], other[name], err_msg=name)

    return check


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not (result := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return result

    return wait


@pytest.fixture
def meeting(tmp_path, wait_until):
    """Where hanging cases leave their process ids, and wait for a file `go`."""

    class Meeting:
        folder = tmp_path / "meeting"

        def wait_for(self, count):
            wait_until(lambda: len(list(self.folder.iterdir())) >= count)
            return [int(file.name) for file in self.folder.iterdir()]

        def wait_for_the_end_of(self, processes):
            def has_ended(pid):
                try:
                    return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
                except psutil.NoSuchProcess:
                    return True

            wait_until(lambda: all(map(has_ended, processes)))

    Meeting.folder.mkdir()
    yield Meeting()
    (Meeting.folder / "go").touch()
