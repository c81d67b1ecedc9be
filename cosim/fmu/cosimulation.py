"""Advancing an FMU with its own solver."""

import math
from collections.abc import Callable
from ctypes import byref, c_bool, c_double, c_int, c_uint16
from typing import Any

from cosim.fmu.instance import DISCARD, NEVER_GOES_BACK, OK, WARNING, Instance
from cosim.support.errors import RunError

_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3
_MOST_STALLS = 20
"""Calls in a row that bring the FMU no further. A discarded step is halved each time."""
_MOST_CALLS = 1_000_000


def rounding(end: float, step: float) -> float:
    """Two times within this of each other were meant to be the same."""
    return 1e-9 * step + 1e-14 * abs(end)


class CoSimulation:
    def __init__(self, instance: Instance, max_step: float | None, may_save_state: bool) -> None:
        self.ended: float | None = None
        """The time at which the FMU asked to terminate."""
        self._instance, self._messages, self._max_step = instance, instance.messages, max_step or math.inf
        self._has_warned = False
        self._time, self._size, self._reached = c_double(), c_double(), c_double()
        self._flags = c_uint16()  # both of the next two, to be tested at once
        self._terminate, self._early = (c_bool.from_buffer(self._flags, place) for place in (0, 1))
        results = (byref(c_bool()), byref(self._terminate), byref(self._early), byref(self._reached))
        # FMI 2 allows no step after a discarded one until a state is restored. Our own FMUs never discard.
        self._marks = may_save_state and not (instance.is_fmi3 or instance.description.is_ours)
        self._marks &= instance.capabilities.has("canGetAndSetFMUState")
        self._marks &= instance.capabilities.has("canHandleVariableCommunicationStepSize")
        self._marks &= all(map(instance.provides, ("GetFMUstate", "SetFMUstate", "FreeFMUstate")))
        self._do_step = instance.function("DoStep")
        self._arguments = (instance.handle, self._time, self._size, NEVER_GOES_BACK, *results * instance.is_fmi3)

    def change(self, set_values: Callable[..., None], *values: Any) -> None:
        set_values(*values)

    def try_out(self, set_values: Callable[..., None], *values: Any) -> None:
        set_values(*values)

    def advance(self, start: float, step: float, leave_event: bool = False) -> float | None:
        """Take one step with the inputs held, and return `ended`."""
        if self._messages:
            self._messages.clear()
        if step > self._max_step:
            count = math.ceil(step / self._max_step - 1e-9)
            for number in range(count):
                self._take(start + number * step / count, step / count)
        else:
            self._take(start, step)
        return self.ended

    def _take(self, start: float, step: float) -> None:
        if self.ended is None:
            self._time.value, self._size.value = start, step
            if self._marks:
                self._marks = self._instance.mark()
            if (status := self._do_step(*self._arguments)) or self._flags:
                self._finish(status, start, step)

    def _finish(self, status: int, time: float, step: float) -> None:
        """Go on to the end of a step that the FMU discarded or left early."""
        end, size, stalls = time + step, step, 0
        slack = rounding(end, step)
        for _ in range(_MOST_CALLS):
            if not OK <= status <= DISCARD:
                advice = " It had discarded a longer step: set a shorter max_step." if size < step else ""
                raise RunError(f"{self._instance.failure('DoStep', status)}{advice}")
            reached, terminated = self._outcome(status, time, size)
            if terminated:
                self.ended = reached
                return
            is_undone = status == DISCARD and not self._instance.is_fmi3
            stalls = 0 if reached > time and not is_undone else stalls + 1
            if status == DISCARD:
                self._accept_discard(time if is_undone else reached, size, stalls)
            if is_undone:
                self._instance.go_back()
                reached, size = time, reached - time if time < reached < time + size - slack else size / 2
            elif status == DISCARD and stalls:
                size /= 2
            if end - reached <= slack:
                return
            if stalls > _MOST_STALLS:
                break
            time, size = reached, min(size, end - reached)
            self._time.value, self._size.value = time, size
            if self._marks:
                self._marks = self._instance.mark()
            status = self._do_step(*self._arguments)
        raise RunError(f"it keeps returning early, and does not get past t = {time:.10g} s.")

    def _outcome(self, status: int, time: float, size: float) -> tuple[float, bool]:
        """How far the FMU got, and whether it asks to terminate."""
        instance, end = self._instance, time + size
        if instance.is_fmi3:
            terminated, early, reached = self._terminate.value, self._early.value, self._reached.value
            self._flags.value = 0
            if status != DISCARD and not terminated and not early:
                return end, False
            if status == DISCARD and not terminated and not reached < end:
                return time, False  # by the standard, it is as it was before the call
        elif status != DISCARD:
            return end, False
        else:
            flag = c_int()
            terminated = self._ask("GetBooleanStatus", _TERMINATED, flag) and bool(flag)
            if not self._ask("GetRealStatus", _LAST_SUCCESSFUL_TIME, self._reached):
                return time, terminated
            reached = self._reached.value
        return (min(reached, end) if reached > time else time), terminated

    def _ask(self, name: str, kind: int, answer: Any) -> bool:
        instance = self._instance
        return instance.provides(name) and instance.function(name)(instance.handle, kind, byref(answer)) in (
            OK,
            WARNING,
        )

    def _accept_discard(self, time: float, size: float, stalls: int) -> None:
        instance = self._instance
        if not instance.capabilities.has("canHandleVariableCommunicationStepSize"):
            raise RunError(
                f"it discarded the step of {size:.6g} s at t = {time:.10g} s, and cannot vary its step. "
                f"Set a shorter max_step.{instance.last_words}"
            )
        if not (instance.is_fmi3 or self._marks):
            raise RunError(
                f"it discarded the step of {size:.6g} s at t = {time:.10g} s, and has no saved state to try again "
                f"from. Set a shorter max_step.{instance.last_words}"
            )
        if stalls > _MOST_STALLS or size <= rounding(time, 0):
            raise RunError(
                f"it discarded every step from t = {time:.10g} s, down to {size:.3g} s.{instance.last_words}"
            )
        if not self._has_warned:
            self._has_warned = True
            instance.report(
                "warning",
                f"The FMU discarded a step of {size:.6g} s. Such steps are finished in shorter ones; "
                "a max_step would avoid them.",
            )

    def end_here(self) -> None:
        self.ended = self._time.value

    def settle(self) -> None:
        pass  # it sees to its own events

    def get_state(self) -> list[Any]:
        return [self.ended, self._has_warned]

    def set_state(self, state: list[Any]) -> None:
        self.ended, self._has_warned = state

    def close(self) -> None:
        pass
