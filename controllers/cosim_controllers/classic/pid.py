"""A PID controller."""

import math
from collections.abc import Mapping
from typing import Any

import pydantic

import cosim


class Pid(cosim.Controller):
    """output = bias + gain * (e + ∫e dt / integral_time - derivative_time * d(measurement)/dt), within min and max.

    `set_point` is a number or the name of a signal, and e = set_point + offset - measurement. The derivative acts on
    the measurement, through a filter, so that a step of the set point gives no kick. Against windup, the integral
    grows only as far as takes the output to its limit. While a measurement is missing, the output stays as it is.
    """

    def __init__(
        self,
        measurement: str,
        output: str,
        set_point: float | str,
        gain: float,
        integral_time: cosim.Duration | None = None,
        derivative_time: cosim.Duration = 0,
        derivative_filter: pydantic.PositiveFloat = 10.0,
        offset: float = 0.0,
        bias: float = 0.0,
        min: float | None = None,
        max: float | None = None,
        measurement_unit: str | None = None,
        output_unit: str | None = None,
    ) -> None:
        self._measurement, self._output, self._set_point, self._offset = measurement, output, set_point, offset
        self._gain, self._bias = gain, bias
        self._integral_time = math.inf if integral_time is None else float(cosim.seconds(integral_time))
        self._derivative_time = float(cosim.seconds(derivative_time))
        self._filter_time = self._derivative_time / derivative_filter
        self._min, self._max = -math.inf if min is None else min, math.inf if max is None else max
        if self._min > self._max:
            raise cosim.InputError(f"min ({min}) is above max ({max}). Swap them.")
        if self._integral_time == 0:
            raise cosim.InputError("integral_time must be above 0. Leave it out for no integral action.")
        if isinstance(set_point, str) and measurement_unit is None:
            raise cosim.InputError('give measurement_unit, so that the set point is read in it too ("1" for none).')
        self.inputs = dict.fromkeys(
            [measurement, *([set_point] if isinstance(set_point, str) else [])], measurement_unit
        )
        self.outputs = {output: cosim.Port(output_unit, "Set by the PID")}

    def setup(self, context: cosim.Context) -> None:
        self._step = context.step
        self._integral = self._slope = 0.0
        self._last: float | None = None
        self._held = min(max(self._bias, self._min), self._max)

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, float]:
        measured = inputs[self._measurement]
        set_point = inputs[self._set_point] if isinstance(self._set_point, str) else self._set_point
        error = set_point + self._offset - measured
        if math.isnan(error):
            self._last = None
            return {self._output: self._held}
        moved, self._last = 0.0 if self._last is None else measured - self._last, measured
        self._slope = (self._filter_time * self._slope + moved) / (self._filter_time + self._step)

        direct = self._bias + self._gain * (error - self._derivative_time * self._slope)
        grown = self._integral + self._gain * error * self._step / self._integral_time
        lowest, highest = min(self._integral, self._min - direct), max(self._integral, self._max - direct)
        self._integral = min(max(grown, lowest), highest)
        self._held = min(max(direct + self._integral, self._min), self._max)
        return {self._output: self._held}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state({"_held": self._held, **state})  # older checkpoints have none
