"""A scenario's plant, with its disturbances and its controls in the hands of the design."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim_controllers.support.arrays import Array

DRIVER = "design driver"
HEALTHY = {table: {"replace": True} for table in ("faults", "kpis")}
"""Laid over a scenario, this leaves out its faults, and the figures that may refer to them."""

Law = Callable[[int, Array], Array]
"""The controls, from the number of the step and the true values of what is read."""


class Driver(cosim.Controller):
    def __init__(self, reads: Mapping[str, str | None], writes: Mapping[str, cosim.Port], law: Law) -> None:
        self.inputs, self.outputs, self._law = reads, writes, law

    def setup(self, context: cosim.Context) -> None:
        self._context = context

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        return self._law(round((time - self._context.start) / self._context.step), inputs.array)

    def get_state(self) -> dict[str, Any]:
        raise NotImplementedError


class _Replay(cosim.Disturbance):
    def __init__(self, ports: Mapping[str, cosim.Port], table: Array) -> None:
        self.outputs, self._table = ports, table

    def setup(self, context: cosim.Context) -> None:
        self._context = context

    def forecast(self, times: Array) -> Array:
        rows = np.rint((times - self._context.start) / self._context.step).astype(int)
        return self._table.take(rows, axis=0, mode="clip")

    def get_state(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class Rig:
    scenario: Path
    changes: Mapping[str, Mapping[str, Any]]
    """To the tables of its components."""
    step: float
    course: Mapping[str, Array]
    """Each signal that the controls have no effect on, over the scenario's run."""
    replayed: Mapping[str, cosim.Port]
    """Those of `course` that the rig writes itself, since a table may end long before an experiment does."""

    def run(self, driver: Driver, steps: int, values: Mapping[str, Array], output: Path, **options: Any) -> cosim.Log:
        """Signals that `values` leaves out stay at their first value. A run that fails gives the log that it left."""
        components: dict[str, cosim.Component] = {DRIVER: driver}
        if self.replayed:
            columns = [values.get(name, np.full(steps + 1, self.course[name][0])) for name in self.replayed]
            components["design replay"] = _Replay(self.replayed, np.column_stack(columns))
        scenario = overlaid(self.scenario, {**self.changes, DRIVER: {"true_values": True}})
        scenario["duration"] = steps * cosim.seconds(self.step)
        return run_as_far_as_it_goes(scenario, output, components=components, **options)


def overlaid(scenario: Path, components: Mapping[str, Any]) -> dict[str, Any]:
    exact = {"forecast_errors": {"replace": True}, "realtime": None}
    return {"extends": str(scenario), "components": dict(components), **HEALTHY, **exact}


def run_as_far_as_it_goes(scenario: Mapping[str, Any], output: Path, **options: Any) -> cosim.Log:
    output.unlink(missing_ok=True)
    try:
        with warnings.catch_warnings(action="ignore"):
            return cosim.run(scenario, output=output, **options)
    except cosim.RunError:
        with suppress(cosim.InputError):
            if len((log := cosim.Log(output)).time) > 1:
                return log
        raise


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="cosim-design-") as folder:
        yield Path(folder)
