"""A sequential alarm: the cumulative sum of how far a score lies above its usual range."""

import math
from dataclasses import dataclass

import numpy as np

from cosim_controllers.support.arrays import Array

_PEAKS = 8
_LEAST_SLOPE = 0.08
_CAUTION = 1.5
"""So few peaks give the slope of their tail only to within a third."""


@dataclass(frozen=True)
class Cusum:
    """The sum gains sqrt(score / reference) - 1 in a window's time, and never falls below 0.

    So a score of 100 times the reference gains in an hour what one of twice the reference gains in a day.
    """

    reference: float
    base: float
    slope: float
    rate: float
    """In healthy operation, the sum passes base + slope * x about rate * exp(-x) times in each window."""

    @classmethod
    def fit(cls, scores: Array, per_window: float, reference: float) -> "Cusum":
        """From healthy scores in the order of time: an exponential tail through the sum's highest excursions."""
        unfitted, total, peaks = cls(reference, 0, 0, 0), 0.0, [0.0] * (_PEAKS + 1)
        for score in scores.tolist():
            if total == 0:
                peaks.append(0.0)
            total = unfitted.add(total, score, 1 / per_window)
            peaks[-1] = max(peaks[-1], total)
        base, *highest = sorted(peaks)[-_PEAKS - 1 :]
        slope = max(_CAUTION * (float(np.mean(highest)) - base), _LEAST_SLOPE)
        return cls(reference, base, slope, _PEAKS * per_window / len(scores))

    def add(self, total: float, score: float, windows: float) -> float:
        return max(total + (math.sqrt(score / self.reference) - 1) * windows, 0.0)

    def threshold(self, windows: float) -> float:
        """That healthy operation reaches once in so many windows."""
        return self.base + self.slope * max(math.log(self.rate * windows), 0.0)
