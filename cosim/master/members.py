"""A component in a scenario: its name, its rate, and how its ports are bound to signals."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import pydantic

from cosim.components.base import Component, Controller, Disturbance, Plant, Supervisor
from cosim.components.ports import Port
from cosim.config.settings import Settings
from cosim.support.errors import InputError
from cosim.support.units import conversion

STAGES = (Disturbance, Plant, Controller, Supervisor)


class Binding(Settings):
    """How a port meets the bus. A value is scaled, then offset, on its way into an input or out of an output."""

    signal: str | None = None
    unit: str | None = None
    """On the bus's side."""
    scale: float = 1.0
    offset: float = 0.0
    delayed: pydantic.StrictBool = False
    initial: float | None = None
    value: bool | float | str | list[Any] | None = None
    """A constant for an input, which then reads no signal."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: Any) -> Any:
        return {"signal": given} if isinstance(given, str) else given

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.value is not None and (self.signal or self.delayed):
            raise ValueError("an input with a constant value reads no signal. Remove 'value', or the other keys.")
        return self


class Face(NamedTuple):
    """A port as the bus sees it, and the factor and offset between the two, in the direction of the values."""

    port: Port
    factor: float
    offset: float


_AS_IT_IS = Binding()


@dataclass(frozen=True)
class Member:
    name: str
    component: Component
    bind: Mapping[str, Binding] = field(default_factory=dict)
    every: int = 1
    """It runs at each so many ticks."""
    true_values: bool = False
    """It reads signals without the sensors' noise and faults, as plants always do."""

    @property
    def stage(self) -> int:
        return next(number for number, kind in enumerate(STAGES) if isinstance(self.component, kind))

    def ports(self, side: str) -> dict[str, Port]:
        declared = getattr(self.component, side)
        if not isinstance(declared, Mapping) or not all(isinstance(p, Port | str | None) for p in declared.values()):
            raise InputError(f"'{self.name}': {side} must map each name to a unit or a Port, like {{'T': 'degC'}}.")
        return {name: port if isinstance(port, Port) else Port(port) for name, port in declared.items()}

    def binding(self, port_name: str) -> Binding:
        return self.bind.get(port_name, _AS_IT_IS)

    def signal_name(self, port_name: str) -> str:
        return self.binding(port_name).signal or port_name

    def face(self, side: str, name: str, port: Port) -> Face:
        binding = self.binding(name)
        if binding is _AS_IT_IS:
            return Face(port, 1.0, 0.0)
        factor, offset = binding.scale, binding.offset
        if side == "outputs" and (binding.value is not None or binding.delayed or binding.initial is not None):
            raise InputError("it is an output, and only an input takes 'value', 'delayed' or 'initial'.")
        if binding.initial is not None and not (binding.delayed or port.delayed):
            raise InputError("'initial' is for a delayed input. Add delayed = true, or remove it.")
        if binding.unit and (factor, offset) == (1, 0):
            ends = (port.unit, binding.unit) if side == "outputs" else (binding.unit, port.unit)
            try:
                factor, offset = conversion(*ends, difference=port.difference)
            except InputError as error:
                if "scale" not in binding.model_fields_set:
                    raise InputError(f"{error} Correct the unit, or give the 'scale' too, even if it is 1.") from error
        if (factor, offset) != (1, 0):
            if port.dtype is str or (side == "inputs" and port.dtype is not float):
                raise InputError(f"a port of type {port.dtype.__name__} cannot be scaled or converted.")
            port = replace(port, dtype=float)
        initial = port.initial if binding.initial is None else binding.initial * factor + offset
        if port.dtype is not float and initial != (0 if port.dtype is str else port.dtype(initial)):
            raise InputError(f"a port of type {port.dtype.__name__} cannot start at {initial:g}. Correct 'initial'.")
        port = replace(port, unit=binding.unit or port.unit, delayed=port.delayed or binding.delayed, initial=initial)
        return Face(port, factor, offset)
