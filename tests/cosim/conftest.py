import numpy as np
import pytest

import cosim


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
