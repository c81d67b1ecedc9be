"""Moving-horizon estimation: the most likely course of the state over the last steps.

It minimises the squares of the measurement errors, of the noise on each step, and of the distance from a prior at the
window's start, each weighted by its inverse covariance. A Kalman filter that lags by the window gives that prior. A
Gauss-Newton step on this problem is a Kalman smoother along the last course, which needs no inverse of a covariance.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim_controllers.estimation.kalman import kalman_filter
from cosim_controllers.estimation.process import Process
from cosim_controllers.support.arrays import Array

_MOST_ITERATIONS = 10
_TOLERANCE = 1e-3
"""As a share of the sensors' noise."""


class MovingHorizon:
    """It is called as the Kalman filter is."""

    def __init__(self, process: Process, window: int) -> None:
        self.process, self._window = process, window
        self._prior, (self._advance, self._output) = kalman_filter(process), process.linearised()
        self.start = self._prior.start
        self.reset()

    def reset(self) -> None:
        self._prior.reset()
        self._inputs, self._measured, self._course = list[Array](), list[Array](), list[Array]()

    @property
    def state(self) -> Array:
        return self._course[-1] if self._course else self._prior.state

    def outputs(self) -> Array:
        return self._rows(self._output(self.state))[0]

    def correct(self, measured: Array) -> None:
        self._course = self._course or [self._prior.state.copy()]
        self._measured.append(np.array(measured))
        for _ in range(_MOST_ITERATIONS):
            if self._improve() < _TOLERANCE:
                break

    def predict(self, inputs: Array) -> None:
        self._inputs.append(np.array(inputs))
        self._course.append(self._rows(self._advance(self.state, self._inputs[-1]))[0])
        while len(self._inputs) > self._window:
            self._prior.correct(self._measured.pop(0))
            self._prior.predict(self._inputs.pop(0))
            del self._course[0]

    def _rows(self, flat: Array) -> tuple[Array, Array]:
        rows = flat.reshape(1 + self.process.size, -1)
        return rows[0], rows[1:].T

    def _improve(self) -> float:
        """Take one Gauss-Newton step, and return how far it moved the outputs."""
        deviations, state, covariance, tape = self.process.deviations, self._prior.state, self._prior.covariance, []
        for step, (around, measured) in enumerate(zip(self._course, self._measured, strict=True)):
            (outputs, slopes), seen = self._rows(self._output(around)), np.isfinite(measured)
            slopes = slopes[seen] / deviations[seen, None]
            surprise = ((measured - outputs) / deviations)[seen] - slopes @ (state - around)
            weighted = np.linalg.solve(slopes @ covariance @ slopes.T + np.eye(len(slopes)), slopes).T
            pull, kept = weighted @ surprise, np.eye(len(state)) - covariance @ weighted @ slopes
            is_last = step == len(self._inputs)
            following, jacobian = (state, kept) if is_last else self._rows(self._advance(around, self._inputs[step]))
            tape.append((state, covariance, pull, jacobian @ kept, slopes))
            state = following + jacobian @ (state + covariance @ pull - around)
            covariance = jacobian @ kept @ covariance @ jacobian.T
            covariance = (covariance + covariance.T) / 2 + self.process.step_covariance
        adjoint, moved = np.zeros(len(state)), 0.0
        for step, (state, covariance, pull, onward, slopes) in reversed(list(enumerate(tape))):
            adjoint = pull + onward.T @ adjoint
            old, self._course[step] = self._course[step], state + covariance @ adjoint
            moved = max(moved, np.abs(slopes @ (self._course[step] - old)).max(initial=0))
        return moved

    def get_state(self) -> list[Any]:
        return [*self._prior.get_state(), *(list(rows) for rows in (self._inputs, self._measured, self._course))]

    def set_state(self, state: Sequence[Any]) -> None:
        self._prior.set_state(state)
        self._inputs, self._measured, self._course = (list(rows) for rows in state[2:])
