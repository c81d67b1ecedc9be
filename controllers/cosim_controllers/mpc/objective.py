"""What an MPC minimises. Each plant brings its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import cosim


class Objective(cosim.Part):
    """Costs over named signals. The methods get CasADi symbols, so they use arithmetic and `casadi` functions."""

    inputs: Mapping[str, str | None] = {}
    """The signals that it reads, with their units: any of the model's, and others, which come as forecasts."""
    terminal_signals: Sequence[str] = ()
    """The outputs that the tunable terminal cost acts on. By default, all."""

    def stage(self, signals: Mapping[str, Any], step: float) -> Any:
        """The cost of one step of `step` seconds."""
        raise NotImplementedError(f"{type(self).__name__} needs a method stage(self, signals, step)")

    def terminal(self, signals: Mapping[str, Any]) -> Any:
        """The cost of where the horizon ends."""
        return 0

    def constraints(self, signals: Mapping[str, Any]) -> Mapping[str, Any]:
        """Expressions to keep at or below zero, by name, for what the scenario's limits cannot say. They are soft."""
        return {}

    def tuning_signals(self, signals: Mapping[str, Any]) -> Mapping[str, Any]:
        """Expressions that the tunable stage cost sees beside the controls and outputs. Scale them to about ±1."""
        return {}
