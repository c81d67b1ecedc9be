"""Loading and unloading an FMU's shared library."""

import contextlib
import ctypes
import re
from pathlib import Path
from typing import Any

import fmpy

from cosim.support.errors import InputError

_MISSING = re.compile(r"([^\s:/]+): cannot open shared object file|Library not loaded: \S*?([^\s/]+)\s")


class Library:
    def __init__(self, path: Path, folder: Path) -> None:
        """`folder` is the unpacked FMU, which may carry libraries that this one needs."""
        self._folder, self._prefix = folder, f"{path.stem}_"
        self._loaded: list[ctypes.CDLL] = []
        self._functions: dict[str, Any] = {}
        try:
            self._load(path, set())
        except InputError:
            self.close()
            raise

    def _load(self, path: Path, tried: set[str]) -> None:
        try:
            # Some look for their libraries in the working directory. It is changed only when that may be the cause.
            with contextlib.chdir(path.parent) if tried else contextlib.nullcontext():
                self._loaded.append(ctypes.CDLL(str(path)))
        except OSError as error:
            match = _MISSING.search(str(error))
            if not match:
                reason = str(error).replace(f"{self._folder}/", "")
                raise InputError(f"cannot load its binary ({reason}). Export it for this machine.") from error
            name = match[1] or match[2]
            carried = [file for place in (path.parent, self._folder) for file in place.rglob("*") if file.name == name]
            if name in tried or not carried:
                raise InputError(
                    f"its binary needs the shared library {name}, which is missing. "
                    "Install it, add its folder to LD_LIBRARY_PATH, or export the FMU with its libraries."
                ) from error
            self._load(carried[0], tried | {name})
            self._load(path, tried | {name})

    def find(self, name: str) -> Any:
        """A function that returns an int and converts no arguments, or None.

        Compiled from sources, it has the model's name as a prefix.
        """
        if name not in self._functions:
            own = self._loaded[-1]
            self._functions[name] = getattr(own, name, None) or getattr(own, self._prefix + name, None)
        return self._functions[name]

    def close(self) -> None:
        self._functions.clear()
        while self._loaded:
            fmpy.freeLibrary(self._loaded.pop()._handle)
