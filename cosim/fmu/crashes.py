"""Naming the FMU that crashes this process, which would otherwise die without a word."""

import contextlib
import ctypes
import functools
import os
import signal
import sys
from collections.abc import Iterator

from cosim.fmu import printing

_SIGNALS = (
    () if sys.platform == "win32" else (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)
)
"""On Windows, ctypes turns a crash into an exception."""
_LAST_SECONDS = 5
_watched: dict[int, str] = {}


@contextlib.contextmanager
def watched(owner: object, label: str) -> Iterator[None]:
    """A crash below a method of `owner` is told under `label`. Another library's handler stays as it is."""
    _watched[id(owner)] = label
    for number in _SIGNALS:
        if _handler_of(number) is None:
            _set_handler(number, _HANDLER)
    try:
        yield
    finally:
        del _watched[id(owner)]
        for number in () if _watched else _SIGNALS:
            if _handler_of(number) == ctypes.cast(_HANDLER, ctypes.c_void_p).value:
                _set_handler(number, None)


@functools.cache
def _c() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _handler_of(number: int) -> int | None:
    """Python's `signal` knows only those that were set through it."""
    action = (ctypes.c_void_p * 32)()
    _c().sigaction(number, None, action)
    handler: int | None = action[0]
    return handler


def _set_handler(number: int, handler: object) -> None:
    _c().signal(number, handler)


def _tell(number: int) -> None:
    """Python runs here at once, on the stack of the call that crashed. When it returns, the signal ends the process."""
    _set_handler(number, None)
    signal.alarm(_LAST_SECONDS)  # in case the crash has left a lock taken
    frame = sys._getframe().f_back
    while frame and id(frame.f_locals.get("self")) not in _watched:
        frame = frame.f_back
    if frame:
        printed = " ".join(printing.take_caught().split())[-300:]
        message = (
            f"Error: {_watched[id(frame.f_locals['self'])]} crashed: {signal.strsignal(number)}."
            f"{f' It last printed: {printed}' if printed else ''}\n"
            "Set isolate = true (--isolate) to run it in a child process, where a crash closes the log in good order.\n"
        )
        os.write(2, message.encode(errors="replace"))
    signal.raise_signal(number)


_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)(_tell)
