"""What every solver of a Model Exchange FMU's equations does around its own steps."""

import math
from abc import ABC, abstractmethod
from ctypes import c_void_p

import numpy as np

from cosim.fmu.channel import Channel
from cosim.fmu.equations import Equations
from cosim.fmu.jacobian import SparseJacobian, declared_pattern
from cosim.support.arrays import Array
from cosim.support.errors import RunError

CARE, TIGHTEST = 0.01, 1e-11
"""The share of the tolerance for errors that add up, and the least tolerance that rounding allows."""
SHORTEST_SHARE = 1e-12
"""Of a span: no shorter step is tried after a discard."""
_JUST_AFTER, _STILL, _ROUNDING = 1e-5, 1e-8, 1e-14


class Solver(ABC):
    """Keeps nothing from one `integrate` to the next, so the FMU's saved state is all that a run needs to go on.

    Its time counts from the start of each span, which keeps short steps exact late in a long run.
    """

    def __init__(
        self,
        equations: Equations,
        tolerance: float,
        max_step: float | None,
        integrands: Channel | None,
        keeps_history: bool,
    ) -> None:
        """The `integrands` are integrated beside the states, and as exactly. `integrals` adds up the results.

        An FMU that `keeps_history` remembers each step's end, so a jump at an event needs a step right after it.
        """
        self._first_step = _JUST_AFTER * max_step if keeps_history and max_step else 0.0
        self._equations, self._tolerance, self._max_step = equations, tolerance, max_step
        self._origin = 0.0
        size = max(equations.state_count, 1)  # without states, one that stays at 0 stands in
        self._integrands, self._own_states = integrands, size
        self.integrals = np.zeros(len(integrands.nominals) if integrands else 0)
        size += len(self.integrals)
        self._nominals, self._remembered, self._directions = np.ones(size), np.zeros(size), np.ones(size)
        pattern = None if integrands else declared_pattern(equations.instance.description)
        jacobian = None if pattern is None else SparseJacobian(pattern)
        self._jacobian = jacobian if jacobian and jacobian.is_worthwhile else None
        self._states = self._create(size)
        self._pointer = c_void_p(self._states.ctypes.data)

    @abstractmethod
    def _create(self, size: int) -> Array:
        """Get ready, and return the array of states, all 0."""

    @abstractmethod
    def _solve(self, end: float) -> tuple[float, bool]:
        """Step on from `_origin` and `_states`, until `_accept` gives an outcome."""

    @abstractmethod
    def close(self) -> None: ...

    def integrate(self, start: float, end: float) -> tuple[float, bool]:
        """Take the FMU to `end` or to an event before it. Return the time reached, and whether there is an event."""
        equations, span = self._equations, end - start
        if not (equations.state_count or equations.indicator_count or self._integrands or self._first_step):
            return end, equations.complete_step(end, None)
        self._origin = start
        equations.read_states(self._states, self._nominals)
        if self._integrands:
            self._states[self._own_states :] = 0.0
            self._nominals[self._own_states :] = span * np.maximum(
                np.abs(self._integrands.get()), self._integrands.nominals
            )
        # Without states, nothing else would keep the steps short enough to see an indicator cross and come back.
        self._longest = self._max_step or (0 if equations.state_count else span / 100)
        self._remembered[:] = self._states
        return self._solve(end)

    def _accept(self, time: float, is_at_end: bool, is_at_root: bool) -> tuple[float, bool] | None:
        """Complete a step that has ended at `_states`. Return the outcome of `integrate`, if that is over."""
        equations, is_over = self._equations, is_at_end or is_at_root
        if not (is_over or equations.wants_each_step):
            return None
        has_event = equations.complete_step(time, self._to_remember(is_at_root)) or is_at_root
        if not (is_over or has_event or equations.terminate):
            return None
        if not math.isfinite(self._states.sum()):
            raise self._stuck(time, "A state is infinite or NaN.")
        if self._integrands:
            self.integrals += self._states[self._own_states :]
        return time, has_event

    def _to_remember(self, is_at_root: bool) -> c_void_p:
        """The states for a completed step. OpenModelica's plug flow fails if rounding takes it backwards."""
        if not self._first_step:
            return self._pointer
        moves = self._states - self._remembered
        is_real = (
            np.abs(moves) > _ROUNDING * np.abs(self._states) + (_ROUNDING if is_at_root else _STILL) * self._nominals
        )
        np.sign(moves, out=self._directions, where=is_real)
        np.copyto(self._remembered, self._states, where=moves * self._directions > 0)
        return c_void_p(self._remembered.ctypes.data)

    def _beyond_a_root(self, step: float) -> float:
        """How far past a root to stop, after a step of this length.

        At the root itself, the noise of an FMU's own iterations can put it back on the old side. Its event would then
        do nothing, and the crossing would be lost.
        """
        return max(max(CARE * self._tolerance, 10 * TIGHTEST) * step, CARE * self._first_step)

    def _stuck(self, time: float, reason: str) -> RunError:
        last_words = self._equations.instance.last_words
        return RunError(
            f"the solver cannot get past t = {time:.10g} s; the solution may not be finite. {reason}{last_words}"
        )
