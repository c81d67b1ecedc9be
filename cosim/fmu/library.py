"""Loading and unloading an FMU's shared library."""

import contextlib
import ctypes
import ctypes.util
import os
import re
import sys
from pathlib import Path
from typing import Any

import fmpy

from cosim.support.errors import InputError

_MISSING = re.compile(r"([^\s:/]+): cannot open shared object file|Library not loaded: \S*?([^\s/]+)\s")
_SEARCH_PATH = {"win32": "PATH", "darwin": "DYLD_LIBRARY_PATH"}.get(sys.platform, "LD_LIBRARY_PATH")
_BESIDE_IT_AND_ON_PATH = 8
"""Where Windows is to look for what a library needs. Python's own choice leaves out the PATH."""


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
                self._loaded.append(ctypes.CDLL(str(path), winmode=_BESIDE_IT_AND_ON_PATH))
        except OSError as error:
            if not (name := _missing_library(path, error, tried)):
                reason = str(error).replace(f"{self._folder}{os.sep}", "")
                raise InputError(f"cannot load its binary ({reason}). Export it for this machine.") from error
            files = (file for place in (path.parent, self._folder) for file in place.rglob("*"))
            carried = [file for file in files if os.path.normcase(file.name) == os.path.normcase(name)]
            if name in tried or not carried:
                raise InputError(
                    f"its binary needs the shared library {name}, which is missing. "
                    f"Install it, add its folder to {_SEARCH_PATH}, or export the FMU with its libraries."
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

    def allocator(self) -> tuple[Any, Any]:
        """The `calloc` and `free` of its own C runtime.

        Windows has several, each with its heap, and OpenModelica's FMUs free in theirs what they got from ours.
        """
        if sys.platform != "win32":
            return fmpy.calloc, fmpy.free
        names = [name.lower() for name in _named_libraries(Path(self._loaded[-1]._name))]
        is_old = "msvcrt.dll" in names and not any(name.startswith(("api-ms-win-crt-", "ucrtbase")) for name in names)
        runtime = ctypes.CDLL("msvcrt" if is_old else "ucrtbase")
        return runtime.calloc, runtime.free

    def close(self) -> None:
        self._functions.clear()
        while self._loaded:
            fmpy.freeLibrary(self._loaded.pop()._handle)


def _missing_library(path: Path, error: OSError, tried: set[str]) -> str | None:
    if sys.platform == "win32" and isinstance(error, FileNotFoundError):  # Windows does not say which
        others = (name for name in _named_libraries(path) if not name.lower().startswith(("api-ms-", "ext-ms-")))
        lacking = [name for name in others if not (path.parent / name).exists() and not ctypes.util.find_library(name)]
        return min(lacking, key=tried.__contains__, default=None)
    match = _MISSING.search(str(error))
    return match[1] or match[2] if match else None


def _named_libraries(path: Path) -> list[str]:
    """The DLLs that a DLL mentions. Those that it imports are among them."""
    content = path.read_bytes()
    texts = (content[max(end.start() - 100, 0) : end.end() - 1] for end in re.finditer(rb"\.(dll|DLL)\0", content))
    return [re.split(rb"[^\w.+-]", text)[-1].decode() for text in texts]
