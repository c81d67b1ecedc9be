"""Going on with the run in a log, once it is sure that nothing has changed."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cosim.components.plain_data import State, decode
from cosim.components.solvable import Solvable
from cosim.log.contents import Contents
from cosim.log.layout import Checkpoint
from cosim.log.reader import Log
from cosim.running.catch_up import catch_up, logged_rows, rebuilt, start_as_logged
from cosim.running.scenario import Scenario
from cosim.running.set_up import Session
from cosim.support.durations import format_duration, seconds
from cosim.support.errors import InputError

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
    changes, was = list(changed_settings(scenario, log)), seconds(log.scenario["duration"])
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


def changed_settings(scenario: Scenario, log: Log) -> Iterator[str]:
    old, new, hashes = _flat(log.scenario), _flat(scenario.resolved), scenario.file_hashes()
    written = _flat(scenario.file.data)
    for key in {**old, **new}:
        is_given = key.endswith(".object") or any(f"{key}.".startswith(f"{other}.") for other in written)
        if key not in old and not is_given:
            continue  # a default that was added after the log's release
        was, now = old.get(key), new.get(key)
        if key in hashes and key in log.file_hashes:
            if hashes[key] != log.file_hashes[key]:
                yield f"{key}: the content of {scenario.files[key]} has changed"
            # A file may have moved. Of a type, that leaves the class.
            was, now = (str(value).rpartition(":")[2] if key.endswith(".type") else "" for value in (was, now))
        if key.endswith(".object") and isinstance(was, str) and isinstance(now, str):
            was, now = (re.sub(r"^(cosim\w*)\.[\w.]+:", r"\1:", kind) for kind in (was, now))  # our modules may move
        if was != now and key not in _FREE_KEYS:
            yield f"{key}: it was {json.dumps(was)}, and is now {json.dumps(now)}"


def _flat(value: Any, key: str = "") -> dict[str, Any]:
    """Tables, and lists of texts, which may be paths, by dotted key."""
    is_texts = isinstance(value, list) and all(isinstance(item, str) for item in value)
    if not (isinstance(value, dict) or is_texts):
        return {key: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for name, item in items for k, v in _flat(item, f"{key}.{name}" if key else str(name)).items()}


def changed_files(session: Session, log: Log) -> dict[str, str]:
    """The components that run another FMU or table than the log's, with the difference."""
    hashes = {name: component.metadata().get("sha256") for name, component in session.components.items()}
    others = rebuilt(session, log)
    return {
        name: f"'{name}': its file had the SHA-256 {was!s:.12}, and now has {now!s:.12}"
        for name, now in hashes.items()
        if (was := log.components.get(name, {}).get("sha256", now)) != now and name not in others
    }


def check_same_components(session: Session, log: Log) -> None:
    signals = {name: signal.port.shape for name, signal in session.wiring.signals.items()}
    others = signals.items() ^ {name: info.shape for name, info in log.signals.items()}.items()
    _refuse(
        log, [*changed_files(session, log).values(), *(f"the signal '{name}' differs" for name, _ in sorted(others))]
    )


def resume(session: Session, log: Log) -> History:
    """The last row is made again, since its events may be missing, unless a checkpoint shows that its step ended."""
    checkpoints, last = log.checkpoints(), min(len(log.time), session.scenario.steps)
    row = max([len(log.time) - 1, *(c.row for c in checkpoints.values() if c.row <= last)])
    notes = list(session.events) if row == 0 else []
    saved_row, states = nearest_checkpoint(session, log, row)
    start_as_logged(session, log, is_same_run=True)
    differences = catch_up(session, log, row, saved_row, states)
    session.events.extend(notes)
    for name in rebuilt(session, log):
        session.event(name, "note", "Its FMU was built anew since the run began, so the logged inputs were replayed.")
    warn_of_jumps(session, differences.values())
    for slot in session.master.slots:
        slot.seconds = log.components[slot.name].get("seconds", slot.seconds)
    attributes = {"resumed": json.dumps([*log.resumed, session.clock.time]), "branch": json.dumps(log.branch)}
    attributes["started"] = log._started
    kept = {
        name: Checkpoint.of(c.row, {owner: state for owner, state in c.by_component().items() if owner in states})
        for name, c in checkpoints.items()
        if c.row <= row
    }
    return History(log, session, row, kept, attributes)


def nearest_checkpoint(session: Session, log: Log, row: int) -> tuple[int, dict[str, State]]:
    """The row of the last one up to `row`, and those of its states that the components can go on from."""
    earlier = [checkpoint for checkpoint in log.checkpoints().values() if checkpoint.row <= row]
    if not earlier:
        return 0, {}
    best, others = max(earlier, key=lambda checkpoint: checkpoint.row), rebuilt(session, log)

    def is_usable(name: str, state: State) -> bool:
        component = session.components[name]
        # The rows before a branch may have had other settings, so a replay of them is no way out.
        return not isinstance(component, Solvable) or bool(log.branch) or component.can_restore(state)

    states = {name: decode(state) for name, state in best.by_component().items() if name not in others}
    return best.row, {name: state for name, state in states.items() if is_usable(name, state)}


def warn_of_jumps(session: Session, differences: Iterable[str]) -> None:
    for difference in differences:
        advice = "It is not repeatable, or its get_state leaves something out, so the run may have a jump here."
        session.event("master", "warning", f"{difference} {advice}")
