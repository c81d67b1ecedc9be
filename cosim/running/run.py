"""`cosim run`: from a scenario to a finished log."""

import itertools
import re
import warnings
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from cosim.components.base import Component
from cosim.config.settings import Overrides, read_overrides
from cosim.log.reader import Log, as_log, fullest
from cosim.running import branch as branching
from cosim.running import resume as resuming
from cosim.running.event_kinds import warn_of_unknown_kinds
from cosim.running.run_into_log import Progress as Progress
from cosim.running.run_into_log import record
from cosim.running.scenario import Scenario, load
from cosim.running.set_up import Session
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError
from cosim.support.files import StrPath, check_output

_FOLDER = Path("runs")


def run(
    scenario: StrPath | Mapping[str, Any],
    *,
    duration: Duration | None = None,
    seed: int | None = None,
    overrides: Overrides = None,
    components: Mapping[str, Component] | None = None,
    output: StrPath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    branch: Log | StrPath | None = None,
    at: Duration | None = None,
    progress: Progress | None = None,
) -> Log:
    """Run a scenario: a TOML file, a shipped one, or a dict with a file's keys.

    `overrides` sets keys as `--set` does. `components` adds objects of your own, or replaces those of the same name.
    The log goes to `output`, or else to a new file under `runs/`. `progress(done, total)` is called at each step.
    `resume` goes on with the run in `output`. `branch` is a log to take over from, `at` a time or else at its end.
    """
    options = {key: value for key, value in (("duration", duration), ("seed", seed)) if value is not None}
    loaded = load(scenario, {**read_overrides(overrides), **options}, components)
    if at is not None and branch is None:
        raise InputError("--at is the time of a branch. Name the log to branch off with --branch.")
    if resume:
        output = output or _latest_log(loaded.name)
        if output and Path(output).exists() and Path(output).stat().st_size:
            log = fullest(Path(output))
            resuming.check_unchanged(loaded, log, may_be_shorter=duration is not None)
            if len(log.time):
                return _resume(loaded, log, Path(output), progress)
        warnings.warn("There is nothing to resume, so the run starts from the beginning.", stacklevel=2)
    if branch is None:
        return execute(loaded, output, overwrite or resume, progress)
    return _branch(loaded, as_log(branch), at, output, overwrite or resume, progress)


def execute(scenario: Scenario, output: StrPath | None, overwrite: bool, progress: Progress | None) -> Log:
    path = None if output is None else _checked_log_path(scenario, output, overwrite)
    with Session(scenario) as session:
        session.start()
        path = path or _new_log_path(scenario.name)  # only now, with nothing left to refuse
        path = record(session, path, progress)
    warn_of_unknown_kinds(scenario, log := Log(path))
    return log


def _checked_log_path(scenario: Scenario, output: StrPath, overwrite: bool) -> Path:
    return check_output(output, overwrite, suffix=".h5", inputs=[*scenario.file.paths, *scenario.files.values()])


def _resume(scenario: Scenario, log: Log, path: Path, progress: Progress | None) -> Log:
    with Session(scenario) as session:
        resuming.check_same_components(session, log)
        if log.status == "stopped" or (log.status == "completed" and len(log.time) > scenario.steps):
            return log
        check_output(path, overwrite=True)
        if log.path != path:
            warnings.warn(
                f"The run goes on from the {len(log.time)} rows in {log.path}, which you can delete afterwards.",
                stacklevel=3,
            )
        path = record(session, path, progress, resuming.resume(session, log))
    return Log(path)


def _branch(
    scenario: Scenario,
    log: Log,
    at: Duration | None,
    output: StrPath | None,
    overwrite: bool,
    progress: Progress | None,
) -> Log:
    if output is not None and Path(output).resolve() == log.path.resolve():
        raise InputError(f"{output} is the log that the branch starts from. Give the branch another name.")
    path = None if output is None else _checked_log_path(scenario, output, overwrite)
    with Session(scenario) as session:
        history = branching.branch(session, log, None if at is None else seconds(at))
        path = path or _new_log_path(scenario.name)
        path = record(session, path, progress, history)
    return Log(path)


def _stem(scenario: str) -> str:
    return re.sub(r"\W+", "-", Path(scenario).stem if Path(scenario).suffix else scenario).strip("-")


def _latest_log(scenario: str) -> Path | None:
    pattern = re.compile(rf"{_stem(scenario)}-\d{{8}}-\d{{6}}(-\d+)?")
    logs = (path for path in _FOLDER.glob("*.h5") if pattern.fullmatch(path.stem))
    return max(logs, key=lambda path: path.stat().st_mtime_ns, default=None)


def _new_log_path(scenario: str) -> Path:
    stem = _stem(scenario) + datetime.now().strftime("-%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        path = check_output(_FOLDER / (f"{stem}-{number}.h5" if number > 1 else f"{stem}.h5"), overwrite=True)
        try:
            path.touch(exist_ok=False)  # claims the name against a run that starts in the same second
        except FileExistsError:
            continue
        return path
    raise AssertionError("the count has no end")
