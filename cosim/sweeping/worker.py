"""What runs in a worker process. Its imports are late, so that it watches its parent from the first moment."""

import contextlib
import faulthandler
import importlib
import io
import json
import os
import shutil
import sys
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cosim.support import processes
from cosim.support.errors import InputError, RunError, describe

Message = dict[str, Any]


def settle(lifeline: Any, path: list[str], safe_path: str | None) -> None:
    """`lifeline` is a pipe whose other end the parent holds, and never writes to."""
    processes.detach()
    threading.Thread(target=_end_with_parent, args=[lifeline, os.environ["TMPDIR"]], daemon=True).start()
    sys.path[:] = path
    put_safe_path_back(safe_path)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    _print_to(os.devnull)
    # On Windows the old streams are bound to the console, or missing.
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(io.FileIO(number, "w", closefd=False), "utf-8", "backslashreplace", write_through=True)
        for number in (1, 2)
    )
    faulthandler.enable(all_threads=False)


def put_safe_path_back(value: str | None) -> None:
    if value is None:
        os.environ.pop("PYTHONSAFEPATH", None)
    else:
        os.environ["PYTHONSAFEPATH"] = value


def _end_with_parent(lifeline: Any, scratch: str) -> None:
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    shutil.rmtree(scratch, ignore_errors=True)
    processes.end_this_process()


def warm_up(*more: str) -> None:
    """Import what a case needs, outside its time limit."""
    for module in ("cosim.running.run", "cosim.sweeping.needs", *more):
        importlib.import_module(module)


def answer(request: Message) -> Message:
    from cosim.sweeping.needs import survey

    try:
        _print_to(request.get("printed", os.devnull))
        with _surroundings(request):
            return {"status": "completed", **(_run(request) if "log" in request else survey(request))}
    except InputError as error:
        return {"status": "refused", "error": str(error)}
    except BaseException as error:
        traceback.print_exc()
        return {"status": "failed", "error": describe(error)}
    finally:
        _print_to(os.devnull)  # the parent moves the file next, which Windows refuses while it is open


def _print_to(path: str) -> None:
    with Path(path).open("wb") as printed:
        os.dup2(printed.fileno(), 1)
        os.dup2(printed.fileno(), 2)


def _run(request: Message) -> Message:
    import h5py

    from cosim.running.run import run

    log = run(request["scenario"], overrides=request["overrides"], output=request["log"], overwrite=True)
    if log.path != Path(request["log"]):
        raise RunError(f"Another program has {request['log']} open. Close it, and run the sweep again.")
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
    from cosim.sweeping.needs import users_modules

    path, modules, environment = list(sys.path), set(sys.modules), dict(os.environ)
    sys.path[:0] = request.get("python_path", [])  # ahead of any old copy on this machine
    if libraries := request.get("modelica_path"):
        os.environ["MODELICAPATH"] = os.pathsep.join(libraries)
    importlib.invalidate_caches()
    try:
        with contextlib.chdir(request["folder"]):
            yield
    finally:
        for name in users_modules({name: sys.modules[name] for name in set(sys.modules) - modules}):
            del sys.modules[name]
        sys.path[:] = path
        os.environ.clear()
        os.environ.update(environment)
