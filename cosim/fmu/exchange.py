"""Advancing an FMU through Model Exchange: a solver from event to event."""

import ctypes
import math
from collections.abc import Callable
from ctypes import byref, c_bool, c_double, c_int
from typing import Any

from cosim.fmu.channel import Channel
from cosim.fmu.cosimulation import rounding
from cosim.fmu.cvode import Cvode, has_cvode
from cosim.fmu.equations import Equations
from cosim.fmu.instance import Instance
from cosim.fmu.openmodelica_equations import OpenModelicaEquations
from cosim.fmu.radau import Radau
from cosim.support.errors import RunError

_MOST_EVENTS = 100_000
"""In one step, or iterations at one instant. More means that the model chatters."""


class _EventInfo(ctypes.Structure):
    _fields_ = [("flags", c_int * 5), ("next_event", c_double)]


class ModelExchange:
    def __init__(
        self,
        instance: Instance,
        time: float,
        tolerance: float,
        max_step: float | None,
        integrands: Channel | None,
        keeps_history: bool,
    ) -> None:
        """`instance` is about to leave initialisation, at `time`. Its first event lasts until `change` or `settle`."""
        self.ended: float | None = None
        """The time at which the FMU asked to terminate."""
        self._instance, self._time, self._next_event = instance, time, math.inf
        self._is_in_event = True
        self._equations = (
            OpenModelicaEquations(instance, keeps_history, integrands is not None)
            if instance.description.is_from_openmodelica
            else Equations(instance)
        )
        self._solver = (Cvode if has_cvode() else Radau)(
            self._equations, tolerance, max_step, integrands, keeps_history
        )
        self.integrals = self._solver.integrals

    def change(self, set_values: Callable[..., None], *values: Any) -> None:
        """Make an event of a jump in inputs or parameters."""
        if self.ended is None:
            self._enter_event()
            set_values(*values)
            self.settle()

    def try_out(self, set_values: Callable[..., None], *values: Any) -> None:
        """Set continuous inputs with no event, so that nothing is left of it once they are set again."""
        if self.ended is None:
            set_values(*values)

    def advance(self, start: float, step: float, leave_event: bool = False) -> float | None:
        """Take one step with the inputs held, and return `ended`.

        With `leave_event`, an event at the step's end is left to the next `change`, so that it sees the new inputs.
        """
        self._instance.messages.clear()
        self.settle()
        end = start + step
        slack = rounding(end, step)
        if abs(self._time - start) > slack:
            self._time = start  # a state from another time was restored
        for _ in range(_MOST_EVENTS):
            if self.ended is not None or end - self._time <= slack:
                return self.ended
            # A time event that is meant for the step's end belongs to this step, whichever way it was rounded.
            target = self._next_event if self._next_event <= end + slack else end
            if target > self._time:
                self._time, has_event = self._solver.integrate(self._time, target)
            else:
                has_event = True
            if self._equations.terminate:
                self.ended, self._equations.terminate.value = self._time, False
            elif (has_event or self._time >= self._next_event) and not (leave_event and end - self._time <= slack):
                self._enter_event()
                self.settle()
        raise RunError(f"it had {_MOST_EVENTS:,} events in one step, the last at t = {self._time:.10g} s. It chatters.")

    def end_here(self) -> None:
        self.ended = self._time

    def _enter_event(self) -> None:
        if not self._is_in_event:
            self._instance.call("EnterEventMode")
            self._is_in_event = True

    def _leave_event(self) -> None:
        if self._is_in_event:
            self._instance.call("EnterContinuousTimeMode")
            self._is_in_event = False

    def settle(self) -> None:
        """Iterate the discrete states to rest, and leave event mode."""
        if not self._is_in_event or self.ended is not None:
            return
        for _ in range(_MOST_EVENTS):
            again, terminate, next_event = self._update()
            if terminate:
                self.ended = self._time
                return
            if not again:
                # Some FMUs go on naming the time event that they have just had.
                self._next_event = next_event if next_event > self._time else math.inf
                self._leave_event()
                return
        raise RunError(f"its event at t = {self._time:.10g} s does not come to rest.")

    def _update(self) -> tuple[bool, bool, float]:
        if self._instance.is_fmi3:
            answers, time = [c_bool() for _ in range(5)], c_double()
            self._instance.call("UpdateDiscreteStates", *map(byref, answers), byref(time))
            flags, next_event = list(map(bool, answers)), time.value
        else:
            info = _EventInfo()
            self._instance.call("NewDiscreteStates", byref(info))
            flags, next_event = list(map(bool, info.flags)), info.next_event
        again, terminate, _, _, has_next = flags
        return again, terminate, next_event if has_next else math.inf

    def get_state(self) -> list[Any]:
        return [self.ended, self._time, self._next_event, self._is_in_event]

    def set_state(self, state: list[Any]) -> None:
        """Call it before the FMU is restored: not every FMU counts its mode as part of its state."""
        *_, was_in_event = state
        if was_in_event:
            self._enter_event()
        else:
            self.settle()
            self._leave_event()
        self.ended, self._time, self._next_event, self._is_in_event = state

    def close(self) -> None:
        self._solver.close()
