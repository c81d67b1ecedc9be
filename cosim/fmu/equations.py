"""The equations of a Model Exchange FMU, on states that lie in a solver's memory."""

import ctypes
from ctypes import byref, c_double, c_size_t, c_void_p
from typing import Any

import numpy as np

from cosim.fmu.instance import DISCARD, NEVER_GOES_BACK, OK, WARNING, Instance
from cosim.support.arrays import Array

_JUST_BELOW_ZERO = -1e-100


class DiscardError(Exception):
    """The FMU cannot be evaluated there, but a shorter step may do."""


class Equations:
    def __init__(self, instance: Instance) -> None:
        description, capabilities = instance.description, instance.capabilities
        self.instance, self._handle = instance, instance.handle
        self.state_count, self.indicator_count = description.state_count, description.indicator_count
        self.wants_each_step = (
            capabilities.has("needsCompletedIntegratorStep")
            if instance.is_fmi3
            else not capabilities.has("completedIntegratorStepNotNeeded")
        )
        self.terminate, self._event = instance.boolean(), instance.boolean()
        self._time, self._nx, self._nz = c_double(), c_size_t(self.state_count), c_size_t(self.indicator_count)
        self._rates_name = "GetContinuousStateDerivatives" if instance.is_fmi3 else "GetDerivatives"
        self._set_time = instance.function("SetTime")
        self._set_states = self._bind("SetContinuousStates", self.state_count)
        self._get_rates = self._bind(self._rates_name, self.state_count)
        self._get_indicators = self._bind("GetEventIndicators", self.indicator_count)
        self._complete = self._bind("CompletedIntegratorStep", instance.provides("CompletedIntegratorStep"))
        self._completion = (self._handle, NEVER_GOES_BACK, byref(self._event), byref(self.terminate))
        self._indicators = c_double * self.indicator_count

    def _bind(self, name: str, is_needed: int) -> Any:
        return self.instance.function(name) if is_needed else lambda *_: OK

    def _check(self, name: str, status: int, may_discard: bool = False) -> None:
        if may_discard and self._is_discard(status):
            raise DiscardError
        if status != WARNING:
            raise self.instance.failure(name, status)

    def _is_discard(self, status: int) -> bool:
        return status == DISCARD

    def read_states(self, states: Array, nominals: Array) -> None:
        nominals[:] = 1.0
        if self.state_count:
            self.instance.call("GetContinuousStates", c_void_p(states.ctypes.data), self._nx)
            if self.instance.provides("GetNominalsOfContinuousStates"):
                self.instance.call("GetNominalsOfContinuousStates", c_void_p(nominals.ctypes.data), self._nx)
            # A nominal of zero would ask for no error at all.
            nominals[:] = np.where(np.isfinite(nominals) & (nominals != 0), np.abs(nominals), 1.0)

    def move_to(self, time: float, states: c_void_p | None, may_discard: bool = False) -> None:
        self._time.value = time
        if status := self._set_time(self._handle, self._time):
            self._check("SetTime", status)
        if status := self._set_states(self._handle, states, self._nx):
            self._check("SetContinuousStates", status, may_discard)

    def rates(self, time: float, states: c_void_p, rates: c_void_p) -> None:
        self.move_to(time, states, True)
        if not self.state_count:
            ctypes.memset(rates, 0, ctypes.sizeof(c_double))  # the solver's stand-in for a state
        if status := self._get_rates(self._handle, rates, self._nx):
            self._check(self._rates_name, status, True)

    def rates_at_each(self, time: float, states: Array) -> Array:
        """For each row of `states`."""
        rates = np.empty(states.shape)
        source, target = states.ctypes.data, rates.ctypes.data
        for offset in range(0, rates.nbytes, rates.strides[0]):
            self.rates(time, c_void_p(source + offset), c_void_p(target + offset))
        return rates

    def indicators(self, time: float, states: c_void_p, address: int) -> None:
        self.move_to(time, states, True)
        indicators = self._indicators.from_address(address)
        if status := self._get_indicators(self._handle, indicators, self._nz):
            self._check("GetEventIndicators", status, True)
        # To FMI, zero is on the negative side. CVODE would let an indicator leave zero unnoticed.
        if 0.0 in (values := indicators[:]):
            indicators[:] = [value or _JUST_BELOW_ZERO for value in values]

    def complete_step(self, time: float, states: c_void_p | None) -> bool:
        """Tell the FMU where it stands. Return whether it wants an event, and set `terminate`."""
        self.move_to(time, states)
        if status := self._complete(*self._completion):
            self._check("CompletedIntegratorStep", status)
        return bool(self._event)
