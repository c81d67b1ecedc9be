"""An extended Kalman filter for the state of a prediction model."""

import numpy as np
import pydantic

import cosim
from cosim_controllers.compiled_gru import CompiledGru
from cosim_controllers.gru import Array, GruEquations, GruModel

_SETTLING_STEPS = 100


class Noise(cosim.Settings):
    """Standard deviations. A GRU's states lie within ±1; a measurement counts in units of its spread in training."""

    state: pydantic.PositiveFloat = 0.01
    measurement: pydantic.PositiveFloat = 0.01


class KalmanFilter:
    def __init__(self, model: GruModel, noise: Noise) -> None:
        self._gru, self._noise = CompiledGru(model), noise
        self._state_noise = noise.state**2 * np.eye(model.states)
        self.configure(model, GruEquations(model).pack(model).full().ravel())
        self.reset()

    def configure(self, model: GruModel, weights: Array) -> None:
        """Take a model of the same shape, with its packed weights."""
        self._gru.load(weights)
        self._offset = self._gru.outputs(np.zeros(model.states))  # the outputs are linear in the state
        self._slope = np.column_stack([self._gru.outputs(state) - self._offset for state in np.eye(model.states)])
        deviations = [self._noise.measurement * scale.spread for scale in model.outputs.values()]
        self._measurement_noise = np.diag(np.square(deviations))

    def reset(self) -> None:
        self.state, self.covariance = np.zeros(len(self._state_noise)), np.eye(len(self._state_noise))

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
        cross = self._slope @ self.covariance
        gain = np.linalg.solve(cross @ self._slope.T + self._measurement_noise, cross).T
        self.state = self.state + gain @ (measured - self._offset - self._slope @ self.state)
        covariance = self.covariance - gain @ cross
        self.covariance = (covariance + covariance.T) / 2

    def predict(self, inputs: Array) -> None:
        self.state, jacobian = self._gru.advance(self.state, inputs), self._gru.jacobian()
        self.covariance = jacobian @ self.covariance @ jacobian.T + self._state_noise
