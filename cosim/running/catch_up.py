"""Bringing a session to where a logged run was at one of its rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import h5py
import numpy as np

from cosim.components.base import Disturbance, Plant, Supervisor
from cosim.components.plain_data import State
from cosim.components.ports import Signal
from cosim.log.layout import dataset_name
from cosim.log.reader import Log
from cosim.master.slot import Slot
from cosim.running.set_up import Session
from cosim.support.arrays import Array

_VALUES_AT_ONCE = 500_000
_TOLERANCE = 1e-9
_TOLERANCE_OF_ANOTHER_BUILD = 1e-4
"""Of the largest value of a signal."""


def logged_rows(log: Log, session: Session, first: int, stop: int) -> Iterator[Array]:
    """Blocks of rows, laid out for the session's bus. A signal that the log lacks is NaN, zero or empty."""
    wiring, texts = session.wiring, session.master.bus.texts
    truths = {twin.name: name for name, twin in (*wiring.commanded.items(), *wiring.measured.items())}
    batch = max(_VALUES_AT_ONCE // max(wiring.logged_width, 1), 1)
    with h5py.File(log.path, "r") as file:
        for start in range(first, stop, batch):
            rows = slice(start, min(start + batch, stop))
            block = np.zeros((rows.stop - start, wiring.logged_width))
            for name, signal in wiring.signals.items():
                source = name if name in log.signals else truths.get(name, name)
                if source in log.signals:
                    dataset = file["signals"][dataset_name(source)]
                    values = texts.encode(dataset.asstr()[rows]) if signal.port.dtype is str else dataset[rows]
                    block[:, signal.columns] = values.reshape(len(block), -1)
                elif signal.port.dtype is float:
                    block[:, signal.columns] = np.nan
            yield block


def start_as_logged(session: Session, log: Log, is_same_run: bool) -> None:
    """Give the plants the first states that they had. If the first row was another scenario's, its inputs hold."""
    first_row = None if is_same_run and not log.branch else next(logged_rows(log, session, 0, 1))[0]
    session.start(first_row, log._has_first_inputs)


def rebuilt(session: Session, log: Log) -> list[str]:
    """The components whose FMU was compiled anew from the same Modelica, as after an upgrade."""
    facts = {name: (c.metadata(), log.components.get(name, {})) for name, c in session.components.items()}
    return [
        name
        for name, (now, was) in facts.items()
        if "source_sha256" in now
        and was.get("source_sha256", now["source_sha256"]) == now["source_sha256"]
        and was.get("sha256", now["sha256"]) != now["sha256"]
    ]


def catch_up(
    session: Session, log: Log, row: int, saved_row: int, states: Mapping[str, State], fresh: Collection[str] = ()
) -> dict[str, str]:
    """Get to `row` from the `states` of `saved_row`. For each component that left the log, say where it first did.

    A component with no state runs from the start, unless it is to start `fresh`. Each sees the logged signals.
    """
    master = session.master
    slots = [slot for slot in master.slots if slot.name not in fresh]
    unsaved = [slot for slot in slots if slot.name not in states and not isinstance(slot.component, Disturbance)]
    if master.looks_ahead and any(slot in master.plants for slot in unsaved):
        unsaved += [slot for slot in slots if slot in master.plants and slot not in unsaved]  # they see each other
    unsaved.sort(key=slots.index)
    is_supervised = any(isinstance(slot.component, Supervisor) for slot in slots)
    if is_supervised and not all(isinstance(slot.component, Plant) for slot in unsaved):
        unsaved = slots  # what a supervisor does to a controller is not on the bus

    # Going over the last rows, even with no component, brings back what slow and delayed ones hold.
    first = 0 if unsaved else max(saved_row - max(slot.every for slot in master.slots), 0)
    master.clock.set(first)
    before = _replay(session, log, saved_row, unsaved)
    session.restore(states)
    after = _replay(session, log, row, slots)
    master.bus.forget_gaps()
    master.stop_reason = None
    session.events.clear()
    return after | before


def _replay(session: Session, log: Log, stop: int, slots: Sequence[Slot]) -> dict[str, str]:
    """The rows before a log's own branch are another scenario's, which may have lacked some of the components."""
    branched, joined = (log.branch["time"], log.branch.get("joined", {})) if log.branch else (-np.inf, {})
    master, differences = session.master, dict[str, str]()
    signals = [signal for signal in session.wiring.signals.values() for _ in range(signal.port.size)]
    others = rebuilt(session, log)
    share = np.array([_TOLERANCE_OF_ANOTHER_BUILD * (signal.writer in others) for signal in signals])
    for block in logged_rows(log, session, master.clock.tick, stop):
        slack = share * np.abs(np.nan_to_num(block)).max(axis=0)
        for logged in block:
            time = master.clock.time
            written = master.replay(logged, [slot for slot in slots if joined.get(slot.name, time) <= time])
            if time < branched:
                continue
            for column in np.flatnonzero(np.abs(written - logged) > _TOLERANCE * np.abs(logged) + slack):
                if (signal := signals[column]).writer not in differences:
                    differences[signal.writer] = _difference(signal, time, logged[column], written[column])
        session.events.clear()  # the log has them
    return differences


def _difference(signal: Signal, time: float, logged: float, written: float) -> str:
    values = "" if signal.port.dtype is str else f" = {written:.10g}, where the log has {logged:.10g}"
    return f"At t = {time:.10g} s, '{signal.writer}' now gives another {signal.name}{values}."
