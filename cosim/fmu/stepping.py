"""Advancing an FMU by one step with its inputs held, through either interface."""

import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from cosim.errors import RunError
from cosim.fmu.instance import Instance

_MAX_EVENTS = 100_000
"""In one step, or iterations at one instant. More means that the model chatters."""


def _ended(time: float) -> RunError:
    return RunError(f"the FMU asked to end the simulation at its time {time:.10g} s. Shorten the run.")


class CoSimulation:
    """The FMU's own solver."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    def advance(self, start: float, step: float, set_inputs: Callable[[], None]) -> None:
        set_inputs()
        result = self._instance.fmu.doStep(start, step)
        if self._instance.is_fmi3:
            _, terminate, _, reached = result
            if terminate:
                raise _ended(reached)


class ModelExchange:
    """CVODE, with the FMU's state, time and step events."""

    def __init__(self, instance: Instance, tolerance: float) -> None:
        from fmpy.sundials import CVodeSolver  # loads libraries that not every platform has

        self._instance, self._fmu = instance, instance.fmu
        self.next_event = math.inf
        self._settle(0.0)
        fmu, description = self._fmu, instance.description
        self._solver = CVodeSolver(
            nx=description.numberOfContinuousStates,
            nz=description.numberOfEventIndicators,
            get_x=fmu.getContinuousStates,
            set_x=fmu.setContinuousStates,
            get_dx=fmu.getContinuousStateDerivatives if instance.is_fmi3 else fmu.getDerivatives,
            get_z=fmu.getEventIndicators,
            get_nominals=self._get_nominals,
            set_time=fmu.setTime,
            input=types.SimpleNamespace(apply=lambda time: None),
            startTime=0.0,
            relativeTolerance=tolerance,
            maxNumSteps=1_000_000,
        )
        # An exception cannot cross CVODE's C code, which would go on with stale derivatives.
        self._failure: Exception | None = None
        for name in ("get_dx", "get_z"):
            setattr(self._solver, name, self._guarded(getattr(self._solver, name)))

    def _guarded(self, function: Callable[[Any, int], None]) -> Callable[[Any, int], None]:
        def call(pointer: Any, count: int) -> None:
            try:
                function(pointer, count)
            except Exception as error:
                self._failure = error
                np.ctypeslib.as_array(pointer, (count,))[:] = np.nan

        return call

    def _get_nominals(self, pointer: Any, count: int) -> None:
        self._fmu.getNominalsOfContinuousStates(pointer, count)
        nominals = np.ctypeslib.as_array(pointer, (count,))
        nominals[:] = np.where(nominals == 0, 1, np.abs(nominals))  # zero would ask CVODE for no error at all

    def advance(self, start: float, step: float, set_inputs: Callable[[], None]) -> None:
        time, end = start, start + step
        rounding = 1e-13 * max(abs(end), step)  # CVODE refuses a span that is lost in rounding
        self._fmu.enterEventMode()
        set_inputs()
        self._settle(time)
        for _ in range(_MAX_EVENTS):
            target = min(end, self.next_event)
            target = self.next_event if abs(self.next_event - end) <= rounding else target
            crossed, time = self._integrate(time, target) if target - time > rounding else (False, target)
            self._fmu.setTime(time)
            step_event, terminate = self._fmu.completedIntegratorStep()
            if terminate:
                raise _ended(time)
            if crossed or step_event or time >= self.next_event:
                self._fmu.enterEventMode()
                self._settle(time)
            if end - time <= rounding:
                return
        raise RunError(f"the FMU had {_MAX_EVENTS} events in one step, the last at its time {time:.10g} s.")

    def _integrate(self, time: float, target: float) -> tuple[bool, float]:
        self._solver.reset(time)
        try:
            crossed, _, reached = self._solver.step(time, target)
        except RuntimeError as error:
            raise self._failure or RunError(f"{error} The solution may not be finite.") from error
        if self._failure:
            raise self._failure
        return crossed, reached

    def _settle(self, time: float) -> None:
        """Iterate the discrete states to rest, and leave event mode."""
        update = self._fmu.updateDiscreteStates if self._instance.is_fmi3 else self._fmu.newDiscreteStates
        for _ in range(_MAX_EVENTS):
            again, terminate, _, _, has_next, next_event = update()
            if terminate:
                raise _ended(time)
            if not again:
                self.next_event = next_event if has_next else math.inf
                self._fmu.enterContinuousTimeMode()
                return
        raise RunError(f"the FMU's event at its time {time:.10g} s does not come to rest.")
