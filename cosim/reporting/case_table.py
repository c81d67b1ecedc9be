"""Many runs as a table: a row for each case, with the settings that differ and the KPIs."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cosim.log.kpis import Figure

Item = TypeVar("Item")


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


def short_key(key: str) -> str:
    return key.removeprefix("components.")


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in table.items():
        flat |= flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {short_key(prefix + name): value}
    return flat


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly from the first to the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(number * (len(items) - 1) / (most - 1))] for number in range(most)]
