"""Operating limits: stated once in a scenario, then kept by controllers, counted in KPIs and drawn in the report."""

import math
from typing import Annotated, Any, Self

import pydantic

from cosim.config.settings import Settings
from cosim.support.durations import Duration, seconds
from cosim.support.units import conversion


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Names = Annotated[list[str], pydantic.BeforeValidator(_listed), pydantic.Field(min_length=1)]
"""One name, or a list of them."""


class Limit(Settings):
    """Bounds on one or more signals. A bound is a number in `unit`, or the name of a signal that gives it."""

    signals: Names
    unit: str
    min: float | str | None = None
    max: float | str | None = None
    rate: pydantic.PositiveFloat | None = None
    """The most that a signal may change in `per`, up or down."""
    per: Duration | None = None
    """One step by default."""

    @pydantic.model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min is None and self.max is None and self.rate is None:
            raise ValueError("give min, max or both, or a rate.")
        if self.per is not None and (self.rate is None or seconds(self.per) == 0):
            raise ValueError("'per' is the time of a 'rate', and must be above 0. Give both, or remove it.")
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}). Swap them.")
        return self

    def to(self, unit: str | None) -> "Limit":
        """The same limit with its numbers in another unit."""
        factor, offset = conversion(self.unit, unit)
        bounds = {"min": self.min, "max": self.max}
        numbers = {side: bound * factor + offset for side, bound in bounds.items() if isinstance(bound, float)}
        rate = self.rate and self.rate * abs(factor)
        return self.model_copy(update={"unit": unit or self.unit, "rate": rate, **numbers})

    def largest_change(self, step: float) -> float:
        """That the rate allows in one step of `step` seconds. Infinite without a rate."""
        if self.rate is None:
            return math.inf
        return self.rate if self.per is None else self.rate * step / float(seconds(self.per))

    @property
    def bound_signals(self) -> list[str]:
        return [bound for bound in (self.min, self.max) if isinstance(bound, str)]
