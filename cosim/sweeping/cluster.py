"""Running cases on a Dask cluster that shares no disk with this machine."""

import contextlib
import json
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cosim.support.errors import InputError, RunError, describe
from cosim.support.shell import install_hint
from cosim.sweeping.cases import is_free
from cosim.sweeping.inventory import mirrored, pack
from cosim.sweeping.local import Outcomes
from cosim.sweeping.plan import Job, Plan
from cosim.sweeping.worker import Message

_CONNECT_SECONDS = 10
_OPEN_CASES = 2000
"""Beyond this many, cases wait here, so that neither they nor their logs fill the cluster's memory."""


def _entry() -> Callable[..., Any]:
    """A function that Dask sends by value, so that the scheduler needs no cosim, and a worker can say it has none."""

    def call(wanted: str, function: str | None, *arguments: str | bytes) -> Any:
        import importlib.metadata
        import sys

        try:
            found = importlib.metadata.version("fmu-cosim")
            remote = importlib.import_module("cosim.sweeping.remote") if found == wanted else None
        except ImportError as error:
            return f"cannot import cosim in {sys.executable} ({error})"
        if remote is None:
            return f"has cosim {found} in {sys.executable}"
        return getattr(remote, function)(*arguments) if function else None

    return call


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client, once all the workers that are there have this release of cosim."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(f"--scheduler needs Dask. Install it with: {install_hint('dask')}") from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers ({error}). Give an address like tcp://host:8786."
        ) from error
    with client:
        answers = client.run(_entry(), version("fmu-cosim"), None, on_error="ignore")
        for worker, complaint in answers.items():
            _require_cosim(f"The Dask worker {worker}", complaint)
        if not answers:
            warnings.warn(f"The cluster at {address} has no workers yet. The sweep waits for them.", stacklevel=1)
        yield client


def _require_cosim(worker: str, answer: object) -> None:
    if isinstance(answer, str):
        mend = f'Install release {version("fmu-cosim")} there, from a clone: python -m pip install ".[dask]"'
        raise InputError(f"{worker} {answer}. {mend}")


def run_on_cluster(plan: Plan, logs: Mapping[Job, Path], timeout: float | None, keep: bool, client: Any) -> Outcomes:
    """As `run_locally`. Dask runs a case again elsewhere if its worker is lost."""
    from distributed import as_completed

    sweep, release, call = uuid.uuid4().hex, version("fmu-cosim"), _entry()
    families = {job.family: {*job.family.files, *job.family.guessed} for job in logs}
    shared = set.intersection(*families.values())
    archives: dict[frozenset[Path], Any] = {}
    jobs: dict[str, Job] = {}
    running, waiting = as_completed(loop=client.loop), enumerate(logs)

    def archive(files: set[Path]) -> Any:
        # A task rather than scattered data, which would be lost with the worker that held it.
        if (key := frozenset(files)) not in archives:
            with warnings.catch_warnings(action="ignore"):  # that it is large
                archives[key] = client.submit(bytes, pack(files), key=f"cosim-files-{sweep}-{len(archives)}")
        return archives[key]

    def submit_more() -> None:
        for position, job in waiting:
            order = json.dumps(_order(plan, job) | {"sweep": sweep, "timeout": timeout, "keep_log": keep})
            arguments = release, "run_case", order, common, own[job.family]
            future = client.submit(call, *arguments, key=f"cosim-case-{sweep}-{position}", priority=-position)
            jobs[future.key] = job
            running.add(future)
            if len(jobs) >= _OPEN_CASES:
                break

    common, own = archive(shared), {family: archive(files - shared) for family, files in families.items()}
    try:
        submit_more()
        for future in running:
            job = jobs.pop(future.key)
            yield job, _collect(future, logs[job])
            future.release()
            submit_more()
    finally:
        if client.status == "running":
            with contextlib.suppress(Exception):  # the cluster may be what failed
                client.run(call, release, "stop", sweep, on_error="ignore", callback_timeout=_CONNECT_SECONDS)


def _order(plan: Plan, job: Job) -> Message:
    survey = job.family.survey
    return {
        "name": plan.name,
        "scenario": survey["portable"],
        "overrides": {key: value for key, value in job.values.items() if is_free(key, value)},
        "folder": str(mirrored(plan.folder)),
        **{key: [str(mirrored(path)) for path in survey[key]] for key in ("python_path", "modelica_path")},
    }


def _collect(future: Any, log: Path) -> Message:
    from distributed import KilledWorker

    try:
        answer = future.result()
    except KilledWorker:
        return {"status": "crashed", "error": "Each Dask worker that took it died."}
    except Exception as error:
        if future.status == "error":
            return {"status": "failed", "error": f"On the Dask worker: {describe(error)}"}
        raise RunError("The Dask scheduler was lost, or cancelled the sweep.") from error
    _require_cosim("A Dask worker that joined late", answer)
    reply, *contents = answer
    for path, content in zip((log, log.with_suffix(".txt")), contents, strict=True):
        if content:
            path.write_bytes(content)
    return dict(json.loads(reply))
