"""One instance of an FMU: its life cycle, its messages and its saved states.

The calls are plain ctypes, with arguments made once. FMPy's wrappers take several times as long as a small FMU's step,
and insist on functions that the run never calls.
"""

import contextlib
import ctypes
import os
import sys
import weakref
from collections.abc import Callable
from ctypes import byref, c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

from fmpy import fmi2

from cosim.fmu.description import Description
from cosim.fmu.library import Library
from cosim.support.errors import InputError, RunError

Report = Callable[[str, str], None]
"""Takes an event's kind and message."""

OK, WARNING, DISCARD, ERROR, FATAL = range(5)
NEVER_GOES_BACK = True
"""FMI's noSetFMUStatePriorToCurrentPoint. Some FMUs undo each step unless it is set, so to go back we start anew."""
_STATUSES = dict(enumerate(("ok", "warning", "discard", "error", "fatal", "pending")))
_MOST_MESSAGES = 100
"""In one step."""

_INSTANCES: "weakref.WeakValueDictionary[int, Instance]" = weakref.WeakValueDictionary()


def _dispatch(environment: int, name: bytes, status: int, category: bytes, message: bytes | None) -> None:
    """One logger serves all: FMPy's proxy, which fills in FMI 2's printf formats, can keep no more."""
    # Some FMUs hand back another pointer than they were given.
    by_name = (instance for instance in _INSTANCES.values() if instance.name == name)
    if instance := _INSTANCES.get(environment) or next(by_name, None):
        instance.log(status, message)
    else:
        fmi2.printLogMessage(environment, name, status, category, message)


_LOG_FMI2 = fmi2.fmi2CallbackLoggerTYPE(_dispatch)
_LOG_FMI3 = ctypes.CFUNCTYPE(None, c_void_p, c_int, c_char_p, c_char_p)(
    lambda environment, status, category, message: _dispatch(environment, b"", status, category, message)
)


class Instance:
    def __init__(self, library: Library, description: Description, interface: str, name: str, report: Report) -> None:
        self.description, self.is_fmi3, self.name, self.report = description, description.is_fmi3, name.encode(), report
        self.capabilities = description.interfaces[interface]
        self.boolean: Any = c_bool if self.is_fmi3 else c_int
        self.handle, self._mark = c_void_p(), c_void_p()
        self.messages: list[tuple[int, str]] = []
        """Those of the current step."""
        self._library, self._interface = library, interface
        self._prefix = "fmi3" if self.is_fmi3 else "fmi2"
        self._is_running = self._is_lost = self._crashes_when_freed = False

    def provides(self, name: str) -> bool:
        return self._library.find(self._prefix + name) is not None

    def function(self, name: str) -> Any:
        """An FMI function, by its name less `fmi2` or `fmi3`."""
        if (function := self._library.find(self._prefix + name)) is None:
            raise InputError(f"its binary lacks the function {self._prefix}{name}. Export it again.")
        return function

    def call(self, name: str, *arguments: Any) -> None:
        if not OK <= (status := self.function(name)(self.handle, *arguments)) <= WARNING:
            raise self.failure(name, status)

    def failure(self, name: str, status: int) -> RunError:
        """The error for a failed call, with the FMU's own last words."""
        self._is_running, self._is_lost = False, status == FATAL
        return RunError(f"{self._prefix}{name} returned the status {_STATUSES.get(status, status)}.{self.last_words}")

    @property
    def last_words(self) -> str:
        said = [text for status, text in self.messages if status != OK] or [text for _, text in self.messages]
        return f" The FMU said: {' '.join(list(dict.fromkeys(said))[-3:])}" if said else ""

    def log(self, status: int, message: bytes | None) -> None:
        self.note(status, str(_STATUSES.get(status, status)), (message or b"").decode(errors="replace").strip())

    def note(self, status: int, label: str, text: str) -> None:
        self.messages.append((status, text))
        if len(self.messages) <= _MOST_MESSAGES:
            self.report("fmu_message", f"{label}: {text}")
        elif len(self.messages) == _MOST_MESSAGES + 1:
            self.report("fmu_message", f"After {_MOST_MESSAGES} messages, the rest of this step's are left out.")
        else:
            del self.messages[0]

    def instantiate(self, folder: Path, debug_logging: bool) -> None:
        _INSTANCES[id(self)] = self
        is_cs, token, resources = self._interface == "cs", self.description.token.encode(), folder / "resources"
        if sys.platform == "win32" and is_cs and self.description.is_from_openmodelica:
            # Reported of those with CVODE inside: OpenModelica's issues 14074 and 16319. A leak is the lesser evil.
            self._crashes_when_freed = any(b"cvode" in file.read_bytes() for file in resources.glob("*_flags.json"))
        if self.is_fmi3:
            create = self.function("InstantiateCoSimulation" if is_cs else "InstantiateModelExchange")
            # Co-Simulation without event mode, early return or intermediate updates: inputs are held anyway.
            options = (False, False, None, c_size_t(0)) if is_cs else ()
            path, logger = os.fsencode(f"{resources}{os.sep}"), (c_void_p(id(self)), _LOG_FMI3)
            self._arguments: tuple[Any, ...] = (self.name, token, path, False, debug_logging, *options, *logger, None)
        else:
            create, location = self.function("Instantiate"), resources.as_uri().encode()
            self._arguments = (self.name, is_cs, token, location, byref(self._callbacks()), False, debug_logging)
        create.restype = c_void_p
        self.handle.value = create(*self._arguments)  # they are kept, since an FMU may go on pointing at them
        if not self.handle:
            raise InputError(f"it refused to be instantiated.{self.last_words or ' It gave no reason.'}")
        # Some FMUs keep even their errors to themselves until they are asked for them.
        wanted = [name.encode() for name in self.description.log_categories if name.startswith("logStatus")]
        if wanted and not debug_logging and self.provides("SetDebugLogging"):
            categories = (c_char_p * len(wanted))(*wanted)
            self.function("SetDebugLogging")(self.handle, True, c_size_t(len(wanted)), categories)

    def _callbacks(self) -> Any:
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger, callbacks.componentEnvironment = _LOG_FMI2, id(self)
        calloc, free = self._library.allocator()
        callbacks.allocateMemory = ctypes.cast(_address(calloc), fmi2.fmi2CallbackAllocateMemoryTYPE)
        callbacks.freeMemory = ctypes.cast(_address(free), fmi2.fmi2CallbackFreeMemoryTYPE)
        with contextlib.suppress(OSError):  # not built for every platform; messages then keep their %s
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(byref(callbacks))
        return callbacks

    def set_up_experiment(self, start: float, stop: float, tolerance: float | None) -> None:
        self._experiment = (tolerance is not None, c_double(tolerance or 0.0), c_double(start), True, c_double(stop))
        if not self.is_fmi3:
            self.call("SetupExperiment", *self._experiment)

    def enter_initialisation(self) -> None:
        self.call("EnterInitializationMode", *(self._experiment if self.is_fmi3 else ()))

    def exit_initialisation(self) -> None:
        self.call("ExitInitializationMode")
        self._is_running = True

    def _state_call(self, name: str, *arguments: Any) -> None:
        fmi3_name = name.replace("DeSerialize", "Deserialize").replace("FMUstate", "FMUState")
        self.call(fmi3_name if self.is_fmi3 else name, *arguments)

    def mark(self) -> bool:
        """Keep the present state within the FMU, for `go_back`. Return whether it could."""
        self._drop_mark()
        if not OK <= self.function("GetFMUstate")(self.handle, byref(self._mark)) <= WARNING:
            self._mark.value = None
        return bool(self._mark)

    def go_back(self) -> None:
        self.call("SetFMUstate", self._mark)

    def _drop_mark(self) -> None:
        if self._mark:
            self.function("FreeFMUstate")(self.handle, byref(self._mark))
            self._mark.value = None

    def save(self) -> bytes:
        state, size = c_void_p(), c_size_t()
        self._state_call("GetFMUstate", byref(state))
        try:
            self._state_call("SerializedFMUstateSize", state, byref(size))
            buffer = bytearray(size.value)
            self._state_call("SerializeFMUstate", state, (ctypes.c_char * size.value).from_buffer(buffer), size)
        finally:
            self._state_call("FreeFMUstate", byref(state))
        return bytes(buffer)

    def restore(self, saved: bytes) -> None:
        state = c_void_p()
        self._state_call("DeSerializeFMUstate", ctypes.create_string_buffer(saved), c_size_t(len(saved)), byref(state))
        try:
            self._state_call("SetFMUstate", state)
        finally:
            self._state_call("FreeFMUstate", byref(state))

    def close(self) -> None:
        if self._is_lost:  # after a fatal error the standard allows no further call
            return
        try:
            self._drop_mark()
            if self._is_running and self.provides("Terminate"):
                self.function("Terminate")(self.handle)
            if self.handle and self.provides("FreeInstance") and not self._crashes_when_freed:
                self.function("FreeInstance")(self.handle)
        except OSError as crash:  # as ctypes tells one on Windows. The results are in by now.
            self.report("fmu_message", f"It crashed as it was closed ({crash}).")
        self._library.close()
        self._is_lost = True
        _INSTANCES.pop(id(self), None)


def _address(function: Any) -> int:
    return c_void_p.from_buffer(function).value or 0
