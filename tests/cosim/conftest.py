import contextlib
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.support import files

KEEPERS = {
    "deque": ("self.seen = collections.deque()", "self.seen.append(1); n = len(self.seen)"),
    "class list": ("pass", "self.shared.append(1); n = len(self.shared)"),
    "slot": ("self.slot = 0", "self.slot += 1; n = self.slot"),
    "closure": ("self.count = counter()", "n = self.count()"),
    "closed-over list": ("seen = []; self.count = lambda: seen.append(1) or len(seen)", "n = self.count()"),
    "bound method": ("self.count = functools.partial(next, itertools.count(1))", "n = self.count()"),
    "inner component": ("self.inner = cosim.Controller(); self.inner.n = 0", "self.inner.n += 1; n = self.inner.n"),
    "part": ("self.inner = cosim.Part(); self.inner.n = 0", "self.inner.n += 1; n = self.inner.n"),
    "view": ("self.x = np.zeros(2); self.head = self.x[:1]", "self.x += 1; n = self.head[0]"),
    "beside a generator": ("self.n, self.random = 0, np.random.default_rng(1)", "self.n += 1; n = self.n"),
}
"""Ways to count steps: a constructor's line, and a step's."""

COUNTER = """
import collections, functools, itertools
import contextlib
import os
import sys
from pathlib import Path

import numpy as np
import cosim

def counter(n=0):
    def count():
        nonlocal n
        n += 1
        return n
    return count

class Counter(cosim.Controller):
    __slots__ = ("slot",)
    inputs, outputs = {{"u": None}}, {{"n": None}}
    shared = []

    def __init__(self):
        {}

    def step(self, time, inputs):
        {}
        return {{"n": n}}
"""


class Ramp(cosim.Disturbance):
    outputs = {"d": "kW"}

    def forecast(self, times):
        return {"d": times}


class Accumulator(cosim.Plant):
    inputs = {"u": "W"}
    outputs = {"y": "J"}
    energy = 0.0

    def measure(self, time):
        return {"y": self.energy}

    def step(self, time, inputs):
        self.energy += inputs["u"]


@pytest.fixture(params=KEEPERS)
def counting(request, write):
    """A scenario whose signal n counts its steps, for each way in which a user's class may keep that count."""
    write("counter.py", COUNTER.format(*KEEPERS[request.param]))
    source = {"type": "profile", "values": [0], "signals": {"u": {}}}
    return {"step": 1, "duration": 30, "components": {"source": source, "counter": {"type": "counter.py:Counter"}}}


@pytest.fixture
def hold(monkeypatch):
    """Opens a file as a viewer does. Windows then refuses to replace or delete it, and here other systems do too."""
    held = []
    monkeypatch.setattr(files, "_PAUSES", (0.001,))

    def refusing(function):
        def call(*paths, **options):
            if any(Path(path).exists() and Path(path).samefile(name) for path in paths for name in held):
                raise PermissionError(13, "Access is denied")
            return function(*paths, **options)

        return call

    if sys.platform != "win32":
        for name in ("replace", "rename", "unlink"):
            monkeypatch.setattr(os, name, refusing(getattr(os, name)))

    @contextlib.contextmanager
    def opened(name):
        held.append(name)
        try:
            with files.patiently(Path(name).open, "rb") as file:
                yield file
        finally:
            held.remove(name)

    return opened


@pytest.fixture
def ramp():
    return Ramp()


@pytest.fixture
def accumulator():
    return Accumulator()


@pytest.fixture
def block():
    def make(inputs=None, outputs=None, step=None, base=cosim.Controller):
        """A component from its ports and a function of time and inputs."""
        component = base()
        component.inputs, component.outputs = inputs or {}, outputs or {}
        component.step = step or (lambda time, inputs: dict.fromkeys(outputs or {}, 0))
        return component

    return make


@pytest.fixture
def run():
    def run_objects(duration=3, step=1, keys=None, **components):
        scenario = {"step": step, "duration": duration}
        return cosim.run(scenario, overrides=keys, components=components, output="run.h5", overwrite=True)

    return run_objects


@pytest.fixture
def assert_same():
    def compare(one, other):
        assert (list(one), one.time.tolist()) == (list(other), other.time.tolist())
        for name in one:
            assert np.array_equal(one[name], other[name]), name

    return compare
