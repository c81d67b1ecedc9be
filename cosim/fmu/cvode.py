"""SUNDIALS' CVODE, from the libraries that FMPy carries, on the equations of a Model Exchange FMU."""

import functools
import importlib
import math
import sys
import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, byref, c_char_p, c_double, c_int, c_int64, c_void_p
from typing import Any

import numpy as np

from cosim.fmu.equations import DiscardError
from cosim.fmu.jacobian import SparseJacobian
from cosim.fmu.solver import CARE, SHORTEST_SHARE, TIGHTEST, Solver
from cosim.support.arrays import Array
from cosim.support.errors import RunError

_BDF, _ONE_STEP, _ROOT_RETURN, _INDICATORS_FAILED = 2, 2, 2, -12
_RETRY, _GIVE_UP = 1, -1
_MOST_STALLS = 1000
"""Steps in a row that are too short to move the time."""
_CAREFUL_STEPS = 10
"""CVODE starts at first order, whose errors all lean one way and would add up over thousands of starts.
So its first steps are held to a share of the tolerance."""
_NO_STEP_FOUND = (-3, -4)
_MOST_RESTARTS = 20

_Equations = CFUNCTYPE(c_int, c_double, c_void_p, c_void_p, c_void_p)
_Jacobian = CFUNCTYPE(c_int, c_double, *[c_void_p] * 7)
_Weights = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
_Complaint = CFUNCTYPE(None, c_int, c_char_p, c_char_p, c_char_p, c_int, c_void_p, c_void_p)


@functools.cache
def has_cvode() -> bool:
    """FMPy has none for Linux on ARM or for Intel Macs."""
    try:
        importlib.import_module("fmpy.sundials")
    except OSError:
        return False
    return True


@functools.cache
def _function(library: str, name: str, returns: Any = c_int) -> Any:
    """A copy of our own, without the argument conversions that FMPy declares."""
    from fmpy.sundials import libraries

    function = getattr(libraries, f"sundials_{library}")[name]
    function.restype = returns
    return function


class _Vectors(dict[int, tuple[c_void_p, Array]]):
    """The data of each of CVODE's vectors, as a pointer and as an array."""

    def __init__(self, size: int) -> None:
        self._size = size

    def __missing__(self, vector: int) -> tuple[c_void_p, Array]:
        address = _function("nvecserial", "N_VGetArrayPointer_Serial", c_void_p)(c_void_p(vector))
        return self.setdefault(vector, (c_void_p(address), _array_at(address, self._size)))


def _array_at(address: int, size: int) -> Array:
    return np.frombuffer(memoryview((c_double * size).from_address(address)))


class Cvode(Solver):
    def _create(self, size: int) -> Array:
        self._elapsed, self._steps = c_double(), 0
        self._failure: BaseException | None = None
        self._complaint = ""
        self._callbacks: list[Any] = []
        self._vectors, length = _Vectors(size), c_int64(size)
        self._context = context = c_void_p()
        _function("core", "SUNContext_Create")(0, byref(context))
        _function("core", "SUNContext_ClearErrHandlers")(context)
        _function("core", "SUNContext_PushErrHandler")(context, self._callback(_Complaint, self._complain), None)

        def new(library: str, name: str, *arguments: Any) -> c_void_p:
            return c_void_p(_function(library, name, c_void_p)(*arguments, context))

        self._x = new("nvecserial", "N_VNew_Serial", length)
        _, states = self._vectors[self._x.value or 0]
        states[:] = 0.0
        self._matrix = new("sunmatrixdense", "SUNDenseMatrix", length, length)
        self._linear_solver = new("sunlinsoldense", "SUNLinSol_Dense", self._x, self._matrix)
        self._memory = new("cvode", "CVodeCreate", _BDF)
        self._call("Init", self._callback(_Equations, self._rates), c_double(0), self._x)
        self._call("WFtolerances", self._callback(_Weights, self._weigh))
        self._call("RootInit", self._equations.indicator_count, self._callback(_Equations, self._indicators))
        self._call("SetLinearSolver", self._linear_solver, self._matrix)
        self._call("SetMaxHnilWarns", -1)
        self._call("SetNoInactiveRootWarn")
        if self._jacobian:
            self._call("SetJacFn", self._callback(_Jacobian, functools.partial(self._differentiate, self._jacobian)))
        return states

    def _call(self, name: str, *arguments: Any) -> None:
        if _function("cvode", f"CVode{name}")(self._memory, *arguments) < 0:
            raise RunError(f"CVode{name} failed: {self._complaint}")

    def _callback(self, kind: Any, function: Callable[..., None]) -> Any:
        """An exception cannot cross CVODE's C code. It is kept, and raised once CVODE has given up."""

        def guarded(*arguments: Any) -> int:
            try:
                if self._failure is None:
                    function(*arguments)
                    return 0
            except DiscardError:
                return _RETRY
            except BaseException as error:
                self._failure = error
            return _GIVE_UP

        self._callbacks.append(kind(guarded))
        return self._callbacks[-1]

    def _keep_interrupt(self, unraisable: Any) -> None:
        """Ctrl-C mostly strikes on entry to a callback, ahead of its `try`, where ctypes would drop it."""
        if "ctypes callback" in (unraisable.err_msg or ""):
            self._failure = self._failure or unraisable.exc_value
        else:
            self._usual_hook(unraisable)

    def _complain(self, line: int, function: bytes, file: bytes, message: bytes | None, *_: Any) -> None:
        self._complaint = (message or b"").decode(errors="replace")

    def _rates(self, elapsed: float, x: int, rates: int, _: int) -> None:
        self._equations.rates(self._origin + elapsed, self._vectors[x][0], self._vectors[rates][0])
        if self._integrands:
            self._vectors[rates][1][self._own_states :] = self._integrands.get()

    def _indicators(self, elapsed: float, x: int, address: int, _: int) -> None:
        self._equations.indicators(self._origin + elapsed, self._vectors[x][0], address)

    def _weigh(self, x: int, weights: int, _: int) -> None:
        tolerance = self._tolerance
        if self._steps < _CAREFUL_STEPS:
            tolerance = max(tolerance * CARE, min(tolerance, TIGHTEST))
        np.divide(1 / tolerance, np.abs(self._vectors[x][1]) + self._nominals, self._vectors[weights][1])

    def _differentiate(
        self, jacobian: SparseJacobian, elapsed: float, x: int, rates: int, matrix: int, *_: int
    ) -> None:
        size = len(self._nominals)
        address = _function("sunmatrixdense", "SUNDenseMatrix_Data", c_void_p)(c_void_p(matrix))
        by_rows = _array_at(address, size * size).reshape(size, size).T
        evaluate = functools.partial(self._equations.rates_at_each, self._origin + elapsed)
        jacobian.fill(by_rows, self._vectors[x][1], self._vectors[rates][1], self._nominals, evaluate)

    def _solve(self, end: float) -> tuple[float, bool]:
        self._failure, self._steps = None, 0
        self._begin(0.0, end - self._origin, self._longest)
        if threading.current_thread() is not threading.main_thread():
            return self._run(end)
        self._usual_hook, sys.unraisablehook = sys.unraisablehook, self._keep_interrupt
        try:
            return self._run(end)
        finally:
            sys.unraisablehook = self._usual_hook

    def _begin(self, elapsed: float, span: float, longest: float) -> None:
        self._call("ReInit", c_double(elapsed), self._x)
        self._call("SetStopTime", c_double(span))
        self._call("SetMaxStep", c_double(longest))
        self._call("SetInitStep", c_double(min(self._first_step, (span - elapsed) / 2)))

    def _run(self, end: float) -> tuple[float, bool]:
        equations, span, before, stalls = self._equations, end - self._origin, 0.0, 0
        arguments = (self._memory, c_double(span), self._x, byref(self._elapsed), _ONE_STEP)
        take_step = _function("cvode", "CVode")
        shortened, accepted = math.inf, self._states.copy()
        begun, restarts = 0.0, 0
        while True:
            flag = take_step(*arguments)
            if self._failure:
                raise self._failure
            if flag == _INDICATORS_FAILED and shortened > SHORTEST_SHARE * span:  # CVODE retries only for the rates
                shortened = min(shortened, self._last_step() or span) / 2
                self._states[:] = accepted
                self._begin(before, span, shortened)
                continue
            if flag in _NO_STEP_FOUND and begun < before and restarts < _MOST_RESTARTS:
                begun, restarts = before, restarts + 1  # its past steps mislead it after a jump that has no event
                self._begin(before, span, self._longest)
                continue
            if equations.indicator_count:
                accepted[:] = self._states
            if shortened < span and self._last_step() >= shortened:
                shortened *= 2
                self._call("SetMaxStep", c_double(min(shortened, self._longest or span)))
            self._steps += 1
            elapsed = self._pass_the_root() if flag == _ROOT_RETURN else self._elapsed.value
            stalls, before = (0 if elapsed > before else stalls + 1), elapsed
            time = end if elapsed >= span else self._origin + elapsed
            if flag < 0 or stalls > _MOST_STALLS:
                raise self._stuck(time, self._complaint if flag < 0 else "Its step has shrunk to nothing.")
            if outcome := self._accept(time, elapsed >= span, flag == _ROOT_RETURN):
                return outcome

    def _last_step(self) -> float:
        step = c_double()
        self._call("GetLastStep", byref(step))
        return step.value

    def _pass_the_root(self) -> float:
        """Move the states a little beyond the root that CVODE found, and return their time."""
        furthest = c_double()
        self._call("GetCurrentTime", byref(furthest))
        elapsed = min(self._elapsed.value + self._beyond_a_root(self._last_step()), furthest.value)
        self._call("GetDky", c_double(elapsed), 0, self._x)
        return elapsed

    def close(self) -> None:
        _function("cvode", "CVodeFree", None)(byref(self._memory))
        _function("core", "SUNLinSolFree")(self._linear_solver)
        _function("core", "SUNMatDestroy", None)(self._matrix)
        _function("core", "N_VDestroy", None)(self._x)
        _function("core", "SUNContext_Free")(byref(self._context))
        self._callbacks.clear()  # they point back at this object
