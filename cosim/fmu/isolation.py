"""An FMU in a child process, so that its crash or hang becomes an error.

The two talk in lines of JSON over the child's standard streams. The parent sends `[method, arguments]`. The child
answers with any number of `["event", [kind, message]]`, and then `["result", value]` or `[kind of error, message]`.
"""

import base64
import contextlib
import dataclasses
import json
import math
import os
import queue
import shutil
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from time import monotonic
from typing import IO, Any

import numpy as np

from cosim.fmu import printing
from cosim.fmu.description import parse
from cosim.fmu.instance import Report
from cosim.fmu.openmodelica import simulation_of
from cosim.fmu.simulation import Changes, Plan
from cosim.support import processes
from cosim.support.arrays import Array
from cosim.support.errors import InputError, RunError, describe

_CHILD = "import sys; sys.path[:] = sys.argv[2:]; from cosim.fmu.isolation import serve; serve(sys.argv[1])"
_PYTHON_START_SECONDS = 300.0
_CLOSE_SECONDS = 5.0
_MOST_PRINTED = 4000
"""Bytes, in one call."""


class IsolatedSimulation:
    def __init__(self, plan: Plan, report: Report, timeout: float | None) -> None:
        """`timeout` is the wall time that each call may take."""
        self._report, self._timeout = report, timeout or math.inf
        self._printed = Path(plan.folder).with_name("printed").open("a+b", buffering=0)
        self._process = subprocess.Popen(
            [sys.executable, "-u", "-c", _CHILD, plan.folder, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._printed,
            start_new_session=True,  # Ctrl-C is for the parent alone, and one signal can end all that the FMU starts
            env={**os.environ, "OPENBLAS_NUM_THREADS": os.environ.get("OPENBLAS_NUM_THREADS", "1")},
        )
        self._deadline, self._is_late, self._closed = math.inf, False, threading.Event()
        self._watchdog = threading.Thread(target=self._watch, daemon=True)
        self._watchdog.start()
        try:
            self._call("ready", timeout=_PYTHON_START_SECONDS)
            self._call("start", dataclasses.asdict(plan))
        except BaseException:
            self.close()
            raise

    def _watch(self) -> None:
        while not self._closed.wait(min(self._timeout / 10, 0.25)):
            if monotonic() > self._deadline:
                self._is_late = True
                self._kill()

    def _kill(self) -> None:
        if self._process.returncode is None:
            processes.end(self._process.pid)

    def _call(self, method: str, *arguments: Any, timeout: float | None = None) -> Any:
        assert self._process.stdin and self._process.stdout
        timeout = timeout or self._timeout
        self._deadline = monotonic() + timeout
        try:
            with contextlib.suppress(OSError):  # a dead child is found out below
                _send(self._process.stdin, method, arguments)
            while (line := self._process.stdout.readline()).endswith(b"\n"):
                kind, content = _decode(line)
                if kind != "event":
                    break
                self._report(*content)
            else:
                cause, printed = self._cause_of_death(timeout), self._take_printed()
                raise RunError(cause + (f" It last printed: {printed[-300:]}" if printed else ""))
        except BaseException:
            self._kill()  # an answer that is still to come would be taken for that of the next call
            raise
        finally:
            self._deadline = math.inf
        self._take_printed()
        if kind != "result":
            raise (InputError if kind == "input error" else RunError)(content)
        return content

    def _take_printed(self) -> str:
        """Pass what the FMU has printed, or the end of it, to the events."""
        if text := printing.take_from_file(self._printed.fileno(), _MOST_PRINTED).strip():
            self._report("fmu_message", f"printed: {text}")
        return text

    def _cause_of_death(self, timeout: float) -> str:
        self._kill()
        status = self._process.wait()
        if self._is_late:
            return f"it hung: there was no answer within the timeout of {timeout:g} s. If it is just slow, raise that."
        return f"it crashed: {processes.crash_name(status) or f'its process ended with the exit status {status}'}."

    def initialise(self, inputs: Changes) -> None:
        self._call("initialise", inputs)

    def respond(self, inputs: Changes, is_trial: bool) -> None:
        self._call("respond", inputs, is_trial)

    def start_anew(self) -> None:
        self._call("start_anew")

    def last_words(self) -> str:
        return str(self._call("last_words"))

    def write(self, numbers: Array, texts: Sequence[str] = ()) -> None:
        self._call("write", numbers, texts)

    def advance(self, start: float, step: float, leave_event: bool = False) -> float | None:
        ended: float | None = self._call("advance", start, step, leave_event)
        return ended

    def read(self) -> Array:
        return np.asarray(self._call("read"))

    def read_texts(self) -> list[str]:
        return list(self._call("read_texts"))

    def ended(self) -> float | None:
        ended: float | None = self._call("ended")
        return ended

    def save(self) -> tuple[bytes, list[Any]]:
        fmu, stepper = self._call("save")
        return fmu, stepper

    def restore(self, fmu: bytes, stepper: list[Any], changes: Changes) -> None:
        self._call("restore", fmu, stepper, changes)

    def close(self) -> None:
        if self._closed.is_set():
            return
        try:
            with contextlib.suppress(InputError, RunError):  # the results are in by now
                self._call("close", timeout=min(self._timeout, _CLOSE_SECONDS))
        finally:
            self._closed.set()
            self._watchdog.join()
            self._kill()
            with self._printed, contextlib.suppress(OSError), self._process:  # closes the pipes
                pass
            self._process.wait()


def serve(folder: str) -> None:
    """The child's whole life."""
    processes.detach()
    # The FMU may print and read as it likes: the streams to the parent are moved out of its way.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    printing.send_to_stderr_file()
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting, Path(folder)), daemon=True).start()

    def answer(kind: str, content: Any) -> None:
        with contextlib.suppress(OSError):  # the parent is gone, which the listener sees to
            _send(answers, kind, content)

    simulation = None
    while True:
        method, arguments = _decode(waiting.get())
        try:
            if method == "start":
                plan = Plan(**arguments[0])
                description = parse(Path(folder, "modelDescription.xml").read_bytes()).resized(plan.values)
                simulation = simulation_of(plan, description, lambda *event: answer("event", event))
            is_for_fmu = simulation and method != "start"
            answer("result", getattr(simulation, method)(*arguments) if is_for_fmu else None)
        except Exception as error:
            answer("input error" if isinstance(error, InputError) else "run error", describe(error))


def _listen(requests: IO[bytes], waiting: "queue.SimpleQueue[bytes]", folder: Path) -> None:
    """The pipe ends only if the parent dies. This thread then clears up, even while the FMU hangs."""
    for line in requests:
        if line.endswith(b"\n"):
            waiting.put(line)
    shutil.rmtree(folder.parent, ignore_errors=True)
    processes.end_this_process()


def _send(stream: IO[bytes], kind: str, content: Any) -> None:
    stream.write(json.dumps([kind, content], default=_encode).encode() + b"\n")
    stream.flush()


def _encode(value: Array | np.generic | bytes) -> Any:
    """An array or bytes, under a key that no variable can have."""
    if isinstance(value, np.generic):
        return value.item()
    is_bytes = isinstance(value, bytes)
    return {"": [is_bytes, base64.b64encode(value if isinstance(value, bytes) else value.tobytes()).decode()]}


def _decode(line: bytes) -> Any:
    def unwrapped(table: dict[str, Any]) -> Any:
        if "" not in table:
            return table
        is_bytes, content = table[""][0], base64.b64decode(table[""][1])
        return content if is_bytes else np.frombuffer(content)

    return json.loads(line, object_hook=unwrapped)
