"""An extended Kalman filter for the state of a prediction model. Its arithmetic is in `kalman.c`."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from cosim_controllers.estimation.process import Process
from cosim_controllers.models.base import means_and_spreads
from cosim_controllers.models.gru import GruModel
from cosim_controllers.models.gru_kernel import CompiledGru
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import kernels

_SETTLING_STEPS = 100
_FIRST_DRIFT = 100
"""At the start, a disturbance is as uncertain as after drifting for so many steps."""


def kalman_filter(process: Process) -> "KalmanFilter":
    return GruFilter(process) if isinstance(process.model, GruModel) else KalmanFilter(process)


class KalmanFilter:
    """Call `correct` and then `predict` at each step. A measurement that is NaN is skipped."""

    def __init__(self, process: Process) -> None:
        self.process, self._c, model = process, kernels().c, process.model
        size, stride = process.size, kernels().padded(process.size)
        self._struct = kernels().new(
            "Filter",
            inputs=len(model.inputs),
            states=size,
            outputs=len(model.outputs),
            stride=stride,
            offset=np.zeros(len(model.outputs)),
            slopes=np.zeros((len(model.outputs), stride)),
            variances=process.deviations**2,
            state=np.zeros(size),
            covariance=np.zeros((size, stride)),
            step_covariance=process.step_covariance,
            given=np.zeros(max(len(model.inputs), len(model.outputs))),
            **self._dynamics(),
        )
        self.state: Array = self._struct.state
        self.covariance: Array = self._struct.covariance[:, :size]
        """These two change in place."""
        self.reset()
        self._linearise_outputs()

    def _dynamics(self) -> dict[str, Any]:
        size, (advance, output) = self.process.size, self.process.functions
        self._advance, self._output = self.process.linearised()
        (z, v), stride = advance.sx_in(), kernels().padded(size)
        self._steps_linearly = ca.is_linear(advance(z, v), ca.vertcat(z, v))
        self._reads_linearly = ca.is_linear(output(z), z)
        transition = np.zeros((1 + size + v.numel(), stride))
        if self._steps_linearly:
            rows = ca.horzcat(advance(z, v), ca.jacobian(advance(z, v), ca.vertcat(z, v)))
            transition[:, :size] = ca.Function("rows", [z, v], [rows])(0, 0).full().T
        return {"transition": transition, "frames": np.zeros((size, stride))}

    def _linearise_outputs(self) -> None:
        rows = self._output(self.state).reshape(1 + len(self.state), -1)
        self._struct.slopes[:, : len(self.state)], self._struct.offset[:] = rows[1:].T, rows[0] - self.state @ rows[1:]

    def outputs(self) -> Array:
        """At the state as it is now."""
        if not self._reads_linearly:
            self._linearise_outputs()
        return np.asarray(self._struct.offset + self._struct.slopes[:, : len(self.state)] @ self.state)

    def reset(self) -> None:
        start = self.process.model.start
        self.state[:], self.covariance[:] = np.pad(start, (0, len(self.state) - len(start))), self._first_covariance()

    def _first_covariance(self) -> Array:
        return self.process.first_covariance()

    def start(self, inputs: Array, free: Sequence[int], lowest: Array, highest: Array, measured: Array) -> Array:
        """Get ready for the first measurement, and guess what the `free` inputs have been, within these bounds."""
        # The start is doubted only as far as the measurement contradicts it. Otherwise the first steps' noise would
        # throw the states that no sensor shows.
        surprises, slopes = np.nan_to_num(measured - self.outputs()), self._struct.slopes[:, : len(self.state)]
        expected = np.where(np.isnan(measured), 0, ((slopes @ self.covariance) * slopes).sum(1))
        if expected.any():
            self.covariance *= (
                (4 * surprises**2 + self._struct.variances)[expected > 0] / expected[expected > 0]
            ).max()
        added = slice(self.process.model.states, None)  # the model may be wrong from the first step on
        self.covariance[added, added] = _FIRST_DRIFT * self.process.step_covariance[added, added]
        return np.asarray(self.process.resting_inputs(inputs, free, measured)[free].clip(lowest, highest))

    def correct(self, measured: Array) -> None:
        if not self._reads_linearly:
            self._linearise_outputs()
        self._struct.given[: len(measured)] = measured
        self._c.filter_correct(self._struct.address)

    def predict(self, inputs: Array) -> None:
        s, size = self._struct, len(self.state)
        if self._steps_linearly:
            s.given[: len(inputs)] = inputs
        else:
            s.transition[: 1 + size, :size] = self._advance(self.state, inputs).reshape(-1, size)
        self._c.filter_predict(s.address, self._steps_linearly)

    def get_state(self) -> list[Any]:
        return [self.state.copy(), self.covariance.copy()]

    def set_state(self, state: Sequence[Any]) -> None:
        self.state[:], self.covariance[:] = state[:2]


class GruFilter(KalmanFilter):
    """The same filter on the GRU's own kernel."""

    def _dynamics(self) -> dict[str, Any]:
        process, self._reads_linearly = self.process, True
        assert isinstance(process.model, GruModel)
        gru = self._gru = CompiledGru(process.model, spare=len(process.disturbed_outputs))
        gru.load(process.weights)
        return {
            "gru": gru.struct,
            "own_states": process.model.states,
            "state_at": [*gru.state_at, *process.disturbed_inputs, *gru.spare_at],
            "frames": np.zeros((process.size, gru.struct.width)),
            "tape": np.zeros(gru.tape_size),
        }

    def _linearise_outputs(self) -> None:
        gru, s, states, disturbed = self._gru, self._struct, self.process.model.states, self.process.disturbed_outputs
        s.offset[:] = gru.outputs(np.zeros(states))
        s.slopes.T[:states] = [gru.outputs(state) - s.offset for state in np.eye(states)]
        s.slopes[disturbed, np.arange(s.states - len(disturbed), s.states)] = 1

    def _first_covariance(self) -> Array:
        return np.diag(np.arange(self.process.size) < self.process.model.states).astype(float)

    def start(self, inputs: Array, free: Sequence[int], lowest: Array, highest: Array, measured: Array) -> Array:
        """Settle, as if the plant had long been where it is, under the constant controls that best explain that."""
        model, inputs = self.process.model, inputs.copy()

        def misfit(controls: Array) -> float:
            inputs[free] = controls
            at_rest = self._gru.outputs(self._gru.advance(np.zeros(model.states), inputs, _SETTLING_STEPS))
            return float(np.linalg.norm(np.nan_to_num(at_rest - measured) / means_and_spreads(model.outputs)[1]))

        inputs[free] = controls = min(np.linspace(lowest, highest, 21), key=misfit)
        self._struct.step_covariance[model.states :] = 0  # the guess is no evidence of a disturbance
        for _ in range(_SETTLING_STEPS):
            self.predict(inputs)
        for _ in range(_SETTLING_STEPS):
            self.correct(measured)
            self.predict(inputs)
        self._struct.step_covariance[:] = self.process.step_covariance
        return np.asarray(controls)

    def predict(self, inputs: Array) -> None:
        self._struct.given[: len(inputs)] = inputs
        self._c.filter_predict_gru(self._struct.address)
