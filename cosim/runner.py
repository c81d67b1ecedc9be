"""`cosim run`: from a scenario to a finished log."""

import functools
import itertools
import os
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any

from cosim.bus import Clock
from cosim.catalogue import find_file
from cosim.component import Component, Context, Supervisor
from cosim.durations import Duration
from cosim.errors import InputError, RunError, describe, raise_together
from cosim.files import StrPath, check_output
from cosim.log.reader import Log
from cosim.log.writer import LogWriter
from cosim.master import Master
from cosim.ports import Port
from cosim.scenario import Scenario
from cosim.settings import Overrides, SettingsFile, read_overrides
from cosim.wiring import Wiring

Progress = Callable[[int, int], None]


def run(
    scenario: StrPath | Mapping[str, Any],
    *,
    duration: Duration | None = None,
    seed: int | None = None,
    overrides: Overrides = None,
    components: Mapping[str, Component] | None = None,
    output: StrPath | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Log:
    """Run a scenario: a TOML file, a shipped one, or a dict with a file's keys.

    `overrides` sets keys as `--set` does. `components` adds objects of your own, or replaces those of the same name.
    The log goes to `output`, or else to a new file under `runs/`. `progress(done, total)` is called at each step.
    """
    if isinstance(scenario, Mapping):
        name, file = "run", SettingsFile.of(scenario)
    else:
        name, file = os.fspath(scenario), SettingsFile.load(find_file(scenario))
    options = {key: value for key, value in (("duration", duration), ("seed", seed)) if value is not None}
    loaded = Scenario(name, file, {**read_overrides(overrides), **options}, components or {})
    return execute(loaded, output, overwrite, progress)


def execute(scenario: Scenario, output: StrPath | None, overwrite: bool, progress: Progress | None) -> Log:
    if output is not None:
        check_output(output, overwrite)
    clock = Clock(scenario.step)
    log = LogWriter(clock)
    with ExitStack() as stack:
        _set_up(scenario, log, stack)
        wiring = Wiring(scenario.members)
        _check_limits_and_kpis(scenario, wiring)
        raise_together([f"{scenario.name}: {fault}" for fault in wiring.faults])

        # Only now, with nothing left to refuse, is an old log replaced.
        path = _new_log_path(scenario.name) if output is None else Path(output)
        log.open(path, scenario, wiring)
        master = Master(wiring, clock, log)
        try:
            master.run(scenario.steps, progress)
        except BaseException as error:
            stopped = isinstance(error, KeyboardInterrupt)
            log.close("interrupted" if stopped else "failed", master.seconds, "" if stopped else describe(error))
            error.add_note(f"The log keeps the {log.rows} rows before this: {path}")
            raise
        log.close("completed", master.seconds)
    return Log(path)


def _set_up(scenario: Scenario, log: LogWriter, stack: ExitStack) -> None:
    faults: list[str] = []
    components = {member.name: member.component for member in scenario.members}
    timing = float(scenario.step), float(scenario.duration)
    for member in sorted(scenario.members, key=lambda member: member.stage):
        if faults and isinstance(member.component, Supervisor):
            break  # what it would supervise may be half set up
        event = functools.partial(log.event, member.name)
        context = Context(member.name, *timing, scenario.seed, scenario.limits, event, components)
        stack.callback(member.component.close)
        try:
            member.component.setup(context)
        except InputError as error:
            faults += [f"{scenario.file.place(('components', member.name))}: {fault}" for fault in error.faults]
        except Exception as error:
            raise RunError(f"'{member.name}' failed to start: {describe(error)}") from error
    raise_together(faults)


def _check_limits_and_kpis(scenario: Scenario, wiring: Wiring) -> None:
    for name, limit in scenario.limits.items():
        for signal in (*limit.signals, *limit.bound_signals):
            wiring.connect(f"The limit '{name}'", signal, Port(limit.unit))
    units = {name: signal.port.unit for name, signal in wiring.signals.items()}
    for name, kpi in scenario.kpis.items():
        try:
            kpi.check(units, scenario.limits)
        except InputError as error:
            wiring.faults.append(f"The KPI '{name}': {error}")


def _new_log_path(scenario: str) -> Path:
    name = Path(scenario).stem if Path(scenario).suffix else scenario
    stem = re.sub(r"\W+", "-", name).strip("-") + datetime.now().strftime("-%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        path = check_output(Path("runs", f"{stem}-{number}.h5" if number > 1 else f"{stem}.h5"), overwrite=True)
        try:
            path.touch(exist_ok=False)  # claims the name against a run that starts in the same second
        except FileExistsError:
            continue
        return path
    raise AssertionError("the count has no end")
