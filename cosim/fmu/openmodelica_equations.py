"""The equations of OpenModelica's FMUs, which bring only a part of their variables up to date when asked for rates."""

from collections.abc import Callable
from ctypes import byref, c_double, c_size_t, c_uint, c_void_p

import numpy as np

from cosim.fmu.equations import Equations
from cosim.fmu.instance import ERROR, WARNING, Instance
from cosim.support.arrays import Array


class OpenModelicaEquations(Equations):
    """Reading a variable updates all of them. But it also enters the point in the history of a delay, for good."""

    def __init__(self, instance: Instance, keeps_history: bool, has_integrands: bool) -> None:
        super().__init__(instance)
        self._keeps_history = keeps_history
        self._get_real = instance.function("GetReal")
        self._no_variables = (self._handle, byref(c_uint()), c_size_t(0), byref(c_double()))
        self._unused_rates, self._latest = (c_double * self.state_count)(), self._indicators()
        self._sides: list[bool] = []
        description = instance.description
        self._nominals = [description.variables[description.states[name]].nominal for name in description.derivatives]
        self._complete = _after(self._update_rates, self._complete)
        if keeps_history:
            self._get_rates = self._twice(self._get_rates)
        if has_integrands:
            self._get_rates = _after(self._update_all, self._get_rates)
        if self.indicator_count and not keeps_history:
            self._get_indicators = _after(self._update_all, self._get_indicators)

    def _is_discard(self, status: int) -> bool:
        """It has an error for a trial beyond where its equations hold, and is none the worse for it."""
        return status == ERROR or super()._is_discard(status)

    def _update_all(self) -> int:
        return int(self._get_real(*self._no_variables))

    def _update_rates(self) -> int:
        return int(self._get_rates(self._handle, self._unused_rates, self._nx))

    def _twice(self, get_rates: Callable[..., int]) -> Callable[..., int]:
        """A plug flow may be computed before its inlet is, from the last trial's. That would ruin the Jacobian."""
        again = _after(lambda: int(self._set_time(self._handle, self._time)), get_rates)
        return _after(lambda: get_rates(self._handle, self._unused_rates, self._nx), again)

    def read_states(self, states: Array, nominals: Array) -> None:
        super().read_states(states, nominals)
        nominals[: self.state_count] = self._nominals  # asked for them, it answers 1
        if self._keeps_history:
            self._sides = self._read_sides()

    def complete_step(self, time: float, states: c_void_p | None) -> bool:
        """With a history, a condition that no rate depends on shows its change only at the end of a step."""
        return super().complete_step(time, states) or (self._keeps_history and self._read_sides() != self._sides)

    def _read_sides(self) -> list[bool]:
        if status := self._get_indicators(self._handle, self._latest, self._nz):
            self._check("GetEventIndicators", status)
        return list(np.greater(self._latest, 0))


def _after(update: Callable[[], int], call: Callable[..., int]) -> Callable[..., int]:
    """Each gives an FMI status."""
    return lambda *arguments: status if (status := update()) > WARNING else call(*arguments)
