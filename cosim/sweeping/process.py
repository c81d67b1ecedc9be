"""A worker process, as its parent sees it. Whatever happens to it becomes a reply."""

import contextlib
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from time import perf_counter
from typing import IO, Any

from cosim.support.errors import RunError

Message = dict[str, Any]

_CASES_A_PROCESS = 50
"""Some FMUs leak, and die after about 1,000 instances in one process."""
_THREAD_CAPS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA", "RAYON")
_START = "import sys; sys.path[:] = sys.argv[1:]; from cosim.sweeping.worker import serve; serve()"


class Worker:
    """Answers one request at a time, in a process that is started when needed and replaced when worn or broken."""

    def __init__(self) -> None:
        self._child: _Child | None = None
        self._lock = threading.Lock()
        self._closed = False

    def ask(self, request: Message, timeout: float | None) -> Message:
        """The reply has a `status`: completed, refused (bad input), failed, crashed or timed out."""
        with self._lock:
            if self._closed:
                raise RunError("The sweep was stopped.")
            if self._child and (self._child.served >= _CASES_A_PROCESS or self._child.process.poll() is not None):
                self._child.end()
                self._child = None
            child = self._child = self._child or _Child()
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
    """A fresh interpreter rather than `multiprocessing`, which would run the user's script again."""

    def __init__(self) -> None:
        self.served = 0
        self._ended = False
        self._scratch = tempfile.mkdtemp(prefix="cosim-worker-")  # holds what a killed case could not clear away
        environment = {f"{library}_NUM_THREADS": "1" for library in _THREAD_CAPS}
        environment |= {"VECLIB_MAXIMUM_THREADS": "1", "TMPDIR": self._scratch}
        with Path(self._scratch, "start.txt").open("wb") as errors:
            self.process = subprocess.Popen(
                [sys.executable, "-u", "-c", _START, *map(_anchored, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=os.environ | environment,
                start_new_session=True,  # so that a compiler or an FMU's helper can be ended with it
            )
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=[self.process.stdout], daemon=True).start()

    def _listen(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                self._replies.put(line)
        self._replies.put(b"")

    def ask(self, request: Message, timeout: float | None) -> Message:
        if not self.served:
            self._await_start()
        self.served += 1
        start = perf_counter()
        assert self.process.stdin
        with contextlib.suppress(OSError, ValueError):  # its death is found below
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            self.process.stdin.flush()
        line = self._next_line(start + timeout if timeout else float("inf"))
        reply: Message
        if line is None:
            reply = {"status": "timed out", "error": f"It was stopped at the time limit of {timeout:g} s."}
        elif line.endswith(b"\n"):
            reply = json.loads(line)
        else:
            reply = {"status": "crashed", "error": f"Its process {_death(self.process.wait())}."}
        return reply | {"seconds": perf_counter() - start}

    def _await_start(self) -> None:
        while (line := self._next_line(float("inf"))) and not line.endswith(b"ready\n"):
            pass  # printed while Python started
        if not line:
            errors = Path(self._scratch, "start.txt")
            printed = errors.read_text(errors="replace")[-2000:] if errors.exists() else ""
            raise RunError(f"A worker process {_death(self.process.wait())} as it started.\n{printed}".strip())

    def _next_line(self, deadline: float) -> bytes | None:
        """Empty after the process has died, and None after the deadline."""
        while (left := deadline - perf_counter()) > 0:
            dead = self.process.poll() is not None  # a process that it forked may hold the pipe open
            try:
                return self._replies.get(timeout=min(left, 0.5))
            except queue.Empty:
                if dead:
                    return b""
        return None

    def end(self) -> None:
        if self._ended:
            return
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                self.process.kill()
            else:
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        self._ended = True
        assert self.process.stdin
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


def _anchored(entry: str) -> str:
    """An entry of `sys.path`, safe from a change of folder. One that is no path belongs to an import hook."""
    return str(Path(entry).absolute() if Path(entry).exists() else entry)


def _death(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    hint = ", perhaps for want of memory" if code == -9 else ""
    return f"died of signal {-code} ({signal.strsignal(-code)}){hint}"
