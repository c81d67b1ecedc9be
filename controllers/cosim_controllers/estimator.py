"""An extended Kalman filter for the state of a prediction model."""

import casadi as ca
import numpy as np
import pydantic

import cosim
from cosim_controllers.compiled import Compiled
from cosim_controllers.gru import Array, GruEquations, GruModel

_SETTLING_STEPS = 100


class Noise(cosim.Settings):
    """Standard deviations. A GRU's states lie within ±1; a measurement counts in units of its spread in training."""

    state: pydantic.PositiveFloat = 0.01
    measurement: pydantic.PositiveFloat = 0.01


class KalmanFilter:
    def __init__(self, model: GruModel, noise: Noise) -> None:
        equations, size = GruEquations(model), model.states
        x, v, weights = ca.MX.sym("x", size), ca.MX.sym("v", len(model.inputs)), ca.MX.sym("w", equations.size)
        identity = ca.MX(ca.DM(np.eye(size)))
        tangents = (identity, ca.MX(len(model.inputs), size))
        self._advance = Compiled("advance", [x, v, weights], equations.advance(x, v, weights, tangents))
        self._output = ca.Function("output", [x, weights], equations.output(x, weights, identity))
        self._noise, self._state_noise = noise, noise.state**2 * np.eye(size)
        self.configure(model, equations.pack(model).full().ravel())
        self.reset()

    def configure(self, model: GruModel, weights: Array) -> None:
        """Take a model of the same shape, with its packed weights."""
        self._advance.inputs[2][:] = weights
        offset, slope = self._output(0, weights)  # the outputs are linear in the state
        self._offset, self._slope = offset.full().ravel(), slope.full()
        deviations = [self._noise.measurement * scale.spread for scale in model.outputs.values()]
        self._measurement_noise = np.diag(np.square(deviations))

    def reset(self) -> None:
        self.state, self.covariance = np.zeros(len(self._state_noise)), np.eye(len(self._state_noise))

    def resting_outputs(self, inputs: Array) -> Array:
        """Where the model ends up under constant inputs."""
        state = np.zeros_like(self.state)
        for _ in range(_SETTLING_STEPS):
            state, _ = self._step(state, inputs)
        return np.asarray(self._offset + self._slope @ state)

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
        self.state, jacobian = self._step(self.state, inputs)
        self.covariance = jacobian @ self.covariance @ jacobian.T + self._state_noise

    def _step(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        self._advance.inputs[0][:], self._advance.inputs[1][:] = state, inputs
        following, jacobian = self._advance()
        return following[0].copy(), jacobian.T
