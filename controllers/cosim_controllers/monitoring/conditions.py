"""The noise and the controller that a baseline was made under, so that a run under others can say so."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

import cosim
from cosim_controllers.models.base import Model
from cosim_controllers.support.arrays import Array

_MOST_NAMES = 3


@runtime_checkable
class Predictive(Protocol):
    """What a baseline needs of a controller that has a model."""

    model: Model
    unmeasured: list[str]

    def summary(self) -> dict[str, str | float]: ...

    def decision(self) -> Any: ...


def conditions_of(context: cosim.Context, signals: Mapping[str, str]) -> dict[str, Any]:
    return {
        "noise": {name: abs(context.sensor_noise(name, unit, 1.0)) for name, unit in signals.items()},
        "controllers": {name: controller.summary() for name, controller in _predictive(context).items()},
    }


def misfits(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """How the conditions of a run differ from those of its baseline, in words."""
    found = []
    for word, low, high in (("less", then, now), ("more", now, then)) if "noise" in then else ():
        if names := [name for name, size in high["noise"].items() if size > 1.5 * low["noise"].get(name, 0)]:
            others = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            found.append(f"{word} noise on {', '.join(names[:_MOST_NAMES])}{others}")
    for name, settings in then.get("controllers", {}).items():
        for key, value in settings.items():
            if now["controllers"].get(name, settings).get(key, value) != value:
                found.append(f"another model in '{name}'" if key == "model" else f"{name}.{key} = {str(value).lower()}")
    return found


class Recorder(cosim.Supervisor):
    """Joins the run of a baseline, to note its conditions and what its controller saw and did."""

    def __init__(self, signals: Mapping[str, str]) -> None:
        self._signals = signals
        self.controller: Predictive | None = None
        self._inputs, self._outputs = list[Array](), list[Array]()

    def setup(self, context: cosim.Context) -> None:
        self.conditions, found = conditions_of(context, self._signals), _predictive(context)
        self.controller = found.get("controller") or next(iter(found.values()), None)

    def step(self, time: float, inputs: cosim.Inputs) -> None:
        if self.controller:
            decision = self.controller.decision()
            self._inputs.append(decision.inputs)
            self._outputs.append(decision.outputs)

    def rows(self) -> tuple[Array, Array]:
        return np.array(self._inputs), np.array(self._outputs)

    def get_state(self) -> dict[str, Any]:
        """Its run is never resumed."""
        return {}


def _predictive(context: cosim.Context) -> dict[str, Predictive]:
    return {name: each for name, each in context.components.items() if isinstance(each, Predictive)}
