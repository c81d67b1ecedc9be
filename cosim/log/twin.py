"""A file that is whole at every instant, though HDF5 updates its own files in place and in no safe order.

Writes go to a hidden draft, which then takes the file's name in one rename. The file that it displaces becomes the next
draft, and is brought up to date by copying only what changed. So a kill or a full disk can spoil nothing but the draft.
"""

import contextlib
import io
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import filelock

from cosim.support.errors import InputError
from cosim.support.files import sync


class TwinFile(io.RawIOBase):
    """Read and write it between `begin` and `publish`."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        self._draft_path, self._swap_path, self._lock_path = (
            self._path.with_name(f".{self._path.name}.{suffix}") for suffix in ("draft", "swap", "lock")
        )
        self._lock = filelock.FileLock(self._lock_path, blocking=False)
        self._draft: io.FileIO | None = None
        self._published: os.stat_result | None = None
        self._changes: list[tuple[int, int]] = []
        self._unwritten: list[tuple[int, bytes]] = []
        """After a failure. HDF5 may crash on an I/O error, so it is shown none."""
        self._failure: OSError | None = None
        self._position = self._size = 0

    def claim(self) -> None:
        if self._path.exists() and not self._path.is_file():
            raise InputError(f"{self._path} is not a regular file. Name the log like run.h5.")
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"{self._path} is being written by another run. End it, or choose another name.") from None
        self._discard_draft()

    def release(self) -> None:
        if self._lock.is_locked:
            self._discard_draft()
            with contextlib.suppress(OSError):
                self._lock_path.unlink()
            self._lock.release()

    def roll_back(self) -> None:
        """Forget all since the last `publish`."""
        self._discard_draft()
        self._failure, self._unwritten, self._size = None, [], self._path.stat().st_size

    def _discard_draft(self) -> None:
        if self._draft:
            self._draft.close()
        self._draft = None
        for path in (self._draft_path, self._swap_path):
            path.unlink(missing_ok=True)

    def begin(self) -> None:
        if self._draft:
            return
        if self._published and not (self._path.exists() and os.path.samestat(self._published, self._path.stat())):
            raise OSError(0, "it was moved or deleted")
        if self._published and not _is_free(self._draft_path):
            self._discard_draft()  # its reader keeps it as it is
            shutil.copyfile(self._path, self._draft_path)
            self._changes = []
        self._draft = io.FileIO(self._draft_path, "r+" if self._published else "w+")
        changes, self._changes = self._changes, []
        if changes:
            with self._path.open("rb", buffering=0) as published:
                for offset, length in changes:
                    published.seek(offset)
                    self._put(offset, published.read(length))

    def publish(self, *, last: bool = False) -> None:
        assert self._draft
        if self._failure:
            raise self._failure
        self._draft.truncate(self._size)
        self._draft.close()
        if last:
            sync(self._draft_path)
        if self._published and not last:
            with contextlib.suppress(OSError):  # without hard links, each draft is a whole copy
                os.link(self._path, self._swap_path)
        try:
            self._draft_path.replace(self._path)
        except PermissionError:  # Windows renames nothing over an open file
            if last or not self._published:
                raise
            self._swap_path.unlink(missing_ok=True)
            self._draft = io.FileIO(self._draft_path, "r+")
            return
        self._draft, self._published = None, self._path.stat()
        if last:
            sync(self._path.parent)
        with contextlib.suppress(FileNotFoundError):
            self._swap_path.replace(self._draft_path)

    def _put(self, offset: int, data: bytes) -> None:
        try:
            if self._draft and not self._failure:
                self._draft.seek(offset)
                rest = memoryview(data)
                while rest:
                    rest = rest[self._draft.write(rest) :]
                return
        except OSError as error:
            self._failure = error
        self._unwritten.append((offset, data))

    def write(self, buffer: Any) -> int:
        data = bytes(buffer)
        self._put(self._position, data)
        self._changes.append((self._position, len(data)))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, length = self._position, len(buffer)
        data = bytearray(length)
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            file = self._draft if self._draft and not self._draft.closed else stack.enter_context(io.FileIO(self._path))
            file.seek(start)
            file.readinto(data)
        for offset, written in self._unwritten:
            low, high = max(offset, start), min(offset + len(written), start + length)
            if low < high:
                data[low - start : high - start] = written[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = data
        self._position += length
        return length

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size


def _is_free(path: Path) -> bool:
    """Whether it is there, and no reader has it open. HDF5 holds a shared lock on what it reads."""
    try:
        with path.open("r+b") as file:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:  # a file system without locks
        pass
    return True
