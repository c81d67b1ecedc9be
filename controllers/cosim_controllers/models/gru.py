"""A prediction model of GRU cells in a feed-forward chain, and its file. A dense GRU is the chain of one cell."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
import pydantic

import cosim
from cosim_controllers.models.base import Equations, Model, Scale
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.storage import Format

_FORMAT = Format("cosim-gru", version=1, what="model", command="cosim identify")


class Cell(cosim.Settings):
    """One GRU. It reads inputs of the model, and what earlier cells have just predicted."""

    inputs: list[str] = pydantic.Field(min_length=1)
    outputs: list[str] = pydantic.Field(min_length=1)
    states: pydantic.PositiveInt

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Its weights, laid out as in `torch.nn.GRU` (reset, update, new) and `torch.nn.Linear`."""
        gates, outputs = 3 * self.states, len(self.outputs)
        return {
            "input_weight": (gates, len(self.inputs)),
            "state_weight": (gates, self.states),
            "input_bias": (gates,),
            "state_bias": (gates,),
            "output_weight": (outputs, self.states),
            "output_bias": (outputs,),
        }


def check_chain(cells: Mapping[str, Cell], inputs: Sequence[str], outputs: Sequence[str]) -> None:
    known = list(inputs)
    for name, cell in cells.items():
        for signal in cell.inputs:
            if signal not in known:
                raise cosim.InputError(
                    f"The cell '{name}' reads '{signal}', which is no input of the model nor an output of an earlier "
                    f"cell. {cosim.suggest(signal, known)}"
                )
        known += cell.outputs
    if len(set(known)) < len(known) or sorted(known[len(inputs) :]) != sorted(outputs):
        raise cosim.InputError(
            f"Each of the outputs {', '.join(outputs)} must come from exactly one cell, and be no input."
        )


@dataclass(frozen=True, eq=False)
class GruModel(Model):
    """The cells see each signal as (value - mean) / spread."""

    symbol = ca.MX

    step: float
    """Seconds."""
    inputs: dict[str, Scale]
    outputs: dict[str, Scale]
    cells: dict[str, Cell]
    weights: dict[str, dict[str, Array]]
    provenance: dict[str, Any] = field(default_factory=dict)
    """How it was made, and how well it fits."""

    def __post_init__(self) -> None:
        check_chain(self.cells, list(self.inputs), list(self.outputs))
        for name, cell in self.cells.items():
            for key, shape in cell.shapes.items():
                if self.weights[name][key].shape != shape or not np.isfinite(self.weights[name][key]).all():
                    raise cosim.InputError(f"The {key} of the cell '{name}' must be finite and of shape {shape}.")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "GruModel":
        """A model file, or a shipped one such as `aroma/model.json`."""
        file = cosim.find_file(path)
        return cls.from_json(cosim.read_text(file), str(file))

    @classmethod
    def from_json(cls, text: str, origin: str = "the text") -> "GruModel":
        with _FORMAT.loads(text, origin) as stored:
            return cls(
                float(stored["step"]),
                {name: Scale(**scale) for name, scale in stored["inputs"].items()},
                {name: Scale(**scale) for name, scale in stored["outputs"].items()},
                {name: Cell(**cell) for name, cell in stored["cells"].items()},
                {n: {key: np.array(w, dtype=float) for key, w in ws.items()} for n, ws in stored["weights"].items()},
                stored["provenance"],
            )

    def to_json(self) -> str:
        described = ("inputs", "outputs", "cells")
        content = {
            "provenance": self.provenance,
            "step": self.step,
            **{key: {name: value.model_dump() for name, value in getattr(self, key).items()} for key in described},
            "weights": self.weights,
        }
        return _FORMAT.dumps(content)

    @property
    def states(self) -> int:
        return sum(cell.states for cell in self.cells.values())

    @property
    def start(self) -> Array:
        return np.zeros(self.states)

    def advance(self, x: Any, v: Any) -> Any:
        return self.functions()[0](x, v)

    def output(self, x: Any) -> Any:
        return self.functions()[1](x)

    def equations(self) -> "GruEquations":
        return GruEquations(self)


class GruEquations(Equations):
    """A model's equations over one vector of weights, into which the scaling of the signals is folded."""

    def __init__(self, model: GruModel) -> None:
        self.inputs, self.outputs, self.states = list(model.inputs), list(model.outputs), model.states
        self._cells = model.cells
        self.size = sum(math.prod(shape) for cell in self._cells.values() for shape in cell.shapes.values())

    def pack(self, model: GruModel, offsets: Any = 0) -> Any:
        """The vector of weights, as numbers or symbols like `offsets`, which are added to the model's own."""
        own = [model.weights[name][key].ravel(order="F") for name, cell in self._cells.items() for key in cell.shapes]
        scales, parts = model.inputs | model.outputs, list[Any]()
        for cell, w in self.unpack(ca.DM(np.concatenate(own)) + offsets):
            mean, spread = np.array([(scales[signal].mean, scales[signal].spread) for signal in cell.inputs]).T
            w["input_weight"] = w["input_weight"] @ ca.diag(1 / spread)
            w["input_bias"] = w["input_bias"] - w["input_weight"] @ ca.DM(mean)
            mean, spread = np.array([(scales[signal].mean, scales[signal].spread) for signal in cell.outputs]).T
            w["output_weight"] = ca.diag(spread) @ w["output_weight"]
            w["output_bias"] = w["output_bias"] * ca.DM(spread) + ca.DM(mean)
            parts += w.values()
        return ca.veccat(*parts)

    def unpack(self, weights: Any) -> list[tuple[Cell, dict[str, Any]]]:
        """Each cell with its weights."""
        cells = self._cells.values()
        pieces = iter(_split(weights, [math.prod(shape) for cell in cells for shape in cell.shapes.values()]))
        return [
            (cell, {key: ca.reshape(next(pieces), shape[0], -1) for key, shape in cell.shapes.items()})
            for cell in cells
        ]

    def advance(self, x: ca.MX, v: ca.MX, weights: ca.MX) -> ca.MX:
        signals, states = dict(zip(self.inputs, ca.vertsplit(v), strict=True)), []
        for (cell, w), h in zip(self.unpack(weights), self._states_of_cells(x), strict=True):
            states.append(_advance_cell(h, ca.vertcat(*(signals[name] for name in cell.inputs)), w))
            signals |= _outputs_of_cell(cell, states[-1], w)
        return ca.vertcat(*states)

    def output(self, x: ca.MX, weights: ca.MX) -> ca.MX:
        signals: dict[str, ca.MX] = {}
        for (cell, w), h in zip(self.unpack(weights), self._states_of_cells(x), strict=True):
            signals |= _outputs_of_cell(cell, h, w)
        return ca.vertcat(*(signals[name] for name in self.outputs))

    def _states_of_cells(self, x: ca.MX) -> list[ca.MX]:
        return _split(x, [cell.states for cell in self._cells.values()])


def _advance_cell(h: ca.MX, v: ca.MX, w: dict[str, ca.MX]) -> ca.MX:
    gates = [h.size1()] * 3
    in_reset, in_update, in_new = _split(w["input_weight"] @ v + w["input_bias"], gates)
    h_reset, h_update, h_new = _split(w["state_weight"] @ h + w["state_bias"], gates)
    reset, update = _sigmoid(in_reset + h_reset), _sigmoid(in_update + h_update)
    new = 2 * _sigmoid(2 * (in_new + reset * h_new)) - 1  # tanh, at the lower price of exp
    return new + update * (h - new)


def _outputs_of_cell(cell: Cell, h: ca.MX, w: dict[str, ca.MX]) -> dict[str, ca.MX]:
    return dict(zip(cell.outputs, ca.vertsplit(w["output_weight"] @ h + w["output_bias"]), strict=True))


def _sigmoid(x: ca.MX) -> ca.MX:
    return 1 / (1 + ca.exp(-x))


def _split(matrix: ca.MX, rows: list[int]) -> list[ca.MX]:
    return list(ca.vertsplit(matrix, np.cumsum([0, *rows]).tolist()))
