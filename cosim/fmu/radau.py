"""SciPy's Radau method on the equations of a Model Exchange FMU, for machines on which FMPy has no CVODE."""

import functools
import math
from collections.abc import Callable
from ctypes import c_void_p
from typing import Any

import numpy as np

from cosim.fmu.equations import DiscardError
from cosim.fmu.jacobian import dense_jacobian
from cosim.fmu.solver import SHORTEST_SHARE, Solver
from cosim.support.arrays import Array

_LOOKS = np.arange(1, 5) / 4
"""Where in a step the indicators are read. Its steps are long, and one may cross and come back between their ends."""
_TIGHTEST = 100 * np.finfo(float).eps


class Radau(Solver):
    def _create(self, size: int) -> Array:
        self._trial, self._indicators = np.zeros(size), np.zeros(self._equations.indicator_count)
        self._trial_pointer = c_void_p(self._trial.ctypes.data)
        self._span = self._furthest = 0.0
        return np.zeros(size)

    def close(self) -> None:
        """It holds nothing but arrays."""

    def _solve(self, end: float) -> tuple[float, bool]:
        self._span = span = end - self._origin
        elapsed, first_step, method, sides = 0.0, self._first_step or math.inf, None, None
        while True:
            self._furthest = elapsed
            try:
                with np.errstate(all="ignore"):
                    sides = self._sides(elapsed, self._states) if sides is None else sides
                    method = method or self._begin(elapsed, first_step)
                    if (complaint := method.step()) is not None:
                        raise self._stuck(self._origin + elapsed, complaint)
                    root = self._find_root(method, sides) if sides else None
            except DiscardError:
                method, first_step = None, (self._furthest - elapsed) / 2
                if first_step < SHORTEST_SHARE * span:
                    raise self._stuck(self._origin + elapsed, "Its equations cannot be evaluated there.") from None
                continue
            elapsed = float(method.t if root is None else root)
            self._states[:] = method.y if root is None else method.dense_output()(root)
            time = end if elapsed >= span else self._origin + elapsed
            if outcome := self._accept(time, elapsed >= span, root is not None):
                return outcome

    def _begin(self, elapsed: float, first_step: float) -> Any:
        from scipy import integrate

        return integrate.Radau(
            self._rates,
            elapsed,
            self._states.copy(),
            self._span,
            max_step=self._longest or math.inf,
            rtol=max(self._tolerance, _TIGHTEST),
            atol=self._tolerance * self._nominals,
            jac=self._differentiate,
            first_step=min(first_step, (self._span - elapsed) / 2) if first_step < math.inf else None,
        )

    def _rates(self, elapsed: float, states: Array) -> Array:
        self._furthest, self._trial[:], rates = max(self._furthest, elapsed), states, np.zeros(len(states))
        self._equations.rates(self._origin + min(elapsed, self._span), self._trial_pointer, c_void_p(rates.ctypes.data))
        if self._integrands:
            rates[self._own_states :] = self._integrands.get()
        if not math.isfinite(rates.sum()):
            raise DiscardError
        return rates

    def _differentiate(self, elapsed: float, states: Array) -> Array:
        rates_at = functools.partial(self._rates, elapsed)
        matrix, fill = np.zeros((len(states), len(states))), self._jacobian.fill if self._jacobian else dense_jacobian
        fill(matrix, states, rates_at(states), self._nominals, lambda rows: np.array([*map(rates_at, rows)]))
        return matrix

    def _sides(self, elapsed: float, states: Array) -> list[bool]:
        if len(self._indicators):
            self._trial[:] = states
            self._equations.indicators(self._origin + elapsed, self._trial_pointer, self._indicators.ctypes.data)
        return list((self._indicators > 0).tolist())

    def _find_root(self, method: Any, sides: list[bool]) -> float | None:
        """A time just past the first at which an indicator leaves its side, in the step that `method` has taken."""
        states_at: Callable[[float], Array] = method.dense_output()
        step, before = method.t - method.t_old, method.t_old

        def has_crossed(elapsed: float) -> bool:
            return self._sides(elapsed, states_at(elapsed)) != sides

        for after in method.t - (1 - _LOOKS) * step:
            if has_crossed(after):
                break
            before = after
        else:
            return None
        margin = self._beyond_a_root(step)
        while after - before > margin / 10 and before < (middle := (before + after) / 2) < after:
            before, after = (before, middle) if has_crossed(middle) else (middle, after)
        return float(min(after + margin, method.t))
