"""An FMU's variables, and the ports that they become."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cosim.components.ports import Port
from cosim.support.errors import listing
from cosim.support.units import defined_unit

Value = bool | int | float | str
_Dtype = type[Any]

_EXACT = 2**53 - 1
"""The bus holds doubles, which cannot tell larger whole numbers apart."""

_RANGES: dict[str, tuple[float, float]] = {
    **{f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32)},
    **{f"UInt{bits}": (0, 2**bits - 1) for bits in (8, 16, 32)},
    "Integer": (-(2**31), 2**31 - 1),
    "Int64": (-_EXACT, _EXACT),
    "UInt64": (0, _EXACT),
    "Float32": (-3.4028234e38, 3.4028234e38),
}
DTYPES: dict[str, type] = {
    **dict.fromkeys((*_RANGES, "Enumeration"), int),
    **dict.fromkeys(("Real", "Float32", "Float64"), float),
    "Boolean": bool,
    **dict.fromkeys(("String", "Binary", "Clock"), str),
}


@dataclass(frozen=True)
class Variable:
    name: str
    reference: int
    type: str
    """As FMI names it: Real, Float32, UInt8, String and so on."""
    causality: str
    variability: str
    initial: str | None
    description: str = ""
    unit: str | None = None
    base_unit: Mapping[str, float] = field(default_factory=dict)
    """How the FMU defines that unit."""
    difference: bool = False
    start: tuple[Value, ...] = ()
    """Flat; empty if there is none."""
    min: float = -math.inf
    max: float = math.inf
    nominal: float = 1.0
    items: Mapping[str, int] = field(default_factory=dict)
    """An enumeration's."""
    shape: tuple[int, ...] = ()
    sized_by: Mapping[int, int] = field(default_factory=dict)
    """For an axis, the reference of the variable that holds its length."""
    clocked: bool = False

    @property
    def dtype(self) -> _Dtype:
        return DTYPES[self.type]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_accessible(self) -> bool:
        return self.type not in ("Binary", "Clock") and not self.clocked

    @property
    def can_be_port(self) -> bool:
        return self.is_accessible and self.size > 0 and not (self.dtype is str and self.shape)

    @property
    def is_constant(self) -> bool:
        return self.variability == "constant"

    @property
    def is_tunable(self) -> bool:
        return (self.causality, self.variability) == ("parameter", "tunable")

    @property
    def exact_unit(self) -> str | None:
        return defined_unit(self.unit, self.base_unit) if self.unit and self.base_unit else self.unit

    @property
    def is_settable(self) -> bool:
        """Before the run, that is."""
        given = self.causality == "input" or self.initial in ("exact", "approx")
        return given and not self.is_constant and self.is_accessible

    @property
    def bounds(self) -> tuple[float, float]:
        """The declared ones, within what the type can hold."""
        numbers = self.items.values()
        low, high = (min(numbers), max(numbers)) if numbers else _RANGES.get(self.type, (-math.inf, math.inf))
        return max(self.min, low), min(self.max, high)

    @property
    def stated_bounds(self) -> str:
        if self.items:
            return listing([f"{item} = {number}" for item, number in self.items.items()])
        return ", ".join(f"{side} {x:g}" for side, x in (("min", self.min), ("max", self.max)) if math.isfinite(x))

    def start_values(self) -> list[Value]:
        """One for each element."""
        if len(self.start) == self.size:
            return list(self.start)
        return [self.start[0] if self.start else self.dtype()] * self.size

    def port(self, *, bounded: bool = False) -> Port:
        low, high = self.bounds if bounded else (-math.inf, math.inf)
        return Port(
            self.exact_unit,
            self.description,
            dtype=self.dtype,
            shape=self.shape,
            min=low if math.isfinite(low) else None,
            max=high if math.isfinite(high) else None,
            difference=self.difference,
        )
