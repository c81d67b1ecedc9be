"""What a sweep gives back, and its table."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.reporting.case_table import Case, kpi_columns, kpi_value, shown, swept_keys
from cosim.support.files import new_file
from cosim.support.html_tables import html_heading, html_table

FORMAT_VERSION = 1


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

    def to_pandas(self) -> Any:
        """A pandas data frame with a row for each case: its swept values, seed, status and KPIs.

        `frame.attrs["units"]` has each KPI's unit.
        """
        import pandas as pd

        keys, kpis = swept_keys(self.cases), kpi_columns(self.cases)
        taken = [*keys, "seed", "status", *(name for name, _ in kpis)]
        names = [name if taken.count(name) == 1 else f"kpis.{name} [{unit}]" for name, unit in kpis]
        rows = [
            [*map(case.values.get, keys), case.seed, case.status, *(kpi_value(case, *kpi) for kpi in kpis)]
            for case in self
        ]
        index = pd.Index([case.number for case in self], name="case")
        frame = pd.DataFrame(rows, index, [*keys, "seed", "status", *names])
        frame.attrs["units"] = {name: unit or None for name, (_, unit) in zip(names, kpis, strict=True)}
        return frame

    def _repr_html_(self) -> str:
        keys, kpis = swept_keys(self.cases), kpi_columns(self.cases)
        header = ["Case", *keys, "Seed", "Status", *(f"{name} [{unit}]" if unit else name for name, unit in kpis)]
        rows = (
            [
                *map(shown, [case.number, *map(case.values.get, keys), case.seed, case.status]),
                *("" if kpi_value(case, name, unit) is None else case.kpis[name] for name, unit in kpis),
            ]
            for case in self
        )
        return (
            html_heading("Sweep", f"{len(self)} cases, {len(self.failed)} failed, report in {self.report}")
            + html_table(header, rows)
            + html_table(("Case", "Error"), ((case.number, case.error) for case in self.failed), "Failures")
        )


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
