"""Time as a count of ticks, so that a step of 0.1 s or 1/60 s never drifts."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from cosim.support.arrays import Array


class Clock:
    def __init__(self, step: Fraction, start: Fraction = Fraction(0)) -> None:
        self._exact_step, self.step = step, float(step)
        self.begin_at(start)

    def begin_at(self, start: Fraction) -> None:
        step = self._exact_step
        self._denominator = math.lcm(step.denominator, start.denominator)
        self._step, self._start = int(step * self._denominator), int(start * self._denominator)
        self.set(0)

    def set(self, tick: int) -> None:
        self.tick = tick
        self.time = (self._start + tick * self._step) / self._denominator

    def times(self, ticks: NDArray[np.int64]) -> Array:
        return (float(self._start) + ticks * float(self._step)) / self._denominator
