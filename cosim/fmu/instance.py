"""One instance of an FMU. This is where FMI 2 and FMI 3 differ."""

import contextlib
import ctypes
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException
from fmpy.model_description import ModelDescription, ModelVariable

from cosim.component import Array
from cosim.errors import InputError, RunError

_STATUSES = ("ok", "warning", "discard", "error", "fatal", "pending")
_FATAL = 4


_INSTANCES: "weakref.WeakValueDictionary[int, Instance]" = weakref.WeakValueDictionary()


def _dispatch(environment: int, name: bytes, status: int, category: bytes, message: bytes | None) -> None:
    """FMPy's proxy, which fills in FMI 2's printf formats, keeps one logger for the whole process."""
    if instance := _INSTANCES.get(environment):
        instance._log(status, message)
    else:
        fmi2.printLogMessage(environment, name, status, category, message)


_log_fmi2 = fmi2.fmi2CallbackLoggerTYPE(_dispatch)


class Instance:
    def __init__(
        self, folder: Path, description: ModelDescription, exchange: bool, report: Callable[[str, str], None]
    ) -> None:
        """Load and instantiate an unpacked FMU, for Model Exchange if `exchange` is set. `report` gets its messages."""
        self.description, self.is_fmi3 = description, description.fmiVersion.startswith("3")
        self.capabilities = description.modelExchange if exchange else description.coSimulation
        self._report, self._complaints = report, list[str]()
        self._running = self._broken = False
        kinds = (fmi3.FMU3Slave, fmi3.FMU3Model) if self.is_fmi3 else (fmi2.FMU2Slave, fmi2.FMU2Model)
        platform = fmpy.platform_tuple if self.is_fmi3 else fmpy.platform
        if not (folder / "binaries" / platform).is_dir():
            present = ", ".join(sorted(path.name for path in folder.glob("binaries/*"))) or "none"
            raise InputError(f"it has no binary for {platform} (it has: {present}). Export it for this platform.")
        try:
            with contextlib.chdir(Path.cwd()):  # FMPy stays inside the FMU when its library fails to load
                self.fmu = kinds[exchange](
                    guid=description.guid,
                    modelIdentifier=self.capabilities.modelIdentifier,
                    unzipDirectory=str(folder),
                )
            self._instantiate()
        except Exception as error:
            raise InputError(f"cannot load it: {error} {' '.join(self._complaints)}".strip()) from error

    def _instantiate(self) -> None:
        if self.is_fmi3:
            self.fmu.instantiate(logMessage=lambda _, status, category, message: self._log(status, message))
            return
        self._callbacks = callbacks = fmi2.fmi2CallbackFunctions()
        _INSTANCES[id(self)] = self
        callbacks.logger, callbacks.componentEnvironment = _log_fmi2, id(self)
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
        with contextlib.suppress(OSError):  # not built for every platform; messages then keep their %s
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(ctypes.byref(callbacks))
        self.fmu.instantiate(callbacks=callbacks)

    def _log(self, status: int, message: bytes | None) -> None:
        text = (message or b"").decode(errors="replace").strip()
        self._report("fmu_message", f"{_STATUSES[status] if 0 <= status < len(_STATUSES) else status}: {text}")
        if status > 0:
            self._complaints = [*self._complaints[-2:], text]

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn a failed FMI call into an error with the FMU's own last words."""
        self._complaints = []
        try:
            yield
        except FMICallException as error:
            self._running, self._broken = False, error.status == _FATAL
            raise RunError(" ".join([str(error), *self._complaints])) from error

    def initialise(self, tolerance: float | None, set_inputs: Callable[[], None]) -> None:
        if self.is_fmi3:
            self.fmu.enterInitializationMode(tolerance=tolerance, startTime=0.0)
        else:
            self.fmu.setupExperiment(tolerance=tolerance, startTime=0.0)
            self.fmu.enterInitializationMode()
        set_inputs()
        self.fmu.exitInitializationMode()
        self._running = True

    def save(self) -> bytes:
        if not (self.capabilities.canGetAndSetFMUstate and self.capabilities.canSerializeFMUstate):
            raise RunError("this FMU cannot save its state.")
        state = self.fmu.getFMUState()
        try:
            return bytes(self.fmu.serializeFMUState(state))
        finally:
            self.fmu.freeFMUState(state)

    def restore(self, saved: bytes) -> None:
        state = self.fmu.deserializeFMUState(saved)
        try:
            self.fmu.setFMUState(state)
        finally:
            self.fmu.freeFMUState(state)

    def close(self) -> None:
        if self._broken:  # after a fatal error the standard allows no further call
            return
        if self._running:
            with contextlib.suppress(FMICallException):
                self.fmu.terminate()
        self.fmu.freeInstance()


class Channel:
    """Moves a fixed list of variables between an FMU and one array of floats, with a call for each FMI type."""

    def __init__(self, instance: Instance, variables: Sequence[ModelVariable]) -> None:
        self._component, self._values = instance.fmu.component, np.zeros(len(variables))
        self._groups: list[tuple[Any, Any, Any, np.ndarray, tuple[Any, ...]]] = []
        prefix, module = ("fmi3", fmi3) if instance.is_fmi3 else ("fmi2", fmi2)
        types = [v.type.replace("Enumeration", "Int64" if instance.is_fmi3 else "Integer") for v in variables]
        for name in dict.fromkeys(types):
            positions = [position for position, other in enumerate(types) if other == name]
            count = len(positions)
            references = (ctypes.c_uint * count)(*(variables[position].valueReference for position in positions))
            buffer = (getattr(module, prefix + name) * count)()
            arguments = (references, count, buffer, count) if instance.is_fmi3 else (references, count, buffer)
            get, put = (getattr(instance.fmu, f"{prefix}{verb}{name}") for verb in ("Get", "Set"))
            self._groups.append((get, put, np.array(positions), np.ctypeslib.as_array(buffer), arguments))

    def get(self) -> Array:
        for get, _, positions, buffer, arguments in self._groups:
            get(self._component, *arguments)
            self._values[positions] = buffer
        return self._values

    def set(self, values: Array) -> None:
        for _, put, positions, buffer, arguments in self._groups:
            buffer[:] = values[positions]
            put(self._component, *arguments)
