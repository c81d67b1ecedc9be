"""An objective that needs no code: keep signals at their set points."""

from collections.abc import Collection, Mapping
from typing import Any

import pydantic

import cosim
from cosim_controllers.mpc.objective import Objective


class Target(cosim.Settings):
    set_point: float | str
    """A number, or a signal, whose forecast the MPC follows."""
    unit: str
    """Of the set point and of the error that is squared."""
    weight: pydantic.PositiveFloat = 1.0


class Tracking(Objective):
    """A step costs the sum of weight * (signal - set point)², and the horizon's end `terminal_factor` times that."""

    def __init__(self, targets: dict[str, Target], terminal_factor: pydantic.NonNegativeFloat = 1.0) -> None:
        if not targets:
            raise cosim.InputError('targets is empty. Add one, like targets.h1 = { set_point = 12, unit = "cm" }.')
        self.targets, self._terminal_factor = targets, terminal_factor
        self.inputs = {name: target.unit for name, target in targets.items()}
        for target in targets.values():
            if isinstance(target.set_point, str):
                self.inputs.setdefault(target.set_point, target.unit)

    def stage(self, signals: Mapping[str, Any], step: float) -> Any:
        return self._cost(signals)

    def terminal(self, signals: Mapping[str, Any]) -> Any:
        return self._terminal_factor * self._cost(signals)

    def _cost(self, signals: Mapping[str, Any]) -> Any:
        return sum(
            target.weight * (signals[name] - self._set_point(target, signals)) ** 2
            for name, target in self.targets.items()
        )

    def _set_point(self, target: Target, signals: Mapping[str, Any]) -> Any:
        if not isinstance(target.set_point, str):
            return target.set_point
        # A signal is read in one unit, though targets in several may follow it.
        factor, offset = cosim.conversion(self.inputs[target.set_point], target.unit)
        return signals[target.set_point] * factor + offset


def out_of_reach(objective: Objective, movable: Collection[str]) -> str | None:
    """The targets whose error no move can change, and the mend."""
    targets = objective.targets if isinstance(objective, Tracking) else {}
    idle = [f"'{name}'" for name, target in targets.items() if name not in movable and target.set_point not in movable]
    if not idle:
        return None
    return (
        f"The MPC cannot steer {' and '.join(idle)}: a target must be a control or an output of the model "
        f"({', '.join(movable)}). Correct the target, or take a model that predicts it."
    )
