"""The means of outputs over a step, through either interface."""

import math

import numpy as np

from cosim.fmu.channel import Channel
from cosim.fmu.cosimulation import CoSimulation
from cosim.fmu.description import Interface
from cosim.fmu.exchange import ModelExchange
from cosim.support.arrays import Array

_PANELS, _SHORT_PANELS, _GROWTH = 48, 14, 1.5
_EVEN_STEPS = 100
_GOLDEN = (math.sqrt(5) - 1) / 2


class IntegratedMeans:
    """The solver integrates them with the states."""

    def __init__(self, stepper: ModelExchange) -> None:
        self._stepper, self.values = stepper, np.zeros(len(stepper.integrals))

    def advance(self, start: float, step: float, leave_event: bool = False) -> float | None:
        self._stepper.integrals[:] = 0.0
        ended = self._stepper.advance(start, step, leave_event)
        self.values = self._stepper.integrals / step
        return ended


class SampledMeans:
    """The FMU's own solver shows outputs only between its steps, so it takes many short ones."""

    def __init__(
        self, stepper: CoSimulation | ModelExchange, outputs: Channel, interface: Interface, max_step: float | None
    ) -> None:
        self._stepper, self._outputs, self._interface, self._max_step = stepper, outputs, interface, max_step
        self.values = np.zeros(len(outputs.nominals))
        varies = interface.has("canHandleVariableCommunicationStepSize") and not interface.internal_step
        self._is_even = isinstance(stepper, CoSimulation) and not varies

    def advance(self, start: float, step: float, leave_event: bool = False) -> float | None:
        shares, weights = self._rule(start, step)
        total, time = np.zeros(len(self.values)), start
        for share, weight in zip(shares.tolist(), weights.tolist(), strict=True):
            size = step / len(shares) if self._is_even else start + share * step - time  # the same to the last bit
            ended = self._stepper.advance(time, size, leave_event and share == 1)
            total += weight * self._outputs.get()
            time = start + share * step
            if ended is not None:
                break
        self.values = total
        return ended

    def _rule(self, start: float, step: float) -> tuple[Array, Array]:
        """Where in the step to sample, and the weights. Nothing is read at 0, where a new input may not yet show."""
        if self._is_even:
            count = math.ceil(step / self._max_step - 1e-9) if self._max_step else _EVEN_STEPS
            if inner := self._interface.internal_step:
                whole = max(round(step / inner), 1)
                count = next(n for n in range(min(count, whole), whole + 1) if whole % n == 0)
            return _even(count)
        return _graded(max(_PANELS, math.ceil(step / (2 * (self._max_step or step)))), start / step * _GOLDEN % 1)


def _even(count: int) -> tuple[Array, Array]:
    """The trapezoidal rule, with the value at 0 extrapolated."""
    weights = np.full(count, 1 / count)
    if count > 1:
        weights[-1] /= 2
        weights[:2] += [1 / count, -0.5 / count]
    return np.arange(1, count + 1) / count, weights


def _graded(panels: int, shift: float) -> tuple[Array, Array]:
    """Simpson's rule, on panels that start short, since a new input may set off a fast transient.

    The later ones `shift` from step to step, so that a switch at the same place in each step gives no bias.
    """
    early = _GROWTH ** np.arange(-_SHORT_PANELS, 3) / panels
    edges = np.concatenate([early, np.arange(early[-1] + (0.05 + shift) / panels, 1 - 0.05 / panels, 1 / panels), [1]])
    widths = np.diff(edges)
    shares, weights = np.empty(2 * len(edges) - 1), np.zeros(2 * len(edges) - 1)
    shares[::2], shares[1::2] = edges, edges[:-1] + widths / 2
    weights[0], weights[1::2] = edges[0], 4 * widths / 6
    weights[:-1:2] += widths / 6
    weights[2::2] += widths / 6
    return shares, weights
