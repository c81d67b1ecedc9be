"""A worker process, as its parent sees it. Whatever happens to it becomes a reply.

Each has a pool of loky's to itself, since a crash or a kill breaks a whole pool. Unlike `multiprocessing`, loky does
not run the user's script again.
"""

import contextlib
import math
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from multiprocessing.process import BaseProcess
from pathlib import Path
from time import perf_counter
from typing import Any

from cosim.support import processes
from cosim.support.errors import RunError, describe
from cosim.sweeping import worker
from cosim.sweeping.worker import Message

POLL_SECONDS = 0.5
"""The longest single wait. On Windows, Ctrl-C does not end one."""
_CASES_A_PROCESS = 50
"""Some FMUs leak, and die after about 1,000 instances in one process."""
_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA", "RAYON")},
    "VECLIB_MAXIMUM_THREADS": "1",
    "PYTHONUNBUFFERED": "1",  # C's streams too, so that a crash loses nothing that was printed
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # or loky would replace a process that has grown, unknown to us
}
_starting = threading.Lock()


class Worker:
    """Answers one request at a time, in a process that is started when needed and replaced when worn or broken."""

    def __init__(self) -> None:
        self._child: _Child | None = None
        self._lock = threading.Lock()
        self._closed = False

    def start(self) -> "_Child":
        """Have a process on its way, without waiting for it."""
        with self._lock:
            if self._closed:
                raise RunError("The sweep was stopped.")
            if self._child and self._child.is_spent():
                self._child.end()
                self._child = None
            self._child = self._child or _Child()
            return self._child

    def ask(self, request: Message, timeout: float | None) -> Message:
        """The reply has a `status`: completed, refused (bad input), failed, crashed or timed out."""
        child = self.start()
        reply = child.ask(request, timeout)
        if reply["status"] not in ("completed", "refused"):
            with self._lock:
                child.end()  # what failed may have left native code in any state
                self._child = None
        return reply

    def close(self) -> None:
        """End the process at once. Another thread may be waiting in `ask`."""
        with self._lock:
            self._closed = True
            if self._child:
                self._child.end()


class _Child:
    def __init__(self) -> None:
        from loky import ProcessPoolExecutor

        self._served, self._ended = 0, False
        self._scratch = tempfile.mkdtemp(prefix="cosim-worker-")  # holds what a killed case could not clear away
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        with _starting, lifeline:
            arguments = lifeline, list(map(_anchored, sys.path)), os.environ.get("PYTHONSAFEPATH")
            with _free_to_start():
                environment = _ENVIRONMENT | {"TMPDIR": self._scratch}
                self._pool = ProcessPoolExecutor(1, initializer=worker.settle, initargs=arguments, env=environment)
                self._started: Future[None] = self._pool.submit(worker.warm_up)
        # Only this tells the exit status. It is empty if the process has died already.
        self._process: BaseProcess | None = next(iter(self._pool._processes.copy().values()), None)

    def is_spent(self) -> bool:
        return self._served >= _CASES_A_PROCESS or (self._served > 0 and self._status() is not None)

    def ask(self, request: Message, timeout: float | None) -> Message:
        try:
            self._result(self._started, math.inf)
            if timeout and not self._served:  # or pandas would count against a worker's first case alone
                self._result(self._pool.submit(worker.warm_up, "cosim.tables.disturbance"), math.inf)
        except Exception as error:
            reason = self._death() if self._status() is not None else f"failed ({describe(error)})"
            raise RunError(f"A worker process {reason} as it started. `cosim doctor` checks the setup.") from error
        self._served += 1
        start = perf_counter()
        reply: Message
        try:
            reply = self._result(self._pool.submit(worker.answer, request), start + (timeout or math.inf))
        except TimeoutError:
            reply = {"status": "timed out", "error": f"It was stopped at the time limit of {timeout:g} s."}
        except RuntimeError:  # each way in which a pool breaks or shuts down
            reply = {"status": "crashed", "error": f"Its process {self._death()}."}
        return reply | {"seconds": perf_counter() - start}

    def _result(self, future: Future[Any], deadline: float) -> Any:
        while (left := deadline - perf_counter()) > 0:
            is_dead = self._status() is not None  # loky misses that while a process that it forked lives on
            with contextlib.suppress(TimeoutError):
                return future.result(min(left, POLL_SECONDS))
            if is_dead:
                raise RuntimeError("The process has died.")
        raise TimeoutError

    def _status(self) -> int | None:
        return self._process.exitcode if self._process else 1

    def _death(self) -> str:
        if self._process:
            self._process.join(POLL_SECONDS)
        status = self._status() or 0
        if crash := processes.crash_name(status):
            return f"died: {crash}" + (", perhaps for want of memory" if status == -9 else "")
        return f"exited with status {status}"

    def end(self) -> None:
        if self._ended:
            return
        self._pool.shutdown(kill_workers=True)
        if self._process and self._process.pid:
            processes.end(self._process.pid)  # what it started and left behind
        self._ended = True
        self._lifeline.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


@contextlib.contextmanager
def _free_to_start() -> Iterator[None]:
    """Lift two traps of `multiprocessing`.

    A daemon, such as a Dask worker, may have no children, lest they outlive it; ours never do. And a new interpreter
    would take a `random.py` or `signal.py` in the working folder for Python's own.
    """
    this = multiprocessing.current_process()
    is_daemon, safe_path = this.daemon, os.environ.get("PYTHONSAFEPATH")
    this.daemon, os.environ["PYTHONSAFEPATH"] = False, "1"
    try:
        yield
    finally:
        this.daemon = is_daemon
        worker.put_safe_path_back(safe_path)


def _anchored(entry: str) -> str:
    """An entry of `sys.path`, safe from a change of folder. One that is no path belongs to an import hook."""
    return str(Path(entry).absolute() if Path(entry).exists() else entry)
