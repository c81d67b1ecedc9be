"""What `design` gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.report import render
from cosim_controllers.models.base import Model


@dataclass(frozen=True, repr=False)
class Design:
    """A finished design. Print it for its verdict and its warnings."""

    folder: Path
    verdict: str
    beats_pid: bool | None
    """None where no PID applies."""
    warnings: Sequence[str]
    probe: Probe
    model: Model
    settings: Mapping[str, Any]
    """The chosen keys of the controller's table."""
    reasons: Mapping[str, str]
    figures: Mapping[str, Mapping[str, float]]
    """Of the trial, for "MPC" and for any "PID"."""

    @property
    def mpc(self) -> Path:
        return self.folder / "mpc.toml"

    @property
    def supervised(self) -> Path:
        return self.folder / "supervised.toml"

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    def __repr__(self) -> str:
        return f"<Design {self.folder}: {self.verdict}>"

    def __str__(self) -> str:
        return "\n".join([self.verdict, *(f"Warning: {text}" for text in self.warnings), f"Report: {self.report}"])

    def _repr_html_(self) -> str:
        return render("summary.html", design=self)
