"""What a sweep gives back, and its table."""

import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.files import new_file
from cosim.kpis import Figure

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Case:
    number: int
    values: Mapping[str, Any]
    """By swept key."""
    seed: int | None
    status: str = "not run"
    """completed, stopped (early, by a component), failed, crashed or timed out."""
    error: str = ""
    kpis: Mapping[str, Figure] = field(default_factory=dict)
    seconds: float | None = None
    log: Path | None = None

    @property
    def succeeded(self) -> bool:
        return self.status in ("completed", "stopped")


@dataclass(frozen=True, repr=False)
class Sweep:
    """The cases of a sweep, in the order of its table."""

    cases: Sequence[Case]
    table: Path
    report: Path
    reused: int
    """How many had been completed by an earlier call."""

    @property
    def failed(self) -> list[Case]:
        return [case for case in self.cases if not case.succeeded]

    def __iter__(self) -> Iterator[Case]:
        return iter(self.cases)

    def __len__(self) -> int:
        return len(self.cases)

    def __repr__(self) -> str:
        return f"<Sweep {self.table.parent}: {len(self.cases)} cases, {len(self.failed)} failed>"


def swept_keys(cases: Sequence[Case]) -> list[str]:
    return list(dict.fromkeys(key for case in cases for key in case.values if key != "seed"))


def kpi_columns(cases: Sequence[Case]) -> list[tuple[str, str]]:
    """Names and units. A KPI whose unit differs between cases gets a column for each."""
    return list(dict.fromkeys((name, figure.unit) for case in cases for name, figure in case.kpis.items()))


def kpi_value(case: Case, name: str, unit: str) -> float | None:
    figure = case.kpis.get(name)
    return figure.value if figure is not None and figure.unit == unit else None


def shown(value: Any) -> str:
    """A swept value, short enough for a screen."""
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else "" if value is None else json.dumps(value, ensure_ascii=False)


def write_table(cases: Sequence[Case], path: Path) -> None:
    keys, kpis = swept_keys(cases), kpi_columns(cases)
    before, after = ["case", *keys, "seed", "status"], ["seconds", "log", "error", "format_version"]
    names = [f"{name} [{unit}]" if unit else f"kpis.{name}" if name in before + after else name for name, unit in kpis]
    with new_file(path, overwrite=True) as scratch, scratch.open("w", newline="", encoding="utf-8") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, [*before, *names, *after]))
        for case in cases:
            log = case.log and case.log.relative_to(path.parent).as_posix()
            row = [case.number, *map(case.values.get, keys), case.seed, case.status]
            row += [kpi_value(case, *kpi) for kpi in kpis]
            seconds = case.seconds and round(case.seconds, 3)
            writer.writerow(map(_cell, [*row, seconds, log, " ".join(case.error.split()), FORMAT_VERSION]))


def _cell(value: Any) -> Any:
    if type(value) in (int, float):
        return value
    text = shown(value).encode(errors="backslashreplace").decode().replace("\r", "\\r")
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t")) else text  # a spreadsheet would run it
