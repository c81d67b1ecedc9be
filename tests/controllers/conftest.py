import numpy as np
import pytest
from cosim_controllers.gru import Cell, GruModel, Scale
from cosim_controllers.identification.training import random_weights

SHAPES = {
    "dense": {"all": Cell(inputs=["u", "d"], outputs=["a", "b", "c"], states=5)},
    "network": {
        "first": Cell(inputs=["u"], outputs=["c"], states=1),
        "second": Cell(inputs=["d", "c"], outputs=["b"], states=3),
        "third": Cell(inputs=["b", "u", "c"], outputs=["a"], states=2),
    },
}


@pytest.fixture(params=SHAPES)
def random_model(request):
    def make(seed=0):
        random = np.random.default_rng(seed)

        def scales(names):
            return {name: Scale(unit="m", mean=random.normal(), spread=random.uniform(0.5, 2)) for name in names}

        cells = SHAPES[request.param]
        return GruModel(1.0, scales("ud"), scales("abc"), cells, random_weights(cells, random))

    return make
