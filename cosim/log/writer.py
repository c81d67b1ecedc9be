"""Writing a log as the run goes, in memory that does not grow with it.

A thread does all the writing. So rows reach the file during a long step too, and Ctrl-C never lands inside HDF5.
"""

import contextlib
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cosim.log.contents import Contents, Header, put_ending
from cosim.log.layout import Checkpoint, Event
from cosim.log.twin import TwinFile
from cosim.master.outputs import Texts
from cosim.support.arrays import Array
from cosim.support.errors import InputError, RunError

_FLUSH_SECONDS = 0.8
_BUFFER_VALUES = 200_000
_LEAST_BUFFER_ROWS = 1024
_SHORT_TURN = 2e-5


class LogWriter:
    def __init__(self, path: Path, header: Header, texts: Texts, events: deque[Event]) -> None:
        """It empties `events` into the file as they come."""
        self.path, self._header, self._texts, self._events = path, header, texts, events
        self.place = path
        """Where the saved rows are: at `path`, unless that name is taken."""
        self.rows = self.saved_rows = self._written_rows = 0
        width = sum(signal.port.size for signal in header.signals)
        self._capacity = min(max(_BUFFER_VALUES // (width + 1), _LEAST_BUFFER_ROWS), header.rows)
        self._times, self._ring = np.empty(self._capacity), np.empty((self._capacity, width))
        self._checkpoints: deque[tuple[str, Checkpoint]] = deque()
        self._ending: tuple[Mapping[str, Any], Mapping[str, float]] | None = None
        self._wake, self._turn = threading.Event(), threading.Condition()
        self._failure: BaseException | None = None
        self._interruption: BaseException | None = None
        self._is_open = self._needs_attention = False
        self._thread: threading.Thread | None = None

    def open(self, earlier: Callable[[Contents], int] | None = None) -> None:
        """Create the file. `earlier` puts in what an earlier run has logged, and returns its number of rows."""
        self._thread = threading.Thread(target=self._serve, args=(earlier,), name="cosim log", daemon=True)
        with self._turn:
            self._thread.start()
            self._turn.wait_for(lambda: self._is_open or self._failure)
        if isinstance(self._failure, OSError):
            raise InputError(f"{self.path}: cannot write the log ({self._failure.strerror}). Choose another place.")
        if self._failure:
            raise self._failure

    def append(self, time: float, values: Array) -> None:
        if self._needs_attention or self.rows - self._written_rows == self._capacity:
            self._wait()
        place = self.rows % self._capacity
        self._times[place] = time
        self._ring[place] = values
        self.rows += 1

    def checkpoint(self, name: str, checkpoint: Checkpoint) -> None:
        self._checkpoints.append((name, checkpoint))

    def interrupt(self, interruption: BaseException) -> None:
        """Take no further row. An interruption that is raised inside a C library's callback gets lost."""
        self._interruption, self._needs_attention = interruption, True

    def close(self, attributes: Mapping[str, Any], seconds: Mapping[str, float]) -> None:
        self._ending = attributes, seconds
        self._wake.set()
        if self._thread and self._thread.ident:  # it may have failed to start
            self._thread.join()

    def check(self) -> None:
        if self._failure:
            raise RunError(self._failure_text()) from self._failure

    def _failure_text(self) -> str:
        reason = self._failure.strerror if isinstance(self._failure, OSError) else repr(self._failure)
        return f"Cannot write the log {self.path}: {reason}. Mend that, and go on with --resume."

    def _wait(self) -> None:
        """For room in the ring, or for the end of a flush: two busy Python threads only slow each other."""
        if self._interruption:
            raise self._interruption
        with self._turn:
            while self.rows - self._written_rows == self._capacity and not self._failure:
                self._wake.set()
                self._turn.wait()
        self.check()

    def _serve(self, earlier: Callable[[Contents], int] | None) -> None:
        twin = None
        try:
            twin = TwinFile(self.path)
            twin.claim()
            self._write(twin, earlier)
        except BaseException as error:  # whatever it is, the loop must not wait for this thread for ever
            with self._turn:
                self._failure, self._needs_attention = error, True
                self._turn.notify_all()
            if twin and self._is_open:
                self._note_failure(twin)
        finally:
            if twin:
                twin.release()

    def _publish(self, twin: TwinFile, rows: int, last: bool = False) -> None:
        if twin.publish(last=last) and twin.place:
            self.saved_rows, self.place = rows, self.path if twin.place == twin.path else twin.place

    def _write(self, twin: TwinFile, earlier: Callable[[Contents], int] | None) -> None:
        twin.begin()
        # No chunk cache: it would grow by megabytes for each signal.
        with h5py.File(twin, "w", rdcc_nbytes=0) as file:
            contents = Contents(file, self._header, self._texts)
            self.rows = self._written_rows = earlier(contents) if earlier else 0
            while True:
                with self._undisturbed():
                    ending = self._ending
                    if ending or not self._is_open or self.rows > self.saved_rows or self._events:
                        twin.begin()
                        self._flush(contents)
                        if ending:
                            put_ending(file, *ending)
                            break
                        file.flush()
                        self._publish(twin, self._written_rows)
                        self._is_open = True
                self._wake.wait(_FLUSH_SECONDS)
                self._wake.clear()
        self._publish(twin, self._written_rows, last=True)

    @contextlib.contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Have the loop wait at its next row. Until then, each call into HDF5 must win the interpreter back."""
        with self._turn:
            self._needs_attention, interval = True, sys.getswitchinterval()
            shortens = interval > 2 * _SHORT_TURN  # or else the writer of another log has, and will undo that
            if shortens:
                sys.setswitchinterval(_SHORT_TURN)
            try:
                yield
            finally:
                if shortens:
                    sys.setswitchinterval(interval)
                self._needs_attention = False
                self._needs_attention |= self._interruption is not None
            self._turn.notify_all()

    def _flush(self, contents: Contents) -> None:
        while self._checkpoints:  # first, so that each has all the rows before it
            contents.put_checkpoint(*self._checkpoints.popleft())
        places = np.arange(self._written_rows, self.rows) % self._capacity
        if len(places):
            contents.add_rows(self._times[places], self._ring[places])
        self._written_rows += len(places)
        contents.add_events([self._events.popleft() for _ in range(len(self._events))])

    def _note_failure(self, twin: TwinFile) -> None:
        """The draft's room is free again, and is often enough to say how the run ended."""
        with contextlib.suppress(OSError):
            twin.roll_back()
            twin.begin()
            with h5py.File(twin, "r+") as file:
                put_ending(file, {"status": "failed", "error": self._failure_text()}, {})
            self._publish(twin, self.saved_rows, last=True)
