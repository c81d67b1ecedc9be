"""The process in which cases run. It reads requests and writes replies, each a line of JSON."""

import contextlib
import faulthandler
import importlib
import json
import os
import queue
import shutil
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import h5py

from cosim.running.run import run
from cosim.support.errors import InputError, describe
from cosim.sweeping import needs
from cosim.sweeping.process import Message


def serve() -> None:
    # The pipes move aside, so that nothing that a case prints or reads can touch them.
    pipe, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    faulthandler.enable(all_threads=False)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=[pipe, requests, os.environ["TMPDIR"]], daemon=True).start()
    print("ready", file=replies, flush=True)
    while True:
        print(json.dumps(_answer(json.loads(requests.get()))), file=replies, flush=True)


def _listen(pipe: IO[bytes], requests: queue.SimpleQueue[bytes], scratch: str) -> None:
    """Pass on requests, and end this process with its parent, however that ended."""
    for line in pipe:
        requests.put(line)
    shutil.rmtree(scratch, ignore_errors=True)
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def _answer(request: Message) -> Message:
    with Path(request.get("printed", os.devnull)).open("wb") as printed:
        os.dup2(printed.fileno(), 1)
        os.dup2(printed.fileno(), 2)
    try:
        with _surroundings(request):
            return {"status": "completed", **(_run(request) if "log" in request else needs.survey(request))}
    except InputError as error:
        return {"status": "refused", "error": str(error)}
    except BaseException as error:
        traceback.print_exc()
        return {"status": "failed", "error": describe(error)}


def _run(request: Message) -> Message:
    log = run(request["scenario"], overrides=request["overrides"], output=request["log"], overwrite=True)
    if mirror := request.get("mirror"):  # the log should name the user's scenario and files, not their copies
        with h5py.File(log.path, "r+") as file:
            file.attrs.update(
                name=request["name"], scenario=file.attrs["scenario"].replace(json.dumps(mirror)[:-1], '"')
            )
    kpis = {name: [float(figure.value), figure.unit] for name, figure in log.kpis().items()}
    return {"kpis": kpis, **({"stopped": log.error} if log.status == "stopped" else {})}


@contextlib.contextmanager
def _surroundings(request: Message) -> Iterator[None]:
    """Each case imports the user's modules afresh, so that it cannot depend on the cases before it."""
    path, modules, environment = list(sys.path), set(sys.modules), dict(os.environ)
    sys.path[:0] = request.get("python_path", [])  # ahead of any old copy on this machine
    if libraries := request.get("modelica_path"):
        os.environ["MODELICAPATH"] = os.pathsep.join(libraries)
    importlib.invalidate_caches()
    try:
        with contextlib.chdir(request["folder"]):
            yield
    finally:
        for name in needs.users_modules({name: sys.modules[name] for name in set(sys.modules) - modules}):
            del sys.modules[name]
        sys.path[:] = path
        os.environ.clear()
        os.environ.update(environment)
