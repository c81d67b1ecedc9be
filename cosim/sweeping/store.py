"""The folder of a sweep: what it is a sweep of, and a record of each case that has ended."""

import contextlib
import json
import re
import shutil
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock

from cosim.log.kpis import Figure
from cosim.reporting.case_table import Case, short_key
from cosim.support.errors import InputError, RunError, listing
from cosim.support.files import new_file, patiently
from cosim.sweeping.cases import Values, identity
from cosim.sweeping.inventory import MANIFEST
from cosim.sweeping.plan import Job, Plan
from cosim.sweeping.results import FORMAT_VERSION
from cosim.sweeping.worker import Message

_MEND = "Choose another --output, or pass --overwrite to start over."


class Store:
    """Changes nothing that is there until the first case is recorded."""

    def __init__(self, folder: Path, plan: Plan, overwrite: bool, keep_logs: bool) -> None:
        self.table, self.report, self._manifest = folder / "kpis.csv", folder / "report.html", folder / MANIFEST
        self._cases, self._running = folder / "cases", folder / ".running"
        self._plan, self._keep_logs, self._overwrite = plan, keep_logs, overwrite
        swept = sorted(short_key(key) for key in plan.keys if key != "seed")
        self._settings = {"the sweep over": swept, "cosim": version("fmu-cosim"), **plan.settings}
        self.begun = False
        self._known: list[Values] = []
        self._records: dict[int, Message] = {}
        if not overwrite:
            self._resume()
        numbers = {identity(values): number for number, values in enumerate(self._known, 1)}
        self._numbers: dict[Job, int] = {}
        for job in plan.jobs:
            if (number := numbers.get(identity(job.values))) is None:
                self._known.append(job.values)
            self._numbers[job] = number or len(self._known)
        self._refuse_changed_files()

    def _resume(self) -> None:
        if not self._manifest.exists():
            for path in (path for path in (self.table, self.report, self._cases) if path.exists()):
                raise InputError(f"{path} exists already, and is not part of a sweep. {_MEND}")
            return
        manifest = _read(self._manifest, "settings", "cases")
        if manifest is None:
            raise InputError(f"{self._manifest} is damaged, or not that of a sweep. {_MEND}")
        self._known = manifest["cases"]
        for number in range(1, len(self._known) + 1):
            if record := _read(self._path(number, ".json"), "status", "error", "files", "guessed"):
                self._records[number] = record
        old, new = manifest["settings"], self._settings
        changes = [
            f"{key} was {_text(old, key)} and is {_text(new, key)}"
            for key in {**old, **new}
            if _text(old, key) != _text(new, key)
        ]
        if changes:
            if any(record["status"] == "completed" for record in self._records.values()):
                self._refuse(changes)
            self._known, self._records, self._overwrite = [], {}, True  # there is no result to lose

    def _refuse_changed_files(self) -> None:
        hashes = {job.family: self._hashes(job) for job in {job.family: job for job in self._plan.jobs}.values()}
        for job, number in self._numbers.items():
            if (record := self._records.get(number)) and record["status"] == "completed":
                old, new = record["files"], hashes[job.family]["files"]
                changed = {name for one, other in ((old, new), (new, old)) for name in one if name not in other}
                changed = set() if sorted(old.values()) == sorted(new.values()) else changed  # they only moved
                old, new = old | record["guessed"], new | hashes[job.family]["guessed"]
                changed |= {name for name in old.keys() & new.keys() if old[name] != new[name]}
                if changed:
                    self._refuse([f"{name} has changed" for name in sorted(changed)])
        # New cases would not be comparable with the old ones either, even if none of those is asked for again.
        current = {name: value for both in hashes.values() for name, value in both["files"].items()}
        for record in self._records.values():
            changed = {name for name, value in record["files"].items() if current.get(name, value) != value}
            if changed and record["status"] == "completed":
                self._refuse([f"{name} has changed" for name in sorted(changed)])

    def _refuse(self, changes: list[str]) -> None:
        raise InputError(f"{self.table.parent} holds the results of another sweep: {listing(changes, 6)}. {_MEND}")

    def _hashes(self, job: Job) -> dict[str, dict[str, str]]:
        # A guessed file that changes as the cases run is one of their outputs.
        guessed = [file for file in job.family.guessed if not self._plan.inventory.has_changed(file)]
        return {"files": self._plan.hashes(job.family.files), "guessed": self._plan.hashes(guessed)}

    def is_done(self, job: Job) -> bool:
        number = self._numbers[job]
        completed = self._records.get(number, {}).get("status") == "completed"
        return completed and (not self._keep_logs or self._path(number, ".h5").exists())

    def scratch_log(self, job: Job) -> Path:
        return self._running.absolute() / self._path(self._numbers[job], ".h5").name

    def record(self, job: Job, reply: Message) -> None:
        """The record is written last, so a case that has one has its log."""
        self._begin()
        number = self._numbers[job]
        _remove(self._path(number, ".json"))
        for suffix, wanted in ((".h5", self._keep_logs), (".txt", True)):
            made, kept = self.scratch_log(job).with_suffix(suffix), self._path(number, suffix)
            _remove(kept)
            if wanted and made.exists() and made.stat().st_size:
                patiently(made.replace, kept)
            made.unlink(missing_ok=True)
        status = "failed" if reply["status"] == "refused" else reply["status"]
        error = self._plan.reworded(reply.get("error", ""))
        error = error.replace(str(self.scratch_log(job)), str(self._path(number, ".h5")))
        record = {"values": job.values, **reply, "status": status, "error": error, **self._hashes(job)}
        _write(self._path(number, ".json"), record)
        self._records[number] = record

    def _begin(self) -> None:
        if self.begun:
            return
        if self._overwrite:
            old = [path for path in self._cases.glob("*") if re.fullmatch(r"\d{4,}\.(json|h5|txt)", path.name)]
            for path in (self.table, self.report, *old):  # first those that are most likely to be open
                _remove(path)
        _write(self._manifest, {"scenario": self._plan.name, "settings": self._settings, "cases": self._known})
        self._cases.mkdir(exist_ok=True)
        self.begun = True

    def case(self, job: Job) -> Case:
        number, seed = self._numbers[job], job.values.get("seed", job.family.survey.get("seed"))
        if (record := self._records.get(number)) is None:
            return Case(number, job.values, seed)
        log = self._path(number, ".h5")
        kpis = {name: Figure(*figure) for name, figure in record.get("kpis", {}).items()}
        status, error = ("stopped", record["stopped"]) if "stopped" in record else (record["status"], record["error"])
        return Case(number, job.values, seed, status, error, kpis, record.get("seconds"), log if log.exists() else None)

    def _path(self, number: int, suffix: str) -> Path:
        return self._cases / f"{number:04}{suffix}"


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Keep other sweeps out of the folder, and give this one scratch space in it."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    lock, running = filelock.FileLock(folder / ".lock"), folder / ".running"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout as error:
        raise InputError(f"Another sweep is running in {folder}. Wait for it, or choose another --output.") from error
    except OSError as error:
        raise InputError(f"{folder}: cannot use it as a folder ({error.strerror}). Choose another --output.") from error
    try:
        shutil.rmtree(running, ignore_errors=True)  # left by a sweep that was killed
        running.mkdir(exist_ok=True)
        yield
    finally:
        shutil.rmtree(running, ignore_errors=True)
        lock.release()
        if not (folder / MANIFEST).exists():  # the sweep was refused
            with contextlib.suppress(OSError):
                (folder / ".lock").unlink(missing_ok=True)
                for path in made:
                    path.rmdir()


def _remove(path: Path) -> None:
    try:
        patiently(path.unlink, True)
    except PermissionError as error:
        raise RunError(f"{path} cannot be replaced ({error.strerror}). Close the program that has it open.") from error


def _text(settings: Values, key: str) -> str:
    return json.dumps(settings[key], ensure_ascii=False) if key in settings else "not set"


def _read(path: Path, *keys: str) -> Message | None:
    """None for a file that is missing or damaged."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} has format {stored['format_version']}, from a newer release. Upgrade cosim.")
    except (FileNotFoundError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        return None
    return stored if all(key in stored for key in keys) else None


def _write(path: Path, content: dict[str, Any]) -> None:
    with new_file(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}) + "\n", encoding="utf-8")
