import casadi as ca
import numpy as np
import pytest
from cosim_controllers import LinearModel, Model, Scale
from cosim_controllers.models.gru import Cell, GruModel
from cosim_controllers.mpc.tunable import Decision
from cosim_controllers.mpc.tuning import Parameter

import cosim

SHAPES = {
    "dense": {"all": Cell(inputs=["u", "d"], outputs=["a", "b", "c"], states=5)},
    "network": {
        "first": Cell(inputs=["u"], outputs=["c"], states=1),
        "second": Cell(inputs=["d", "c"], outputs=["b"], states=3),
        "third": Cell(inputs=["b", "u", "c"], outputs=["a"], states=2),
    },
}


def random_weights(cells, random):
    return pytest.importorskip("cosim_controllers.identification.training").random_weights(cells, random)


@pytest.fixture(params=SHAPES)
def random_model(request):
    def make(seed=0):
        random = np.random.default_rng(seed)

        def scales(names):
            return {name: Scale(unit="m", mean=random.normal(), spread=random.uniform(0.5, 2)) for name in names}

        cells = SHAPES[request.param]
        return GruModel(1.0, scales("ud"), scales("abc"), cells, random_weights(cells, random))

    return make


class Puppet(cosim.Controller):
    """A controller without a plant. Its violation is `badness(time, knob)`, and it always asks for more knob."""

    outputs = {"badness": "1"}
    parameters = {"knob": Parameter((), 1.0, 0.0, 5.0)}

    def __init__(self, model):
        self.model, self.knob, self.imposed = model, 0.0, None
        self.badness = lambda time, knob: 0.0
        self.random = np.random.default_rng(0)

    def step(self, time, inputs):
        self.violation = self.badness(time, self.knob)
        return {"badness": self.violation + self.random.normal()}

    def decision(self):
        noise, limit = self.random.normal(size=5), np.ones(1)
        return Decision(noise[:2], noise[2:], 0 * limit, -limit, limit, 1.0, self.violation, 0.0)

    def value_gradient(self, names):
        return {"knob": np.array(2.0)}

    def get_parameters(self):
        return {"knob": np.array(self.knob)}

    def set_parameters(self, values):
        self.knob = float(values.get("knob", 0))

    def replace_model(self, model, inputs, outputs):
        self.model = model

    def take_over(self, controls):
        self.imposed = controls


@pytest.fixture
def puppet():
    random, scale = np.random.default_rng(0), Scale(unit=None, mean=0, spread=1)
    cells = SHAPES["dense"]
    return Puppet(
        GruModel(1.0, dict.fromkeys("ud", scale), dict.fromkeys("abc", scale), cells, random_weights(cells, random))
    )


class Swinging(Model):
    """A nonlinear model with the signals of `random_model`."""

    inputs = dict.fromkeys("ud", Scale(unit="m", mean=0, spread=1))
    outputs = dict.fromkeys("abc", Scale(unit="m", mean=0, spread=1))
    start, step = [0.0, 0.0], 1.0

    def derivative(self, x, v):
        return [x[1] / 2, (v[0] + 0.3 * v[1] * x[0] - ca.sin(x[0]) - x[1]) / 2]

    def output(self, x):
        return [x[0], x[1] + 0.2 * x[0] ** 2, x[0] - x[1]]


@pytest.fixture
def swinging():
    return Swinging()


@pytest.fixture
def random_linear():
    def make(seed=0, radius=0.8):
        random = np.random.default_rng(seed)
        a, b, c = (random.normal(size=shape) for shape in ((3, 3), (3, 2), (3, 3)))
        a *= radius / np.abs(np.linalg.eigvals(a)).max()
        return LinearModel(1.0, dict(Swinging.inputs), dict(Swinging.outputs), a, b, c, 0.1 * random.normal(size=3))

    return make
