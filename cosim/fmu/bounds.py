"""Holding an FMU's outputs to the bounds that it declares."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from cosim.components.ports import element_names
from cosim.fmu.instance import Report
from cosim.fmu.variables import Variable
from cosim.support.arrays import Array
from cosim.support.errors import RunError

_SLACK = 1e-4
"""A solver overshoots by its tolerance: this much of the larger of the bound and the nominal value is let pass."""


class _Bound(NamedTuple):
    column: int
    low: float
    high: float
    name: str
    variable: Variable


class OutputBounds:
    def __init__(self, outputs: Sequence[Variable], report: Report | None) -> None:
        """With `report`, leaving a declared bound is a warning, once for each output."""
        self._report, self.warned = report, list[str]()
        columns = itertools.count()
        every = [
            _Bound(next(columns), *_widened(variable), name, variable)
            for variable in outputs
            for name in element_names(variable.name, variable.shape)
        ]
        self.bounds = [bound for bound in every if _can_break(bound.variable)]

    def check(self, values: Array) -> None:
        item = values.item
        for column, low, high, name, variable in self.bounds:
            if (value := item(column)) < low or value > high:
                self._object(name, value, variable)

    def _object(self, name: str, value: float, variable: Variable) -> None:
        if variable.dtype is int and abs(value) >= 2**53:
            raise RunError(f"its output {name} = {value:g} is too large to be kept exactly. The limit is 2^53.")
        low, high = variable.bounds
        fault = f"output {name} = {value:g} is outside the bounds that it declares, [{low:g}, {high:g}]."
        if self._report is None:
            raise RunError(f'its {fault} If they do not matter, set bounds = "warn" (--bounds warn).')
        if name not in self.warned:
            self.warned.append(name)
            self._report("warning", f"The FMU's {fault}")


def _can_break(variable: Variable) -> bool:
    return math.isfinite(variable.min) or math.isfinite(variable.max) or "Int64" in variable.type


def _widened(variable: Variable) -> tuple[float, float]:
    low, high = variable.bounds
    if variable.dtype is not float:
        return low, high
    return low - _SLACK * max(abs(low), variable.nominal), high + _SLACK * max(abs(high), variable.nominal)
