"""Catching what an FMU's C code prints, without touching Python's own streams.

The C library's `stdout` and `stderr` are pointed at memory for the length of a call. Only glibc and macOS allow that.
A process that holds nothing but an FMU prints into a file instead, which works on any system.
"""

import ctypes
import functools
import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_size_t, c_void_p

_MOST_BYTES = 1 << 20
_prints_into_file = False


class _Memory:
    def __init__(self, streams: tuple[str, str]) -> None:
        self._c, self._text, self._size = ctypes.CDLL(None), c_void_p(), c_size_t()
        self._c.open_memstream.restype = c_void_p
        self._file = c_void_p(self._c.open_memstream(byref(self._text), byref(self._size)))
        self._streams = [c_void_p.in_dll(self._c, name) for name in streams]
        self._usual = [stream.value for stream in self._streams]

    def divert(self) -> None:
        for stream in self._streams:
            stream.value = self._file.value

    def take(self) -> str:
        """End the diversion, and give what was printed."""
        for stream, usual in zip(self._streams, self._usual, strict=True):
            stream.value = usual
        self._c.fflush(self._file)
        if not self._size:
            return ""
        text = ctypes.string_at(self._text, self._size.value)
        self._c.rewind(self._file)
        return text.decode(errors="replace")


@functools.cache
def _memory() -> _Memory | None:
    """One for the process, and never closed: an FMU in another thread may be printing into it."""
    if sys.platform == "darwin":
        return _Memory(("__stdoutp", "__stderrp"))
    return _Memory(("stdout", "stderr")) if platform.libc_ver()[0] == "glibc" else None


def can_be_caught() -> bool:
    return _memory() is not None


def send_to_stderr_file() -> None:
    """For a process whose standard error is a file that it may also read."""
    global _prints_into_file
    os.dup2(2, 1)
    _prints_into_file = True


def take_from_file(descriptor: int, most_bytes: int = _MOST_BYTES) -> str:
    """Empty the file, and give the end of what it held."""
    if not (size := os.lseek(descriptor, 0, os.SEEK_END)):
        return ""
    os.lseek(descriptor, max(size - most_bytes, 0), os.SEEK_SET)
    text = os.read(descriptor, most_bytes)
    os.ftruncate(descriptor, 0)
    os.lseek(descriptor, 0, os.SEEK_SET)  # on Windows a child writes where we stand, not at the end
    return text.decode(errors="replace").replace("\r\n", "\n")


@contextmanager
def caught(receive: Callable[[str], None]) -> Iterator[None]:
    if not _prints_into_file and (memory := _memory()):
        memory.divert()
    try:
        yield
    finally:
        if text := take_caught():
            receive(text)


def take_caught() -> str:
    if _prints_into_file:
        return take_from_file(2)
    return memory.take() if (memory := _memory()) else ""
