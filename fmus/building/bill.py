"""What the heat pump's electricity costs."""

from collections.abc import Mapping
from typing import Any

from cosim_controllers import Objective

import cosim


class Bill(Objective):
    """The MPC counts `P.mean` with the step that it is the mean of, and so with that step's price."""

    inputs = {"P.mean": "kW", "price": "1/kWh"}

    def stage(self, signals: Mapping[str, Any], step: float) -> Any:
        return signals["price"] * signals["P.mean"] * step / 3600


class Meter(cosim.Controller):
    inputs = {"P.mean": "kW", "price": "1/kWh"}
    outputs = {"cost": cosim.Port("1", "Cost of the step that ended here")}

    def setup(self, context: cosim.Context) -> None:
        self.hours, self.last_price = context.step / 3600, 0.0

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, float]:
        cost, self.last_price = self.last_price * inputs["P.mean"] * self.hours, inputs["price"]
        return {"cost": cost}
