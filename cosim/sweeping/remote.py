"""What runs inside a Dask worker: it lays out a case's files, and has a child process run it."""

import io
import json
import tempfile
import threading
import zipfile
from pathlib import Path

from cosim.support.errors import RunError
from cosim.sweeping.process import Worker

_lock = threading.Lock()
_idle: list[Worker] = []
_busy: dict[Worker, str] = {}
_stopped: set[str] = set()


def run_case(order: str, *archives: bytes) -> tuple[str, bytes, bytes]:
    """The reply, the log and what the case printed."""
    request = json.loads(order)
    with tempfile.TemporaryDirectory(prefix="cosim-case-") as scratch:
        mirror, log, printed = (Path(scratch, name).resolve() for name in ("mirror", "run.h5", "run.txt"))
        for packed in archives:
            with zipfile.ZipFile(io.BytesIO(packed)) as archive:
                archive.extractall(mirror)
        (mirror / request["folder"]).mkdir(parents=True, exist_ok=True)
        request |= {"folder": str(mirror / request["folder"]), "log": str(log), "printed": str(printed)}
        request |= {key: [str(mirror / path) for path in request[key]] for key in ("python_path", "modelica_path")}
        request["mirror"] = mirror.as_posix()
        worker = _take(request["sweep"])
        try:
            reply = worker.ask(request, request["timeout"])
        finally:
            _give_back(worker)
        if "error" in reply:
            reply["error"] = reply["error"].replace(str(mirror), "")
        if not request["keep_log"]:
            log.unlink(missing_ok=True)
        return json.dumps(reply), _content(log), _content(printed)


def stop(sweep: str) -> None:
    """Dask cannot interrupt a task, so the end of a sweep ends its processes."""
    with _lock:
        _stopped.add(sweep)
        workers = [*_idle, *(worker for worker, owner in _busy.items() if owner == sweep)]
        _idle.clear()
    for worker in workers:
        worker.close()


def _take(sweep: str) -> Worker:
    with _lock:
        if sweep in _stopped:
            raise RunError("The sweep was stopped.")
        worker = _idle.pop() if _idle else Worker()
        _busy[worker] = sweep
    return worker


def _give_back(worker: Worker) -> None:
    with _lock:
        if _busy.pop(worker) not in _stopped:
            _idle.append(worker)


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""
