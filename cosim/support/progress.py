"""A progress bar on the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn

_REFRESH_SECONDS = 0.1


@contextmanager
def progress_bar(label: str, *, counted: str = "") -> Iterator[Callable[[int, int], None]]:
    """Yields a `progress(done, total)` for a long call. Where there is no terminal it draws nothing.

    `counted` names what is counted, to show it like "3 of 16 cases" in place of a share.
    """
    console = Console(stderr=True)
    count = f"{{task.completed}} of {{task.total}} {counted}" if counted else "{task.percentage:>3.0f}%"
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(count, markup=False)
    bar = Progress(
        *columns,
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
        speed_estimate_period=3600 if counted else 30,
    )
    task, due = bar.add_task(f"{label}: preparing (the first time, this compiles)", total=None), 0.0

    def update(done: int, total: int) -> None:
        nonlocal due
        if counted or perf_counter() >= due:
            bar.update(task, description=label, completed=done, total=total)
            due = perf_counter() + _REFRESH_SECONDS

    try:
        with bar:
            yield update
    except KeyboardInterrupt as interrupt:
        console.print("\n".join(["Interrupted.", *getattr(interrupt, "__notes__", [])]), markup=False, soft_wrap=True)
        raise
