"""A sweep that is checked and ready to run."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.config.settings import SettingsFile
from cosim.config.shipped_files import find_file, folders
from cosim.reporting.case_table import flattened, short_key, spread
from cosim.support.errors import InputError, RunError, suggest
from cosim.support.files import StrPath
from cosim.sweeping.cases import Values, identity, is_free, keys_of, plain, refuse_repeats
from cosim.sweeping.inventory import Inventory, absolute, files_under
from cosim.sweeping.process import Worker
from cosim.sweeping.worker import Message

_MOST_TRIES = 12


@dataclass(frozen=True, eq=False)
class Family:
    """What is shared by the cases that differ only in numbers."""

    survey: Message
    files: list[Path]
    guessed: list[Path]


@dataclass(frozen=True, eq=False)
class Job:
    values: Values
    family: Family


class Plan:
    def __init__(self, scenario: StrPath | Mapping[str, Any], fixed: Values, cases: list[Values]) -> None:
        self.keys = keys_of(cases)
        refuse_repeats([*fixed, *self.keys])
        self._fixed, self._cases = fixed, cases
        self.scenario: str | Values
        if isinstance(scenario, Mapping):
            self.scenario = plain(scenario, "the scenario")
            self.name, file = "run", SettingsFile.of(self.scenario)
        else:
            self.name = self.scenario = os.fspath(scenario)
            file = SettingsFile.load(find_file(scenario))
        self._source = file.path
        self.description = str(file.data.get("description", ""))
        self.settings = self._settings(file)
        self.folder = Path.cwd()
        self.inventory = Inventory()
        self.jobs: list[Job] = []

    def _settings(self, file: SettingsFile) -> Values:
        """What all cases share, by dotted key."""
        shared = flattened(plain(file.data, self.name)) | flattened(self._fixed)
        return {key: value for key, value in shared.items() if key != "description"}

    def default_folder(self) -> Path:
        name = Path(self.name).stem if Path(self.name).suffix else self.name
        return Path("runs", re.sub(r"\W+", "-", f"{name}-sweep").strip("-"))

    def check(self, worker: Worker, timeout: float | None, include: Sequence[StrPath]) -> None:
        """Refuse a wrong key or text, and find the files. It runs the user's code, so a worker does it."""
        for path in (Path(path) for path in include if not Path(path).exists()):
            raise InputError(f"--include {path}: there is no such file. {suggest(path.name, _names(path.parent))}")
        kinds = [identity({k: 0 if is_free(k, v) else [v] for k, v in case.items()}) for case in self._cases]
        relatives = defaultdict(list)
        for kind, case in zip(kinds, self._cases, strict=True):
            relatives[kind].append(case)
        families = {}
        for kind, cases in relatives.items():
            survey = self._survey(worker, cases, timeout)
            files = {file for path in [*survey["files"], *include] for file in files_under(absolute(path))}
            guessed = [file for file in map(Path, survey["guessed"]) if file not in files and os.access(file, os.R_OK)]
            families[kind] = Family(survey, sorted(files), guessed)
            for file in (*files, *guessed):
                self.inventory.hash(file)
        self.jobs = [Job(case, families[kind]) for kind, case in zip(kinds, self._cases, strict=True)]

    def _survey(self, worker: Worker, cases: list[Values], timeout: float | None) -> Message:
        """One case that loads is enough: a number that is refused fails only its own case."""
        replies = []
        for case in spread(cases, _MOST_TRIES):
            replies.append(worker.ask(self.request(case), timeout))
            if replies[-1]["status"] == "completed":
                return replies[-1]
        if replies[0]["status"] == "refused":
            raise InputError(self.reworded(replies[0]["error"]))
        return {"files": [], "guessed": [], "failure": replies[0]}

    def reworded(self, error: str) -> str:
        """A swept key reaches the scenario as `--set` does, and a message should not blame that option."""
        for key in map(short_key, self.keys):
            error = re.sub(rf"--set (components\.)?(?={re.escape(key)}[:.])", "The swept key ", error)
        return error

    def request(self, case: Values) -> Message:
        overrides = sorted((self._fixed | case).items(), key=lambda item: _rank(*item))
        return {"name": self.name, "scenario": self.scenario, "overrides": dict(overrides), "folder": str(self.folder)}

    def hashes(self, files: Sequence[Path]) -> dict[str, str]:
        """By names that stay the same when the project moves."""
        return {self._name_of(file): self.inventory.hash(file) for file in files}

    def _name_of(self, file: Path) -> str:
        for plant, folder in folders().items():
            if file.is_relative_to(folder):
                return f"{plant}/{file.relative_to(folder).as_posix()}"
        home = absolute(self._source).parent if self._source else self.folder
        return file.relative_to(home).as_posix() if file.is_relative_to(home) else file.as_posix()

    def require_unchanged(self, job: Job) -> None:
        """Local cases read the files where they lie, so an edit would reach some cases and not others."""
        if changed := [str(file) for file in job.family.files if self.inventory.has_changed(file)]:
            raise RunError(f"{changed[0]} changed during the sweep. Put it back to go on, or start over.")
        if self._source and self._settings(SettingsFile.load(self._source)) != self.settings:
            raise RunError(f"{self._source} changed during the sweep. Put it back to go on, or start over.")


def _rank(key: str, value: Any) -> float:
    """Whole tables and types go first, since they reset the keys below them. A variable follows its uses."""
    if "." not in key and not isinstance(value, dict):
        return math.inf
    return short_key(key).removesuffix(".type").count(".")


def _names(folder: Path) -> list[str]:
    return [path.name for path in folder.glob("*")]
