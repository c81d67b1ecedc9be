"""Running a session to its end into a log, however it ends."""

import contextlib
import functools
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from types import FrameType

from cosim.log.layout import Checkpoint
from cosim.log.writer import LogWriter
from cosim.running.log_header import header_of
from cosim.running.real_time import Pacer
from cosim.running.resume import History
from cosim.running.set_up import Session
from cosim.support.errors import describe

Progress = Callable[[int, int], None]

CHECKPOINT_SECONDS = 1.0
_CHECKPOINT_SHARE = 0.02
"""The most of a run's time that goes into saving states."""
_STRETCHES = 4
"""Beside the latest checkpoint, the first of each of these parts of the run is kept, for branches."""


class _Terminated(KeyboardInterrupt):
    pass


def record(session: Session, path: Path, progress: Progress | None, history: History | None = None) -> Path:
    """Return where the log is: at `path`, unless that name stayed taken."""
    master, steps, speed = session.master, session.scenario.steps, session.scenario.realtime
    header = header_of(session.scenario, session.wiring)
    header.attributes["first_inputs"] = session.has_first_inputs
    header.attributes.update(history.attributes if history else {})
    log = LogWriter(path, header, master.bus.texts, session.events)
    pacer = Pacer(session.clock.step / speed, functools.partial(session.event, "master")) if speed else None
    ending, started = {"status": "completed"}, perf_counter()
    try:
        with _signals_raising(log):
            log.open(history.copy_into if history else None)
            started = perf_counter()
            master.run(steps, log.append, _between_steps(session, log, pacer, progress))
        if pacer:
            pacer.finish()
        if master.stop_reason is not None and log.rows <= steps:
            ending = {"status": "stopped", "error": master.stop_reason}
    except BaseException as error:
        is_interrupt = isinstance(error, KeyboardInterrupt)
        ending = {"status": "interrupted"} if is_interrupt else {"status": "failed", "error": describe(error)}
        _close(log, session, ending, perf_counter() - started)
        if log.saved_rows:
            error.add_note(f"The log keeps the {log.saved_rows} rows before this: {log.place}")
        if isinstance(error, _Terminated):
            raise SystemExit(128 + signal.SIGTERM) from None
        raise
    _close(log, session, ending, perf_counter() - started)
    log.check()
    if log.place != path:
        warnings.warn(
            f"The log could not take the name {path}, which another program may have open. All {log.saved_rows} rows "
            f"are in {log.place}. Close that program, and rename the file.",
            stacklevel=1,
        )
    return log.place


def _close(log: LogWriter, session: Session, ending: dict[str, str], seconds: float) -> None:
    log.close({**ending, "seconds": seconds}, {slot.name: slot.seconds for slot in session.master.slots})


def _between_steps(
    session: Session, log: LogWriter, pacer: Pacer | None, progress: Progress | None
) -> Callable[[], None]:
    clock, steps = session.clock, session.scenario.steps
    due, stretch = perf_counter() + CHECKPOINT_SECONDS, clock.tick * _STRETCHES // steps

    def between() -> None:
        nonlocal due, stretch
        if (now := perf_counter()) > due:
            checkpoint = Checkpoint.of(clock.tick, session.save())
            log.checkpoint("latest", checkpoint)
            if stretch < (stretch := min(clock.tick * _STRETCHES // steps, _STRETCHES - 1)):
                log.checkpoint(f"quarter {stretch}", checkpoint)
            due = now + CHECKPOINT_SECONDS * max(1, (perf_counter() - now) / _CHECKPOINT_SHARE)
        if progress:
            progress(clock.tick, steps)
        if pacer:
            pacer.wait()

    return between


@contextlib.contextmanager
def _signals_raising(log: LogWriter) -> Iterator[None]:
    """Make SIGTERM end the run as Ctrl-C does. A handler that the user's program has set stays."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        interruption = _Terminated() if number == signal.SIGTERM else KeyboardInterrupt()
        log.interrupt(interruption)
        raise interruption

    with contextlib.ExitStack() as stack:
        for number, default in ((signal.SIGTERM, signal.SIG_DFL), (signal.SIGINT, signal.default_int_handler)):
            if threading.current_thread() is threading.main_thread() and signal.getsignal(number) is default:
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield
