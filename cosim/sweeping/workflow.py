"""`cosim sweep`: from a scenario and the values of its keys to a table and a report."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from cosim.config.settings import Overrides, read_overrides
from cosim.reporting.case_table import spread
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError
from cosim.support.files import StrPath
from cosim.sweeping import cluster
from cosim.sweeping.cases import expand, plain
from cosim.sweeping.inventory import MANIFEST
from cosim.sweeping.local import run_locally, usable_cores
from cosim.sweeping.plan import Job, Plan
from cosim.sweeping.process import Worker
from cosim.sweeping.results import Sweep, write_table
from cosim.sweeping.store import Store, claim
from cosim.sweeping.worker import Message

_SCOUTS = 8
"""So many cases from all over the sweep run first. If every one is refused as it sets up, so is the sweep."""


def sweep(
    scenario: StrPath | Mapping[str, Any],
    *,
    grid: Mapping[str, Iterable[Any] | str] | None = None,
    random: Mapping[str, str] | None = None,
    samples: int | None = None,
    cases: Iterable[Mapping[str, Any]] | None = None,
    seeds: int | str | Iterable[int] | None = None,
    sample_seed: int = 0,
    duration: Duration | None = None,
    overrides: Overrides = None,
    output: StrPath | None = None,
    overwrite: bool = False,
    keep_logs: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    include: Sequence[StrPath] = (),
    timeout: Duration | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run a scenario for each combination of `cases`, the `grid`, `samples` draws of `random`, and `seeds`.

    `grid` has values by dotted key, and `random` distributions such as "uniform(0.5, 2)". The cases run in `workers`
    processes, or on the Dask cluster at `scheduler`. Those that the folder `output` holds already are not run again.
    A case that fails raises nothing: look at `failed` of the result.
    """
    limit = None if timeout is None else float(seconds(timeout))
    if limit == 0 or (workers is not None and workers < 1) or sample_seed < 0:
        raise InputError("--timeout and --workers must be above 0, and --sample-seed not below it.")
    if workers and scheduler:
        raise InputError("--workers counts local processes, and a cluster has its own. Give it or --scheduler.")
    fixed = {**read_overrides(overrides), **({} if duration is None else {"duration": duration})}
    varied = expand(cases, grid or {}, random or {}, samples, seeds, sample_seed)
    plan = Plan(scenario, plain(fixed, "--set"), varied)
    folder = Path(output or plan.default_folder())
    with ExitStack() as stack:
        count = 1 if scheduler else min(workers or usable_cores(), len(varied))
        crew = [stack.enter_context(closing(Worker())) for _ in range(max(count, 1))]
        if overwrite or not (folder / MANIFEST).exists():  # all will have work, so they start while the first checks
            for worker in crew[: usable_cores()]:
                worker.start()
        plan.check(crew[0], limit, [include] if isinstance(include, str | Path) else include)
        stack.enter_context(claim(folder))
        store = Store(folder, plan, overwrite, keep_logs)
        todo = [job for job in plan.jobs if not store.is_done(job)]
        broken = [(job, job.family.survey["failure"]) for job in todo if "failure" in job.family.survey]
        sound = [job for job in todo if "failure" not in job.family.survey]
        scouts = spread(sound, _SCOUTS)
        logs = {job: store.scratch_log(job) for job in (*scouts, *sound)}
        if scheduler and logs:
            crew[0].close()
            client = stack.enter_context(cluster.connect(scheduler))
            outcomes = cluster.run_on_cluster(plan, logs, limit, keep_logs, client)
        else:
            outcomes = run_locally(plan, logs, limit, crew)
        reused = len(plan.jobs) - len(todo)
        try:
            with closing(outcomes):
                vetted = _unless_all_refused(outcomes, set() if reused else set(scouts), plan)
                _record(itertools.chain(vetted, broken), store, reused, len(plan.jobs), progress)
        except BaseException as error:
            if store.begun:
                store.report.unlink(missing_ok=True)  # it would be of an earlier table
                write_table([store.case(job) for job in plan.jobs], store.table)
                done = sum(map(store.is_done, plan.jobs))
                error.add_note(f"{folder} keeps {done} of {len(plan.jobs)} cases. The same sweep again runs the rest.")
            raise
        return _conclude(plan, store, reused)


def _unless_all_refused(
    outcomes: Iterable[tuple[Job, Message]], scouts: set[Job], plan: Plan
) -> Iterable[tuple[Job, Message]]:
    """Some keys, such as an FMU's parameters, are checked only when a case sets up."""
    held = []
    for job, reply in outcomes:
        held.append((job, reply))
        if scouts and reply["status"] == "refused":
            scouts.discard(job)
            if not scouts:
                raise InputError(plan.reworded(reply["error"]))
        else:
            scouts.clear()
            yield from held
            held.clear()


def _record(
    outcomes: Iterable[tuple[Job, Message]],
    store: Store,
    reused: int,
    total: int,
    progress: Callable[[int, int], None] | None,
) -> None:
    if progress:
        progress(reused, total)
    for done, (job, reply) in enumerate(outcomes, reused + 1):
        store.record(job, reply)
        if progress:
            progress(done, total)


def _conclude(plan: Plan, store: Store, reused: int) -> Sweep:
    from cosim.reporting.many import write_report

    cases = [store.case(job) for job in plan.jobs]
    write_table(cases, store.table)
    write_report(f"Sweep of {plan.name}", plan.description, cases, store.report, overwrite=True)
    return Sweep(cases, store.table, store.report, reused)
