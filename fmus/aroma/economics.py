"""What a step of the AROMA network costs. The MPC's objective and the meter share the formulas."""

from collections.abc import Mapping
from typing import Any

from cosim_controllers import Objective

import cosim

SPECIFIC_HEAT = 4185.0  # J/(kg K)
BOILER_EFFICIENCY = 0.84
JOULES_PER_KWH = 3.6e6

LOAD_TEMPERATURES = [f"T{load}_s" for load in range(1, 6)]
SIGNALS = {"T0_s": "degC", "T0_r": "degC", "q0": "kg/s", "c_elec": "1/kWh", **dict.fromkeys(LOAD_TEMPERATURES, "degC")}


def boiler_power(signals: Mapping[str, Any]) -> Any:
    return SPECIFIC_HEAT * signals["q0"] * (signals["T0_s"] - signals["T0_r"])


def step_cost(signals: Mapping[str, Any], step: float) -> Any:
    return signals["c_elec"] * boiler_power(signals) * step / JOULES_PER_KWH / BOILER_EFFICIENCY


class Economics(Objective):
    """The price of the boiler's electricity, and a pull on the last step so that a plan leaves heat in the pipes."""

    inputs = SIGNALS
    terminal_signals = LOAD_TEMPERATURES

    def __init__(self, terminal_weight: float = 10.0, terminal_temperature: float = 75.0) -> None:
        self.terminal_weight, self.terminal_temperature = terminal_weight, terminal_temperature

    def stage(self, signals: Mapping[str, Any], step: float) -> Any:
        return step_cost(signals, step)

    def terminal(self, signals: Mapping[str, Any]) -> Any:
        return self.terminal_weight * sum(
            (signals[name] - self.terminal_temperature) ** 2 for name in LOAD_TEMPERATURES
        )

    def tuning_signals(self, signals: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"P_boiler": (boiler_power(signals) - 7e5) / 3e5}


class Meter(cosim.Controller):
    """Publishes each step's power, cost and violation, whichever controller runs."""

    inputs = {**SIGNALS, "T_s_min": "degC"}
    outputs = {
        "P_boiler": cosim.Port("W", "Boiler power"),
        "cost": cosim.Port("1", "Cost of the step"),
        "violation": cosim.Port("1", "The paper's ζ: kg/s outside the flow limits plus K below the loads' limit"),
    }

    def setup(self, context: cosim.Context) -> None:
        flow = context.limits["flow"].to("kg/s")
        if not isinstance(flow.min, float) or not isinstance(flow.max, float):
            raise cosim.InputError("the meter needs numbers for the min and max of the limit 'flow'.")
        self._step, self._flow_min, self._flow_max = context.step, flow.min, flow.max

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, float]:
        signals = dict(zip(inputs, inputs.array.tolist(), strict=True))
        shortfalls = [self._flow_min - signals["q0"], signals["q0"] - self._flow_max]
        shortfalls += [signals["T_s_min"] - signals[name] for name in LOAD_TEMPERATURES]
        return {
            "P_boiler": boiler_power(signals),
            "cost": step_cost(signals, self._step),
            "violation": sum(max(shortfall, 0.0) for shortfall in shortfalls),
        }
