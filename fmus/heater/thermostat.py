"""The simple rival of the heater's MPC."""

import math

import cosim


class Thermostat(cosim.Controller):
    """On below the set point + `on_below`, and off above the set point + `off_above`, after at least `least_time`."""

    inputs = {"T": "degC", "T_set": "degC"}
    outputs = {"on": cosim.Port("1", "Set by the thermostat", dtype=bool)}

    def __init__(self, on_below: float, off_above: float, least_time: cosim.Duration) -> None:
        self.on_below, self.off_above, self.least_time = on_below, off_above, float(cosim.seconds(least_time))
        self.is_on, self.since = False, -math.inf

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, bool]:
        wanted = inputs["T"] - inputs["T_set"] < (self.off_above if self.is_on else self.on_below)
        if wanted != self.is_on and time - self.since >= self.least_time:
            self.is_on, self.since = wanted, time
        return {"on": self.is_on}
