"""Operating limits: stated once in a scenario, then kept by controllers, counted in KPIs and drawn in the report."""

from typing import Annotated, Any, Self

import pydantic

from cosim.config.settings import Settings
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

    @pydantic.model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both.")
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}). Swap them.")
        return self

    def to(self, unit: str | None) -> "Limit":
        """The same limit with its numbers in another unit."""
        factor, offset = conversion(self.unit, unit)
        bounds = {"min": self.min, "max": self.max}
        numbers = {side: bound * factor + offset for side, bound in bounds.items() if isinstance(bound, float)}
        return self.model_copy(update={"unit": unit or self.unit, **numbers})

    @property
    def bound_signals(self) -> list[str]:
        return [bound for bound in (self.min, self.max) if isinstance(bound, str)]
