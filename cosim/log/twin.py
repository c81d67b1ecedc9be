"""A file that is whole at every instant, though HDF5 updates its own files in place and in no safe order.

Writes go to a hidden draft, which then takes the file's name in one rename. The file that it displaces becomes the next
draft, and is brought up to date by copying only what changed. So a kill or a full disk can spoil nothing but the draft.

The name can be taken: Windows renames nothing over a file that is open. A spare name then serves until it is free.
"""

import contextlib
import io
import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from cosim.log.open_files import gets_lease, is_free
from cosim.support.errors import InputError
from cosim.support.files import patiently, spare_name, sync

_COPY_BYTES = 1 << 20


class TwinFile(io.RawIOBase):
    """Read and write it between `begin` and `publish`."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.place: Path | None = None
        """Where the last that was published is."""
        self._lock_path, self._draft_path = self._hidden("lock"), self._hidden("draft")
        self._lock = filelock.FileLock(self._lock_path, blocking=False)
        self._draft: io.FileIO | None = None
        self._published: io.FileIO | None = None
        """Held open until the next draft is made of it, since someone may move or delete it."""
        self._displaced: Path | None = None
        self._has_leases = False
        self._ours: dict[Path, os.stat_result] = {}
        self._changes: list[tuple[int, int]] = []
        self._is_behind = False
        """The published file lacks more than `_changes`."""
        self._unwritten: list[tuple[int, bytes]] = []
        """After a failure. HDF5 may crash on an I/O error, so it is shown none."""
        self._failure: OSError | None = None
        self._position = self._size = 0

    def _hidden(self, suffix: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{suffix}")

    def claim(self) -> None:
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"{self.path} is not a regular file. Name the log like run.h5.")
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"{self.path} is being written by another run. End it, or choose another name.") from None
        self._discard_drafts()

    def release(self) -> None:
        if self._lock.is_locked:
            self._let_go()
            self._discard_drafts()
            self._discard_spares()
            _remove(self._lock_path)
            self._lock.release()
            if sys.platform == "win32":  # it deletes no file that is open, so neither one that another run has locked
                _remove(self._lock_path)

    def roll_back(self) -> None:
        """Forget all since the last `publish`."""
        self._discard_drafts()
        self._failure, self._unwritten, self._size = None, [], self._source().seek(0, os.SEEK_END)

    def _discard_drafts(self) -> None:
        if self._draft:
            self._draft.close()
        self._draft = self._displaced = None
        pattern = re.compile(re.escape(self._hidden("").name) + r"(draft\d*|swap)")
        with contextlib.suppress(OSError):
            for path in list(self.path.parent.iterdir()):
                if pattern.fullmatch(path.name) and path != self.place:
                    _remove(path)

    def _discard_spares(self) -> None:
        for path in list(self._ours):
            if path not in (self.path, self.place) and self._is_ours(path) and _remove(path):
                del self._ours[path]

    def _is_ours(self, path: Path) -> bool:
        """Whether it is as we left it. Not every file system keeps a file's number."""
        with contextlib.suppress(OSError, KeyError):
            was, now = self._ours[path], path.stat()
            return os.path.samestat(was, now) or (was.st_size, was.st_mtime_ns) == (now.st_size, now.st_mtime_ns)
        return False

    def _source(self) -> io.FileIO:
        if self.place is None:
            raise FileNotFoundError
        self._published = self._published or patiently(io.FileIO, self.place)
        return self._published

    def _let_go(self) -> None:
        if self._published:
            self._published.close()
        self._published = None

    def _free_draft_name(self, but: Path | None = None) -> Path:
        names = (self._hidden(f"draft{number or ''}") for number in itertools.count())
        return next(path for path in names if path != but and (_remove(path) or not os.path.lexists(path)))

    def begin(self) -> None:
        if self._draft:
            return
        changes, self._changes = self._changes, []
        if self._displaced and is_free(self._displaced, by_lease=self._has_leases):
            self._draft_path, self._draft = self._displaced, patiently(io.FileIO, self._displaced, "r+")
            for offset, length in changes:
                self._source().seek(offset)
                self._put(offset, self._source().read(length))
            return
        if self._displaced:
            _remove(self._displaced)  # its reader keeps it as it is
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._draft_path = self._free_draft_name()
        self._draft = io.FileIO(self._draft_path, "w+")
        self._has_leases = self._has_leases or gets_lease(self._draft)
        if self.place:
            self._source().seek(0)
            while block := self._source().read(_COPY_BYTES):
                self._put(self._draft.tell(), block)
                if self._failure:
                    self._unwritten = []
                    self._draft.close()  # what HDF5 still reads comes from the published file
                    raise self._failure

    def publish(self, *, last: bool = False) -> bool:
        """Only a failure to write raises. If no name can be had, the draft stays as it is, and this returns False."""
        assert self._draft
        if self._failure:
            raise self._failure
        self._draft.truncate(self._size)
        self._draft.close()
        if last:
            sync(self._draft_path)
        self._let_go()
        self._displaced = None if last else self._keep_for_next_draft()
        place = self._rename(last) or (self._last_resort() if last else None)
        if place is None:
            if self._displaced:
                _remove(self._displaced)
            self._draft, self._displaced = patiently(io.FileIO, self._draft_path, "r+"), None
            self._changes = []
            self._is_behind = True
            return False
        self._draft, self.place = None, place
        with contextlib.suppress(OSError):
            self._ours[place] = os.fstat(self._source().fileno())
            if last:
                sync(place.parent)
        self._discard_spares()
        return True

    def _keep_for_next_draft(self) -> Path | None:
        """A second name for the published file. Without one, the next draft is a whole copy."""
        is_behind, self._is_behind = self._is_behind, False
        if self.place and self._is_ours(self.place) and not is_behind:
            with contextlib.suppress(OSError):
                self.place.rename(self.place)  # fails on Windows if it is open, where a second name would stick
                os.link(self.place, name := self._free_draft_name(but=self._draft_path))
                return name
        return None

    def _rename(self, last: bool) -> Path | None:
        for place in self._names():
            with contextlib.suppress(OSError):
                if last and place == self.path:
                    return patiently(self._draft_path.replace, place)
                return self._draft_path.replace(place)
        return None

    def _names(self) -> Iterator[Path]:
        """Those to try. A file that someone else has put there during the run is not replaced."""
        if self.path not in self._ours or self._is_ours(self.path) or not os.path.lexists(self.path):
            yield self.path
        yield from (path for path in self._ours if path != self.path and self._is_ours(path))
        yield spare_name(self.path)

    def _last_resort(self) -> Path:
        spare = spare_name(self.path)
        try:
            shutil.copyfile(self._draft_path, spare)
            sync(spare)
        except OSError:
            _remove(spare)
            return self._draft_path
        return spare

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
        with contextlib.suppress(OSError):
            file = self._draft if self._draft and not self._draft.closed else self._source()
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


def _remove(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
