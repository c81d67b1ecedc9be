"""This package's C code, and CasADi's, compiled on first use and called on NumPy arrays without a copy."""

import ctypes
import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.support.arrays import Array

_ALIGNMENT = 64
_NUMBERS: dict[str, Any] = {"int": ctypes.c_int, "double": ctypes.c_double}


class Struct(ctypes.Structure):
    """A C struct. Its pointers are set and read as the arrays or structs that they point to, which it keeps alive."""

    _pointers: dict[str, str]
    """The type that each points to."""

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        for name, value in fields.items():
            if name in self._pointers:
                self._point(name, value)
            else:
                setattr(self, name, value)
        self.address = ctypes.addressof(self)

    def _point(self, name: str, target: Any) -> None:
        if number := _NUMBERS.get(self._pointers[name]):
            target = aligned(np.shape(target), number, target)
            address = target.ctypes.data
        elif isinstance(target, list):
            row = vars(self)[f"_{name}_in_a_row"] = (type(target[0]) * len(target))(*target)
            address = ctypes.addressof(row)
        else:
            address = target.address if isinstance(target, Struct) else ctypes.cast(target, ctypes.c_void_p).value
        setattr(self, name, target)
        setattr(self, f"_{name}", address)


class Library:
    """C files as one library. Structs and signatures are read from its text, so that each is written once.

    A function's name needs a prefix: of two with one name, the C library's would be called.
    """

    def __init__(self, files: Sequence[Path]) -> None:
        seen: set[Path] = set()
        source = "\n".join(_with_includes(file, seen) for file in files)
        self._code = re.sub(r"/\*.*?\*/", "", source, flags=re.S)
        self.c = ctypes.CDLL(str(cosim.compile_c(source)))
        """Its functions. They take addresses for pointers."""
        for result, name, parameters in re.findall(r"^(void|int|double) (\w+)\((.*?)\) {", self._code, re.S | re.M):
            function = getattr(self.c, name)
            function.restype = _NUMBERS.get(result)
            function.argtypes = [ctypes.c_void_p if "*" in p else _NUMBERS[p.split()[0]] for p in parameters.split(",")]
        self._structs = {name: _struct(body) for body, name in re.findall(r"struct {([^}]*)} (\w+);", self._code)}

    def constant(self, name: str) -> int:
        return ctypes.c_int.in_dll(self.c, name).value

    def padded(self, length: int) -> int:
        """To whole vectors of the CPU."""
        return length + -length % self.constant("lanes")

    def new(self, struct: str, **fields: Any) -> Any:
        return self._structs[struct](**fields)


@functools.cache
def kernels() -> Library:
    """All of the package's C files. They serve every model and problem, so a machine compiles them once."""
    return Library(sorted(Path(__file__).parents[1].rglob("*.c")))


def generated(functions: Sequence[ca.Function]) -> ctypes.CDLL:
    generator = ca.CodeGenerator("generated.c")
    for function in functions:
        generator.add(function)
    return ctypes.CDLL(str(cosim.compile_c(generator.dump())))


class Buffered:
    """A CasADi expression, called without its costly conversions. Give a matrix transposed: CasADi stores columns."""

    def __init__(self, symbols: Sequence[Any], result: Any) -> None:
        self._function = ca.Function("buffered", symbols, [ca.densify(result)])
        self._buffer, self._evaluate = self._function.buffer()
        self._arguments, self._result = [np.zeros(symbol.numel()) for symbol in symbols], np.zeros(result.numel())
        for number, argument in enumerate(self._arguments):
            self._buffer.set_arg(number, argument.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, *values: Array) -> Array:
        for argument, value in zip(self._arguments, values, strict=True):
            argument[:] = value.ravel()
        self._evaluate()
        return self._result.copy()


def aligned(shape: tuple[int, ...], number: Any = ctypes.c_double, values: Any = 0) -> Array:
    """An array that starts on a cache line: a vector that lies across two takes twice as long to load."""
    size = math.prod(shape) * ctypes.sizeof(number)
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    array: Array = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(number).reshape(shape)
    array[...] = values
    return array


def _with_includes(file: Path, seen: set[Path]) -> str:
    """One text, in which each file stands once."""
    if file.resolve() in seen:
        return ""
    seen.add(file.resolve())
    text = file.read_text(encoding="utf-8")
    return re.sub(r'#include "(.*)"', lambda match: _with_includes(file.parent / match[1], seen), text)


def _struct(body: str) -> type[Struct]:
    fields, pointers = [], {}
    for kind, names in re.findall(r"(\w+) ([^;]+);", body):
        for star, name in re.findall(r"(\*?)(\w+)", names):
            if star or kind not in _NUMBERS:
                pointers[name] = kind
            fields.append((f"_{name}", ctypes.c_void_p) if name in pointers else (name, _NUMBERS[kind]))
    return type("Struct", (Struct,), {"_fields_": fields, "_pointers": pointers})
