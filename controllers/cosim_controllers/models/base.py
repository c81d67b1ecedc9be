"""What a prediction model is. The MPC, the estimators and the supervisor need no more of one than this."""

import copy
import json
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import casadi as ca
import numpy as np
import pydantic

import cosim
from cosim_controllers.models.integration import integrator
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.storage import save_text


class Scale(cosim.Settings):
    """A signal's unit, its usual value, and how far it usually strays from that."""

    unit: str | None
    mean: float
    spread: pydantic.PositiveFloat


class Model(cosim.Part):
    """x[k+1] = advance(x[k], v[k]) and y[k] = output(x[k]), with v the `inputs` and y the `outputs`, in their order.

    The methods get CasADi vectors. A model in continuous time gives `derivative` in place of `advance`. An output
    never depends on the input of its own step, just as a plant is measured before the new input reaches it.
    """

    inputs: Mapping[str, Scale]
    outputs: Mapping[str, Scale]
    step: float
    """Seconds. A model that leaves it out gets that of the controller."""
    provenance: Mapping[str, Any]
    """How it was made, and how well it fits."""
    substeps: int | None = None
    """Runge-Kutta steps within a step, for `derivative`. By default as many as the accuracy needs."""
    symbol: ClassVar[Any] = ca.SX
    """The kind of CasADi symbol that suits its equations."""

    @property
    def start(self) -> Sequence[float] | Array:
        """A usual state, which an estimator starts from."""
        raise NotImplementedError(f"{type(self).__name__} needs an attribute start, with a value for each state")

    def derivative(self, x: Any, v: Any) -> Any:
        """dx/dt, per second."""
        raise NotImplementedError(f"{type(self).__name__} needs a method advance(self, x, v) or derivative(self, x, v)")

    def advance(self, x: Any, v: Any) -> Any:
        return integrator(self.derivative, self.start, *means_and_spreads(self.inputs), self.step, self.substeps)(x, v)

    def output(self, x: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} needs a method output(self, x)")

    @property
    def states(self) -> int:
        return len(self.start)

    @property
    def step_outputs(self) -> Collection[str]:
        """The outputs that tell of the step that has just ended, so that a cost counts them with that step."""
        return [name for name in self.outputs if name.endswith(".mean")]

    @property
    def state_noise(self) -> Array | None:
        """The covariance of what a step misses of the state, if data has shown it."""
        return None

    def at_step(self, step: float) -> Self:
        """The model for a controller that runs every `step` seconds."""
        if not hasattr(self, "step"):
            model = copy.copy(self)
            model.step = step
            return model
        if not np.isclose(self.step, step, rtol=1e-9, atol=0):
            raise cosim.InputError(
                f"the model was trained for a step of {self.step:g} s, and the scenario's is {step:g} s. "
                "Change the step, or train a model for it with `cosim identify`."
            )
        return self

    def equations(self) -> "Equations":
        return Equations(self)

    def functions(self, weights: Array | None = None) -> tuple[ca.Function, ca.Function]:
        """`advance` and `output` as CasADi functions, with packed `weights` in place of its own."""
        equations = self.equations()
        w = self.symbol(equations.pack(self) if weights is None else ca.DM(weights))
        x, v = self.symbol.sym("x", self.states), self.symbol.sym("v", len(self.inputs))
        following, outputs = equations.advance(x, v, w), equations.output(x, w)
        return ca.Function("advance", [x, v], [following]), ca.Function("output", [x], [outputs])

    def predict(self, inputs: Array, state: Array | None = None) -> Array:
        """A free run: the outputs at each row of `inputs`, from `state` or from `start`."""
        advance, output = self.functions()
        first = ca.DM(self.start if state is None else state)
        states = ca.horzcat(first, advance.mapaccum(len(inputs))(first, inputs.T)[:, :-1])
        return np.array(output.map(len(inputs))(states)).T

    def to_json(self) -> str:
        """A class of the user's is stored in its own source file, so this only tells it from other models."""
        return json.dumps({"class": type(self).__qualname__})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        return save_text(self.to_json(), path, overwrite)


class Equations:
    """A model's equations over a vector of weights that a supervisor may tune. This plain form has none."""

    size = 0

    def __init__(self, model: Model) -> None:
        self.inputs, self.outputs, self.states = list(model.inputs), list(model.outputs), model.states
        x, v = ca.SX.sym("x", self.states), ca.SX.sym("v", len(self.inputs))
        self._advance = ca.Function("advance", [x, v], [_column(model.advance(x, v), self.states, "advance")])
        self._output = ca.Function("output", [x], [_column(model.output(x), len(self.outputs), "output")])

    def pack(self, model: Any, offsets: Any = 0) -> Any:
        return ca.DM(0, 1)

    def advance(self, x: Any, v: Any, weights: Any) -> Any:
        return self._advance(x, v)

    def output(self, x: Any, weights: Any) -> Any:
        return self._output(x)


def with_provenance(model: Model, provenance: Mapping[str, Any]) -> Model:
    noted = copy.copy(model)
    vars(noted)["provenance"] = dict(provenance)  # a model may be frozen
    return noted


def means_and_spreads(scales: Mapping[str, Scale]) -> tuple[Array, Array]:
    return np.array([scale.mean for scale in scales.values()]), np.array([scale.spread for scale in scales.values()])


def units_of(scales: Mapping[str, Scale]) -> dict[str, str | None]:
    return {name: scale.unit for name, scale in scales.items()}


def _column(values: Any, size: int, method: str) -> ca.SX:
    column = ca.SX(ca.vertcat(*values) if isinstance(values, list | tuple) else values)
    if column.shape != (size, 1):
        raise cosim.InputError(f"the model's {method} must give a column of {size} values, not {column.shape}.")
    return ca.densify(column)
