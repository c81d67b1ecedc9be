"""What every child process of ours needs, on each system."""

import contextlib
import os
import signal
import sys
from typing import NoReturn

_WINDOWS_CRASHES = {
    0xC0000005: "Access violation",
    0xC000001D: "Illegal instruction",
    0xC0000094: "Integer division by zero",
    0xC00000FD: "Stack overflow",
    0xC0000374: "Heap corruption",
    0xC0000409: "Aborted",
}


def detach() -> None:
    """Leave Ctrl-C to the parent, and let `end` find all that this process starts."""
    if sys.platform == "win32":
        import msvcrt

        signal.signal(signal.SIGINT, signal.SIG_IGN)
        msvcrt.SetErrorMode(msvcrt.SEM_FAILCRITICALERRORS | msvcrt.SEM_NOGPFAULTERRORBOX)  # no dialog after a crash
    elif os.getpgrp() != os.getpid():
        os.setsid()


def end(pid: int) -> None:
    """Kill a process that has called `detach`, with a compiler or an FMU's helper that it has started."""
    if sys.platform == "win32":
        import psutil

        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            for each in (*process.children(recursive=True), process):
                with contextlib.suppress(psutil.Error):
                    each.kill()
    else:
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def end_this_process() -> NoReturn:
    end(os.getpid())
    os._exit(1)


def crash_name(status: int) -> str | None:
    """The crash that an exit status stands for, if any."""
    if status < 0:
        name = next((known.name for known in signal.Signals if known == -status), f"signal {-status}")
        return f"{signal.strsignal(-status)} ({name})"
    return f"{_WINDOWS_CRASHES.get(status, 'Exception')} (0x{status:X})" if status >= 0xC0000000 else None
