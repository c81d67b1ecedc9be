"""Showing progress: a bar on a terminal or in a notebook, and elsewhere a line now and then."""

import contextlib
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from html import escape
from time import perf_counter

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

Update = Callable[[int, int], None]

_REFRESH_SECONDS = 0.1
_FIRST_LINE_SECONDS, _LONGEST_SILENCE_SECONDS = 10.0, 300.0


@contextmanager
def progress_bar(label: str, *, counted: str = "") -> Iterator[Update]:
    """Yields a `progress(done, total)` for a long call, which draws a bar on a terminal or in a notebook.

    Elsewhere it prints a line to standard error after 10 s, and then at longer intervals, up to 5 minutes.
    `counted` names what is counted, to show it like "3 of 16 cases" in place of a share.
    """
    console = Console(stderr=True)
    try:
        if console.is_jupyter:
            yield _in_notebook(label, counted)
        elif console.is_terminal and not console.is_dumb_terminal:
            with _on_terminal(console, label, counted) as update:
                yield update
        else:
            yield _in_lines(label, counted)
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", []), sep="\n", file=sys.stderr)
        raise


def _wording(label: str, counted: str) -> Callable[[int, int], str]:
    started = perf_counter()
    first: tuple[float, int] | None = None  # a resumed run does not start from 0

    def words(done: int, total: int) -> str:
        nonlocal first
        now = perf_counter()
        since, before = first = first or (now, done)
        count = f"{done} of {total} {counted}" if counted else f"{done / max(total, 1):.0%}"
        left = (now - since) * (total - done) / (done - before) if before < done < total else None
        ahead = "" if left is None else f", about {timedelta(seconds=round(min(left, 1e12)))} left"
        return f"{label}: {count} after {timedelta(seconds=round(now - started))}{ahead}"

    return words


def _in_lines(label: str, counted: str) -> Update:
    words, started = _wording(label, counted), perf_counter()
    due: float | None = None

    def update(done: int, total: int) -> None:
        nonlocal due
        if due is None:
            due = started + _FIRST_LINE_SECONDS
            words(done, total)
        if (now := perf_counter()) >= due:
            due = now + min(now - started, _LONGEST_SILENCE_SECONDS)
            with contextlib.suppress(OSError):  # a closed pipe must not end the run
                print(words(done, total), file=sys.stderr, flush=True)

    return update


def _in_notebook(label: str, counted: str) -> Update:
    """Plain HTML, which needs no widgets."""
    display = importlib.import_module("IPython.display").display
    words, due = _wording(label, counted), 0.0
    handle = display(
        {"text/plain": label, "text/html": f"<progress></progress> {escape(label)}"}, raw=True, display_id=True
    )

    def update(done: int, total: int) -> None:
        nonlocal due
        if counted or done >= total - 1 or perf_counter() >= due:
            text, due = words(done, total), perf_counter() + 2 * _REFRESH_SECONDS
            bar = f'<progress value="{done}" max="{total}"></progress> {escape(text)}'
            handle.update({"text/plain": text, "text/html": bar}, raw=True)

    return update


@contextmanager
def _on_terminal(console: Console, label: str, counted: str) -> Iterator[Update]:
    count = f"{{task.completed}} of {{task.total}} {counted}" if counted else "{task.percentage:>3.0f}%"
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(count, markup=False)
    bar = Progress(
        *columns,
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        speed_estimate_period=3600 if counted else 30,
    )
    task, due = bar.add_task(f"{label}: preparing (the first time, this compiles)", total=None), 0.0

    def update(done: int, total: int) -> None:
        nonlocal due
        if counted or perf_counter() >= due:
            bar.update(task, description=label, completed=done, total=total)
            due = perf_counter() + _REFRESH_SECONDS

    with bar:
        yield update
