"""An extended Kalman filter for the state of a prediction model. Its arithmetic is in `kalman.c`."""

import numpy as np
import pydantic

import cosim
from cosim_controllers.models.gru import GruEquations, GruModel
from cosim_controllers.models.gru_kernel import CompiledGru
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import kernels

_SETTLING_STEPS = 100


class Noise(cosim.Settings):
    """Standard deviations. A GRU's states lie within ±1; a measurement counts in units of its spread in training."""

    state: pydantic.PositiveFloat = 0.01
    measurement: pydantic.PositiveFloat = 0.01


class KalmanFilter:
    def __init__(self, model: GruModel, noise: Noise) -> None:
        self._c, self._gru, self._noise = kernels().c, CompiledGru(model), noise
        inputs, states, outputs = len(model.inputs), model.states, len(model.outputs)
        stride = kernels().padded(states)
        self._struct = kernels().new(
            "Filter",
            gru=self._gru.struct,
            inputs=inputs,
            states=states,
            outputs=outputs,
            stride=stride,
            state_at=self._gru.state_at,
            state_variance=noise.state**2,
            offset=np.zeros(outputs),
            slopes=np.zeros((outputs, stride)),
            variances=np.zeros(outputs),
            state=np.zeros(states),
            covariance=np.zeros((states, stride)),
            given=np.zeros(max(inputs, outputs)),
            frames=np.zeros((states, self._gru.struct.width)),
            tape=np.zeros(self._gru.tape_size),
        )
        self.state: Array = self._struct.state
        self.covariance: Array = self._struct.covariance[:, :states]
        """These two change in place."""
        self.configure(model, GruEquations(model).pack(model).full().ravel())
        self.reset()

    def configure(self, model: GruModel, weights: Array) -> None:
        """Take a model of the same shape, with its packed weights."""
        gru, struct = self._gru, self._struct
        gru.load(weights)
        struct.offset[:] = gru.outputs(np.zeros(model.states))
        struct.slopes.T[: model.states] = [gru.outputs(state) - struct.offset for state in np.eye(model.states)]
        struct.variances[:] = [(self._noise.measurement * scale.spread) ** 2 for scale in model.outputs.values()]

    def reset(self) -> None:
        self.state[:], self.covariance[:] = 0, np.eye(len(self.state))

    def resting_outputs(self, inputs: Array) -> Array:
        """Where the model ends up under constant inputs."""
        return self._gru.outputs(self._gru.advance(np.zeros_like(self.state), inputs, _SETTLING_STEPS))

    def settle(self, inputs: Array, measured: Array) -> None:
        """Find a first state, as if the plant had long been where it is."""
        for _ in range(_SETTLING_STEPS):
            self.predict(inputs)
        for _ in range(_SETTLING_STEPS):
            self.correct(measured)
            self.predict(inputs)

    def correct(self, measured: Array) -> None:
        self._struct.given[: self._struct.outputs] = measured
        self._c.filter_correct(self._struct.address)

    def predict(self, inputs: Array) -> None:
        self._struct.given[: self._struct.inputs] = inputs
        self._c.filter_predict(self._struct.address)
