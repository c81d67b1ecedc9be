"""Finding out whether a reader has a file open."""

import contextlib
import os
import signal
import sys
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl


def is_free(path: Path, *, by_lease: bool) -> bool:
    """Whether it is there, under no other name, and open in no reader. `by_lease` needs a file system with leases."""
    try:
        with path.open("r+b") as file:
            is_unread = gets_lease(file) if by_lease else not _is_locked(file)
            return is_unread and os.fstat(file.fileno()).st_nlink <= 1
    except OSError:
        return False


def gets_lease(file: IO[bytes]) -> bool:
    """Linux grants one only on a file that nobody else has open, with or without a lock."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # an open meanwhile would send SIGIO, which kills
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
            return True
    return False


def _is_locked(file: IO[bytes]) -> bool:
    """HDF5 takes a shared lock on what it reads, a moment after it has opened it."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # a file system without locks
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
    return False
