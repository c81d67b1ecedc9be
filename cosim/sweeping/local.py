"""Running cases in processes on this machine."""

import contextlib
import os
import queue
from collections.abc import Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from cosim.sweeping.plan import Job, Plan
from cosim.sweeping.process import POLL_SECONDS, Worker
from cosim.sweeping.worker import Message

Outcomes = Generator[tuple[Job, Message], None, None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(plan: Plan, logs: Mapping[Job, Path], timeout: float | None, workers: list[Worker]) -> Outcomes:
    """Each job with its reply, as it ends. Its log is then in place, and what it printed is in a .txt beside that."""
    free: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        free.put(worker)

    def run(job: Job) -> tuple[Job, Message]:
        files = {"log": str(logs[job]), "printed": str(logs[job].with_suffix(".txt"))}
        worker = free.get()
        try:
            return job, worker.ask(plan.request(job.values) | files, timeout)
        finally:
            free.put(worker)

    threads = ThreadPoolExecutor(len(workers))
    ended: queue.SimpleQueue[Future[tuple[Job, Message]]] = queue.SimpleQueue()

    def next_to_end() -> tuple[Job, Message]:
        while True:
            with contextlib.suppress(queue.Empty):
                return ended.get(timeout=POLL_SECONDS).result()

    try:
        for job in logs:
            threads.submit(run, job).add_done_callback(ended.put)
        for _ in logs:
            job, reply = next_to_end()
            plan.require_unchanged(job)
            yield job, reply
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()
        threads.shutdown()
