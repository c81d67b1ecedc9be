"""SUNDIALS' CVODE, from the libraries that FMPy carries, on the equations of a Model Exchange FMU."""

import ctypes
import math
import sys
import threading
from ctypes import CFUNCTYPE, byref, c_char_p, c_double, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import numpy as np

from cosim.errors import InputError, RunError
from cosim.fmu.instance import DISCARD, OK, WARNING, Instance

_BDF, _ONE_STEP, _ROOT_RETURN = 2, 2, 2
_RETRY, _GIVE_UP = 1, -1
_MOST_STALLS = 1000
"""Steps in a row that are too short to move the time."""
_JUST_BELOW_ZERO = -1e-100

_Equations = CFUNCTYPE(c_int, c_double, c_void_p, c_void_p, c_void_p)
_Complaint = CFUNCTYPE(None, c_int, c_char_p, c_char_p, c_char_p, c_int, c_void_p, c_void_p)


def _function(library: str, name: str, returns: Any = c_int) -> Any:
    """A copy of our own, without the argument conversions that FMPy declares."""
    try:
        from fmpy.sundials import libraries
    except OSError as error:
        raise InputError(f"Model Exchange needs CVODE, which FMPy lacks here ({error}). Use interface cs.") from error
    function = getattr(libraries, f"sundials_{library}")[name]
    function.restype = returns
    return function


class Cvode:
    """Keeps nothing from one `integrate` to the next, so the FMU's saved state is all that a run needs to go on.

    Its time counts from the start of each span, which keeps short steps exact late in a long run.
    """

    def __init__(self, instance: Instance, tolerance: float, max_step: float | None) -> None:
        description, capabilities = instance.description, instance.capabilities
        self._instance, self._handle, self._tolerance, self._max_step = instance, instance.handle, tolerance, max_step
        self._state_count, self._indicator_count = description.state_count, description.indicator_count
        self._nx, self._nz = c_size_t(self._state_count), c_size_t(self._indicator_count)
        self._reports_steps = (
            capabilities.has("needsCompletedIntegratorStep")
            if instance.is_fmi3
            else not capabilities.has("completedIntegratorStepNotNeeded")
        )
        self._origin, self._time, self._elapsed = 0.0, c_double(), c_double()
        self._event, self.terminate = instance.boolean(), instance.boolean()
        self._failure: BaseException | None = None
        self._complaint = ""
        self._bind_fmu()
        self._create()

    def _bind_fmu(self) -> None:
        instance = self._instance
        self._derivatives_name = "GetContinuousStateDerivatives" if instance.is_fmi3 else "GetDerivatives"
        self._set_time = instance.function("SetTime")
        self._set_states, self._get_derivatives = (
            instance.function(name) if self._state_count else lambda *_: OK
            for name in ("SetContinuousStates", self._derivatives_name)
        )
        self._get_indicators: Any = instance.function("GetEventIndicators") if self._indicator_count else None
        self._indicators = c_double * self._indicator_count

    def _create(self) -> None:
        size = c_int64(max(self._state_count, 1))  # without states, one that stays at 0 stands in
        self._context = context = c_void_p()
        _function("core", "SUNContext_Create")(0, byref(context))
        self._callbacks = (_Equations(self._rates), _Equations(self._crossings), _Complaint(self._complain))
        rates, crossings, complain = self._callbacks
        _function("core", "SUNContext_ClearErrHandlers")(context)
        _function("core", "SUNContext_PushErrHandler")(context, complain, None)

        def new(library: str, name: str, *arguments: Any) -> c_void_p:
            return c_void_p(_function(library, name, c_void_p)(*arguments, context))

        self._data_of = _function("nvecserial", "N_VGetArrayPointer_Serial", c_void_p)
        self._data: dict[int, c_void_p] = {}
        self._x, self._absolute = (new("nvecserial", "N_VNew_Serial", size) for _ in range(2))
        self._states, self._errors = (
            np.ctypeslib.as_array((c_double * size.value).from_address(self._data_of(vector)))
            for vector in (self._x, self._absolute)
        )
        self._states[:], self._errors[:] = 0.0, 1.0
        self._matrix = new("sunmatrixdense", "SUNDenseMatrix", size, size)
        self._linear_solver = new("sunlinsoldense", "SUNLinSol_Dense", self._x, self._matrix)
        self._memory = new("cvode", "CVodeCreate", _BDF)
        self._functions: dict[str, Any] = {}
        self._call("Init", rates, c_double(0), self._x)
        self._call("RootInit", self._indicator_count, crossings)
        self._call("SetLinearSolver", self._linear_solver, self._matrix)
        self._call("SetMaxHnilWarns", -1)
        self._call("SetNoInactiveRootWarn")
        self._step = _function("cvode", "CVode")

    def _call(self, name: str, *arguments: Any) -> None:
        if name not in self._functions:
            self._functions[name] = _function("cvode", f"CVode{name}")
        if self._functions[name](self._memory, *arguments) < 0:
            raise RunError(f"CVode{name} failed: {self._complaint}")

    def _complain(self, line: int, function: bytes, file: bytes, message: bytes | None, *_: Any) -> None:
        self._complaint = (message or b"").decode(errors="replace")

    def _pointer(self, vector: int) -> c_void_p:
        self._data[vector] = pointer = c_void_p(self._data_of(c_void_p(vector)))
        return pointer

    def _move_to(self, time: float, x: int) -> int:
        self._time.value = time
        status = self._set_time(self._handle, self._time)
        if status and status != WARNING:
            raise self._instance.failure("SetTime", status)
        status = self._set_states(self._handle, self._data.get(x) or self._pointer(x), self._nx)
        if status and status not in (WARNING, DISCARD):
            raise self._instance.failure("SetContinuousStates", status)
        return int(status == DISCARD)

    def _rates(self, elapsed: float, x: int, rates: int, _: int) -> int:
        if self._failure:
            return _GIVE_UP
        try:
            if self._move_to(self._origin + elapsed, x):
                return _RETRY
            pointer = self._data.get(rates) or self._pointer(rates)
            if not self._state_count:
                ctypes.memset(pointer, 0, ctypes.sizeof(c_double))
            if (status := self._get_derivatives(self._handle, pointer, self._nx)) and status != WARNING:
                if status == DISCARD:
                    return _RETRY
                raise self._instance.failure(self._derivatives_name, status)
        except BaseException as error:  # it cannot cross CVODE's C code
            self._failure = error
            return _GIVE_UP
        return 0

    def _crossings(self, elapsed: float, x: int, address: int, _: int) -> int:
        try:
            self._move_to(self._origin + elapsed, x)
            indicators = self._indicators.from_address(address)
            if (status := self._get_indicators(self._handle, indicators, self._nz)) and status != WARNING:
                raise self._instance.failure("GetEventIndicators", status)
            # To FMI, zero is on the negative side. CVODE would let an indicator leave zero unnoticed.
            if 0.0 in (values := indicators[:]):
                indicators[:] = [value or _JUST_BELOW_ZERO for value in values]
        except BaseException as error:
            self._failure = self._failure or error
            return _GIVE_UP
        return 0

    def _keep_interrupt(self, unraisable: Any) -> None:
        """Ctrl-C mostly strikes on entry to a callback, ahead of its `try`, where ctypes would drop it."""
        if isinstance(unraisable.exc_value, Exception) and "ctypes callback" not in (unraisable.err_msg or ""):
            self._usual_hook(unraisable)
        else:
            self._failure = unraisable.exc_value

    def integrate(self, start: float, end: float) -> tuple[float, bool]:
        """Take the FMU to `end` or to an event before it. Return the time reached, and whether there is an event."""
        if not self._state_count and not self._indicator_count:
            return end, self.complete_step(end)
        self._restart(start, end - start)
        if threading.current_thread() is not threading.main_thread():
            return self._run(end)
        self._usual_hook, sys.unraisablehook = sys.unraisablehook, self._keep_interrupt
        try:
            return self._run(end)
        finally:
            sys.unraisablehook = self._usual_hook

    def _restart(self, start: float, span: float) -> None:
        self._origin, self._failure, errors = start, None, self._errors
        if self._state_count:
            self._instance.call("GetContinuousStates", c_void_p(self._data_of(self._x)), self._nx)
            errors[:] = 1.0
            if self._instance.provides("GetNominalsOfContinuousStates"):
                self._instance.call("GetNominalsOfContinuousStates", c_void_p(self._data_of(self._absolute)), self._nx)
            # A nominal of zero would ask for no error at all.
            errors[:] = self._tolerance * np.where(np.isfinite(errors) & (errors != 0), np.abs(errors), 1.0)
        self._call("ReInit", c_double(0), self._x)
        self._call("SVtolerances", c_double(self._tolerance), self._absolute)
        self._call("SetStopTime", c_double(span))
        # Without states, nothing else would keep the steps short enough to see an indicator cross and come back.
        self._call("SetMaxStep", c_double(self._max_step or (0 if self._state_count else span / 100)))

    def _run(self, end: float) -> tuple[float, bool]:
        span, before, stalls, x = end - self._origin, 0.0, 0, self._x.value or 0
        arguments = (self._memory, c_double(span), self._x, byref(self._elapsed), _ONE_STEP)
        while True:
            flag = self._step(*arguments)
            if self._failure:
                raise self._failure
            elapsed = self._elapsed.value
            stalls, before = (0 if elapsed > before else stalls + 1), elapsed
            if flag < 0 or stalls > _MOST_STALLS:
                raise RunError(
                    f"the solver cannot get past t = {self._origin + elapsed:.10g} s. The solution may not be finite. "
                    f"CVODE: {self._complaint if flag < 0 else 'the step has shrunk to nothing.'}"
                    + self._instance.last_words
                )
            is_over = elapsed >= span or flag == _ROOT_RETURN
            if is_over or self._reports_steps:
                time = end if elapsed >= span else self._origin + elapsed
                self._move_to(time, x)
                has_event = self.complete_step(time) or flag == _ROOT_RETURN
                if is_over or has_event or self.terminate:
                    if not math.isfinite(self._states.sum()):
                        raise RunError(f"a state is not finite at t = {time:.10g} s.")
                    return time, has_event

    def complete_step(self, time: float) -> bool:
        """Tell the FMU that it stands at `time`. Return whether it wants an event, and set `terminate`."""
        instance = self._instance
        if time != self._time.value or not self._state_count:
            self._time.value = time
            instance.call("SetTime", self._time)
        if self._reports_steps or instance.provides("CompletedIntegratorStep"):
            never_goes_back = not instance.capabilities.saves_state
            instance.call("CompletedIntegratorStep", never_goes_back, byref(self._event), byref(self.terminate))
        return bool(self._event)

    def close(self) -> None:
        _function("cvode", "CVodeFree", None)(byref(self._memory))
        _function("core", "SUNLinSolFree")(self._linear_solver)
        _function("core", "SUNMatDestroy", None)(self._matrix)
        for vector in (self._x, self._absolute):
            _function("core", "N_VDestroy", None)(vector)
        _function("core", "SUNContext_Free")(byref(self._context))
        del self._callbacks  # they point back at this object
