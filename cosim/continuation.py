"""Going on from a log: resuming its run, or branching off it with other settings."""

import copy
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from cosim.component import Component, Disturbance, Plant
from cosim.durations import format_duration, seconds
from cosim.errors import InputError, describe, raise_together
from cosim.log.contents import Contents
from cosim.log.layout import Checkpoint, Event
from cosim.log.reader import Log
from cosim.replay import catch_up, logged_rows
from cosim.scenario import Scenario
from cosim.session import Session
from cosim.settings import SettingsFile
from cosim.states import State, carry_over, decode

_FREE_KEYS = ("description", "duration", "realtime")
"""They do not change a row."""


@dataclass
class History:
    """What a log starts with that another has recorded."""

    log: Log
    session: Session
    rows: int
    checkpoints: Mapping[str, Checkpoint]
    attributes: dict[str, Any]

    def copy_into(self, contents: Contents) -> int:
        done, now = 0, self.session.clock.time
        for block in logged_rows(self.log, self.session, 0, self.rows):
            contents.add_rows(self.log.time[done : done + len(block)], block)
            done += len(block)
        contents.add_events([event for event in self.log.events if event.time < now or event[::2] == (now, "branched")])
        for name, checkpoint in self.checkpoints.items():
            contents.put_checkpoint(name, checkpoint)
        return done


def check_unchanged(scenario: Scenario, log: Log, may_be_shorter: bool) -> None:
    """A run may always be made longer. A shorter one is more likely a forgotten option than a wish."""
    changes, was = list(_changes(scenario, log)), seconds(log.scenario["duration"])
    if scenario.steps < len(log.time) - 1 or (scenario.duration < was and not may_be_shorter):
        changes.append(f"duration: it was {format_duration(was)}, and is now {format_duration(scenario.duration)}")
    _refuse(log, changes)


def _refuse(log: Log, changes: list[str]) -> None:
    if changes:
        raise InputError(
            f"{log.path} cannot be resumed, since its scenario has changed:"
            + "".join(f"\n  - {change}" for change in changes)
            + "\nGive the same file, options and --set as before, or take --branch to go on with the changes."
        )


def _changes(scenario: Scenario, log: Log) -> Iterator[str]:
    old, new, hashes = _flat(log.scenario), _flat(scenario.resolved), scenario.file_hashes()
    for key in {**old, **new}:
        was, now = old.get(key), new.get(key)
        if key in hashes and key in log.file_hashes:
            if hashes[key] != log.file_hashes[key]:
                yield f"{key}: the content of {scenario.files[key]} has changed"
            # A file may have moved. Of a type, that leaves the class.
            was, now = (str(value).rpartition(":")[2] if key.endswith(".type") else "" for value in (was, now))
        if was != now and key not in _FREE_KEYS:
            yield f"{key}: it was {json.dumps(was)}, and is now {json.dumps(now)}"


def _flat(value: Any, key: str = "") -> dict[str, Any]:
    """Tables, and lists of texts, which may be paths, by dotted key."""
    is_texts = isinstance(value, list) and all(isinstance(item, str) for item in value)
    if not (isinstance(value, dict) or is_texts):
        return {key: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for name, item in items for k, v in _flat(item, f"{key}.{name}" if key else str(name)).items()}


def _other_files(session: Session, log: Log) -> dict[str, str]:
    """The components that run another FMU or table than the log's, with the difference."""
    hashes = {name: component.metadata().get("sha256") for name, component in session.components.items()}
    return {
        name: f"'{name}': its file had the SHA-256 {was!s:.12}, and now has {now!s:.12}"
        for name, now in hashes.items()
        if (was := log.components.get(name, {}).get("sha256", now)) != now
    }


def check_same_components(session: Session, log: Log) -> None:
    signals = {name: signal.port.shape for name, signal in session.wiring.signals.items()}
    others = signals.items() ^ {name: info.shape for name, info in log.signals.items()}.items()
    _refuse(
        log, [*_other_files(session, log).values(), *(f"the signal '{name}' differs" for name, _ in sorted(others))]
    )


def resume(session: Session, log: Log) -> History:
    """The last row is made again, since its events may be missing, unless a checkpoint shows that its step ended."""
    checkpoints, last = log.checkpoints(), min(len(log.time), session.scenario.steps)
    row = max([len(log.time) - 1, *(c.row for c in checkpoints.values() if c.row <= last)])
    notes = list(session.events) if row == 0 else []
    differences = catch_up(session, log, row, *_nearest(checkpoints, row))
    session.events.extend(notes)
    _warn(session, differences.values())
    for slot in session.master.slots:
        slot.seconds = log.components[slot.name].get("seconds", slot.seconds)
    attributes = {"resumed": json.dumps([*log.resumed, session.clock.time]), "branch": json.dumps(log.branch)}
    attributes["started"] = log._started
    return History(log, session, row, {name: c for name, c in checkpoints.items() if c.row <= row}, attributes)


def _nearest(checkpoints: Mapping[str, Checkpoint], row: int) -> tuple[int, dict[str, State]]:
    usable = [checkpoint for checkpoint in checkpoints.values() if checkpoint.row <= row]
    if not usable:
        return 0, {}
    best = max(usable, key=lambda checkpoint: checkpoint.row)
    return best.row, {name: decode(state) for name, state in best.by_component().items()}


def _warn(session: Session, differences: Iterable[str]) -> None:
    for difference in differences:
        advice = "It is not repeatable, or its get_state leaves something out, so the run may have a jump here."
        session.event("master", "warning", f"{difference} {advice}")


def branch(session: Session, log: Log, at: Fraction | None) -> History:
    """The components of the logged run are brought to `at`, and hand over to the session's."""
    row = _branch_row(session, log, at)
    with Session(_scenario_of(log, session.scenario)) as old:
        first = old.states()
        # A checkpoint has the settings that an object had then, and means nothing to an edited file.
        is_as_logged = not old.scenario.objects and not list(_changes(old.scenario, log))
        differences = catch_up(old, log, row, *_nearest(log.checkpoints() if is_as_logged else {}, row))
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
    catch_up(session, log, row, row, states, fresh)

    session.event(
        "master", "branched", f"From {log.path}. Changes: {'; '.join(_changes(session.scenario, log)) or 'none'}."
    )
    known = {event[1:] for event in log.events if event.time < session.clock.time}
    session.events.extend(Event(session.clock.time, *note[1:]) for note in notes if note[1:] not in known)
    for name in (name for name in sorted(fresh) if not isinstance(session.components[name], Disturbance)):
        session.event(name, "note", "It, or what it reads, was not in the run before the branch, so it starts afresh.")
    _warn(session, (difference for name, difference in differences.items() if name not in old.scenario.objects))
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
    changes, other_files = list(_changes(session.scenario, log)), _other_files(session, log)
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
