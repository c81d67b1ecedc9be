"""Taking over from a logged run at one of its steps, with other settings."""

import copy
import json
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from cosim.components.base import Component, Disturbance, Plant
from cosim.components.plain_data import State, carry_over
from cosim.config.settings import SettingsFile
from cosim.log.layout import Checkpoint, Event
from cosim.log.reader import Log
from cosim.running.catch_up import catch_up, start_as_logged
from cosim.running.resume import History, changed_files, changed_settings, nearest_checkpoint, warn_of_jumps
from cosim.running.scenario import Scenario
from cosim.running.set_up import Session
from cosim.support.durations import format_duration, seconds
from cosim.support.errors import InputError, describe, raise_together


def branch(session: Session, log: Log, at: Fraction | None) -> History:
    """The components of the logged run are brought to `at`, and hand over to the session's."""
    row = _branch_row(session, log, at)
    with Session(_scenario_of(log, session.scenario), end=session.scenario.start + session.scenario.duration) as old:
        first = old.states()
        # A checkpoint has the settings that an object had then, and means nothing to an edited file.
        is_as_logged = not old.scenario.objects and not list(changed_settings(old.scenario, log))
        saved_row, states = nearest_checkpoint(old, log, row) if is_as_logged else (0, {})
        if row:
            start_as_logged(old, log, is_same_run=is_as_logged)
        differences = catch_up(old, log, row, saved_row, states)
        now = old.states()
    _check_rates(session, old, log, row)
    kept = {
        name for name, c in session.components.items() if type(c).__name__ == type(old.components.get(name)).__name__
    }
    own_first = session.states()
    saved = [name for name in own_first if name in kept and name in first and name in now]
    _check_plants(session, log, kept, saved, differences)
    states = {name: _hand_over(session, name, first[name], now[name], own_first[name]) for name in saved}
    notes = list(session.events)
    fresh = session.components.keys() - {name for name in kept if name in saved or _has_past(session, log, name)}
    if row:
        start_as_logged(session, log, is_same_run=False)
    catch_up(session, log, row, row, states, fresh)
    if not row:
        session.start()

    changes = "; ".join(changed_settings(session.scenario, log))
    session.event("master", "branched", f"From {log.path}. Changes: {changes or 'none'}.")
    known = {event[1:] for event in log.events if event.time < session.clock.time}
    session.events.extend(Event(session.clock.time, *note[1:]) for note in notes if note[1:] not in known)
    for name in (name for name in sorted(fresh) if not isinstance(session.components[name], Disturbance)):
        session.event(name, "note", "It, or what it reads, was not in the run before the branch, so it starts afresh.")
    warn_of_jumps(session, (difference for name, difference in differences.items() if name not in old.scenario.objects))
    origin: dict[str, Any] = {"log": str(log.path.resolve()), "time": session.clock.time}
    if joined := (log.branch or {}).get("joined", {}) | dict.fromkeys(sorted(fresh), session.clock.time):
        origin["joined"] = joined
    return History(log, session, row, {"branch": Checkpoint.of(row, session.save())}, {"branch": json.dumps(origin)})


def _hand_over(session: Session, name: str, first: State, now: State, own_first: State) -> State:
    state, overruled = carry_over(first, now, own_first)
    for key in overruled if type(session.components[name]).get_state is Component.get_state else ():
        session.event(name, "warning", f"Its '{key}' goes on from the old run, whatever its new settings give.")
    return state


def _has_past(session: Session, log: Log, name: str) -> bool:
    """Whether the log has all that a component reads, so that it can be run over it."""
    return all(link.origin.name in log.signals for link in session.wiring.links[name] if link.origin.writer)


def _check_rates(session: Session, old: Session, log: Log, row: int) -> None:
    """Between two of its steps, a component has no value for a new signal, and a plant cannot change its step."""
    was = {slot.name: slot.every for slot in old.master.slots}
    wiring = session.wiring
    twins = {twin.name for twin in (*wiring.commanded.values(), *wiring.measured.values())}
    writers = {wiring.signals[name].writer for name in wiring.signals.keys() - log.signals.keys() - twins}
    for slot in session.master.slots:
        every = slot.every if slot.name in writers else 1
        if isinstance(slot.component, Plant) and was.get(slot.name, slot.every) != slot.every:
            every = math.lcm(slot.every, was[slot.name])
        if row % every:
            earlier = format_duration(session.scenario.start + (row - row % every) * session.scenario.step)
            raise InputError(f"'{slot.name}' can change only at one of its own steps. Take --at {earlier}.")


def _branch_row(session: Session, log: Log, at: Fraction | None) -> int:
    scenario = session.scenario
    faults = [
        f"A branch must have the {key} of {log.path}, which is {format_duration(was)}."
        for key, now in (("step", scenario.step), ("start", scenario.start))
        if (was := seconds(log.scenario[key])) != now
    ]
    faults += [
        f"'{name}' has another shape, unit or type than in {log.path}. Give it another name with 'bind'."
        for name, signal in session.wiring.signals.items()
        if (info := log.signals.get(name))
        and (info.shape, info.unit, info.dtype) != (signal.port.shape, signal.port.unit, signal.port.dtype)
    ]
    raise_together(faults or ([] if len(log.time) else [f"{log.path} has no rows to branch from."]))
    row = Fraction(len(log.time) - 1) if at is None else (at - scenario.start) / scenario.step
    earliest = log.checkpoints()["branch"].row if log.branch else 0
    if row.denominator != 1 or not earliest <= row < len(log.time):
        low, high = (format_duration(scenario.start + n * scenario.step) for n in (earliest, len(log.time) - 1))
        raise InputError(f"{log.path} can be branched at any of its steps from {low} to {high}. Correct --at.")
    if row > scenario.steps:
        raise InputError("The branch would begin after the scenario's end. Give a longer --duration.")
    return int(row)


def _scenario_of(log: Log, new: Scenario) -> Scenario:
    """As it was logged. The log cannot rebuild a component that was an object, so a copy of the new one stands in."""
    tables = log.scenario["components"]
    objects = [name for name, table in tables.items() if "object" in table]
    for name in (name for name in objects if name not in new.objects):
        raise InputError(f"{log.path} was run with a Python object for '{name}'. Pass one in `components` again.")
    try:
        copies = {name: copy.deepcopy(new.objects[name]) for name in objects}
    except Exception as error:
        raise InputError(
            f"A branch cannot copy the objects in `components` ({describe(error)}). Pass ones that have not run."
        ) from error
    try:
        return Scenario(log.name, SettingsFile.of(log.scenario), {}, copies)
    except InputError as error:
        raise InputError(f"{log.path} needs the files of its scenario to be branched. {error}") from error


def _check_plants(session: Session, log: Log, kept: set[str], saved: list[str], differences: Mapping[str, str]) -> None:
    """A plant must go on from where it was. One that can only be replayed would get elsewhere with other settings."""
    changes, other_files = list(changed_settings(session.scenario, log)), changed_files(session, log)
    for name, component in session.components.items():
        if not isinstance(component, Plant) or name not in log.components:
            continue
        own = [change for change in changes if change.startswith(f"components.{name}.")]
        if name not in kept or name in other_files:
            raise InputError(
                f"A branch cannot replace the plant '{name}', which would lose its state. Start a new run."
            )
        if name in differences and name in session.scenario.objects:
            raise InputError(
                f"{differences[name]} The log cannot rebuild a plant that was an object, so pass a new one with "
                "the old settings. To change them in a branch, name its class in the scenario."
            )
        if own and name not in saved:
            raise InputError(f"'{name}' cannot save its state, so a branch cannot change it. {own[0]}.")
