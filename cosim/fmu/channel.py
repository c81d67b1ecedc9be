"""Moving values into and out of an FMU."""

import ctypes
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim.fmu.instance import WARNING, Instance
from cosim.fmu.variables import Value, Variable
from cosim.support.arrays import Array


class Channel:
    """A fixed list of variables as one flat array of floats and a list of texts, with one call for each FMI type."""

    def __init__(self, instance: Instance, variables: Sequence[Variable], verb: str) -> None:
        """`verb` is Get or Set."""
        self._instance = instance
        numeric = [variable for variable in variables if variable.dtype is not str]
        starts = [0, *itertools.accumulate(variable.size for variable in numeric)]
        self._numbers = np.zeros(starts[-1])
        self.nominals = np.repeat([v.nominal for v in numeric], [v.size for v in numeric])
        self._groups = []
        for kind in dict.fromkeys(map(self._kind, numeric)):
            members = [(v, start) for v, start in zip(numeric, starts, strict=False) if self._kind(v) == kind]
            columns = np.array([start + i for variable, start in members for i in range(variable.size)], np.intp)
            # Nearly always all are doubles, and the FMU works on the flat array itself.
            is_direct = len(members) == len(numeric) and kind in ("Real", "Float64")
            buffer = self._numbers if is_direct else np.zeros(len(columns), self._dtype(kind))
            call = self._bind(verb + kind, [v for v, _ in members], ctypes.c_void_p(buffer.ctypes.data))
            self._groups.append((*call, buffer, None if is_direct else columns))
        strings = [variable for variable in variables if variable.dtype is str]
        self._texts = (ctypes.c_char_p * sum(variable.size for variable in strings))()
        self._text_call = self._bind(f"{verb}String", strings, self._texts) if strings else None

    def _kind(self, variable: Variable) -> str:
        return variable.type.replace("Enumeration", "Int64" if self._instance.is_fmi3 else "Integer")

    def _dtype(self, kind: str) -> Any:
        return {"Real": float, "Integer": np.intc, "Boolean": self._instance.boolean}.get(kind, kind.lower())

    def _bind(self, name: str, variables: Sequence[Variable], buffer: Any) -> tuple[str, Any, tuple[Any, ...]]:
        references = (ctypes.c_uint * len(variables))(*(variable.reference for variable in variables))
        arguments = (self._instance.handle, references, ctypes.c_size_t(len(variables)), buffer)
        count = (ctypes.c_size_t(sum(variable.size for variable in variables)),) if self._instance.is_fmi3 else ()
        return name, self._instance.function(name), arguments + count

    def get(self) -> Array:
        """The array is overwritten by the next call."""
        for name, function, arguments, buffer, columns in self._groups:
            if (status := function(*arguments)) and status != WARNING:
                raise self._instance.failure(name, status)
            if columns is not None:
                self._numbers[columns] = buffer
        return self._numbers

    def get_texts(self) -> list[str]:
        self._move_texts()
        return [(text or b"").decode(errors="replace") for text in self._texts]

    def set(self, numbers: Array, texts: Sequence[str] = ()) -> None:
        for name, function, arguments, buffer, columns in self._groups:
            buffer[...] = numbers if columns is None else numbers[columns]
            if (status := function(*arguments)) and status != WARNING:
                raise self._instance.failure(name, status)
        if texts:
            self._texts[:] = [text.encode() for text in texts]
            self._move_texts()

    def _move_texts(self) -> None:
        if self._text_call:
            name, _, arguments = self._text_call
            self._instance.call(name, *arguments[1:])


def set_values(instance: Instance, values: Mapping[str, Sequence[Value]]) -> None:
    """Set variables by name, each from a flat list."""
    variables = [instance.description.variables[name] for name, flat in values.items() if flat]
    flat = [value for variable in variables for value in values[variable.name]]
    numbers = np.array([value for value in flat if not isinstance(value, str)], float)
    Channel(instance, variables, "Set").set(numbers, [value for value in flat if isinstance(value, str)])
