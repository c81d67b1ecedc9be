"""A model laid out for `gru_kernel.c`."""

from typing import Any

import casadi as ca
import numpy as np

from cosim_controllers.models.gru import GruEquations, GruModel
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import aligned, kernels


class CompiledGru:
    def __init__(self, model: GruModel, spare: int = 0) -> None:
        """A frame gets `spare` more places, which a step leaves alone."""
        library = self._library = kernels()
        self._equations = GruEquations(model)
        self.places = {name: place for place, name in enumerate(model.inputs)}
        """Of the signals in a frame."""
        cells, states, width, units = [], list[int](), library.padded(len(model.inputs)), 0
        for cell in model.cells.values():
            own, outputs = library.padded(cell.states), library.padded(len(cell.outputs))
            cells.append(
                library.new(
                    "Cell",
                    inputs=len(cell.inputs),
                    states=cell.states,
                    units=own,
                    outputs=outputs,
                    state_at=width + outputs,
                    output_at=width,
                    units_before=units,
                    reads=[self.places[name] for name in cell.inputs],
                    input_weight=np.zeros((len(cell.inputs), 3, own)),
                    state_weight=np.zeros((cell.states, 3, own)),
                    gate_bias=np.zeros((4, own)),
                    output_weight=np.zeros((cell.states, outputs)),
                    output_bias=np.zeros(outputs),
                )
            )
            self.places |= {name: place for place, name in enumerate(cell.outputs, width)}
            states += range(width + outputs, width + outputs + cell.states)
            width, units = width + outputs + own, units + own
        self.spare_at, width = list(range(width, width + spare)), width + library.padded(spare)
        self.struct: Any = library.new("Gru", cell_count=len(cells), width=width, units=units, cells=cells)
        self.state_at, self._output_at = np.array(states), [self.places[name] for name in model.outputs]
        self.tape_size = units * library.constant("trace_size")
        self._frame, self._tape = aligned((width,)), aligned((self.tape_size,))
        self._addresses = self.struct.address, self._frame.ctypes.data, self._tape.ctypes.data

    def load(self, weights: Array) -> None:
        """Take weights as `GruEquations.pack` gives them."""
        for cell, (_, own) in zip(self.struct.cells, self._equations.unpack(ca.DM(weights)), strict=True):
            w = {key: value.full() for key, value in own.items()}
            n, outputs, new_first = cell.states, len(w["output_bias"]), [2, 0, 1]
            cell.input_weight[..., :n] = w["input_weight"].T.reshape(-1, 3, n)[:, new_first]
            cell.state_weight[..., :n] = w["state_weight"].T.reshape(-1, 3, n)
            cell.gate_bias[:] = 0
            cell.gate_bias[:3, :n] += w["input_bias"].reshape(3, n)[new_first]
            cell.gate_bias[1:, :n] += w["state_bias"].reshape(3, n)
            cell.output_weight[:, :outputs] = w["output_weight"].T
            cell.output_bias[:outputs] = w["output_bias"].ravel()

    def outputs(self, state: Array) -> Array:
        self._frame[self.state_at] = state
        self._library.c.gru_observe(*self._addresses[:2])
        return self._frame[self._output_at]

    def advance(self, state: Array, inputs: Array, steps: int = 1) -> Array:
        """The state after `steps` with the same inputs."""
        self._frame[: len(inputs)], self._frame[self.state_at] = inputs, state
        for _ in range(steps):
            self._library.c.gru_advance(*self._addresses)
        return np.asarray(self._frame[self.state_at])
