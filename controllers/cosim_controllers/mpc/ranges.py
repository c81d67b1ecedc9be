"""The hard bounds of the moves: the limits on the controls, and what their rates allow."""

from collections.abc import Mapping, Sequence

import numpy as np

import cosim
from cosim_controllers.support.arrays import Array

NamedLimit = tuple[str, str, cosim.Limit]
"""A limit's name, one of its signals, and the limit in that signal's unit."""


def block_starts(horizon: int, blocks: int, growth: float) -> np.ndarray:
    """The first step of each block, where each is about `growth` times as long as the one before."""
    if growth == 1:
        return np.asarray(-(-np.arange(blocks) * horizon // blocks))
    lengths = growth ** (np.arange(blocks) - blocks + 1.0)
    starts = np.round(horizon * (lengths.cumsum() - lengths) / lengths.sum()).astype(int)
    return np.asarray(np.maximum(starts, np.arange(blocks)))


def conversion(name: str, unit: str | None, wanted: str | None) -> tuple[float, float]:
    try:
        return cosim.conversion(unit, wanted)
    except cosim.InputError as error:
        raise cosim.InputError(f"'{name}': {error} Correct its unit in the objective or the limit.") from error


class Ranges:
    def __init__(
        self,
        limits: Sequence[NamedLimit],
        controls: Sequence[str],
        forecasts: Mapping[str, str | None],
        starts: np.ndarray,
        step: float,
    ) -> None:
        """`forecasts` has the unit of each column of a forecast."""
        self._controls, self._forecasts, self._starts = controls, forecasts, starts
        self._limits = [(group, controls.index(name), limit) for group, name, limit in limits if name in controls]
        self.rates = np.full(len(controls), np.inf)
        """The most that each control may change in a step."""
        self.crossed = ""
        """Which limits left no value for the first move of the last range."""
        for index, name in enumerate(controls):
            own = [limit for _, control, limit in self._limits if control == index]
            if all(limit.min is None for limit in own) or all(limit.max is None for limit in own):
                raise cosim.InputError(f"the control '{name}' needs a min and a max in the scenario's [limits].")
            for bound in (bound for limit in own for bound in limit.bound_signals if bound not in forecasts):
                raise cosim.InputError(f"'{name}' cannot be limited by '{bound}'. Use the objective's constraints.")
            low = max((limit.min for limit in own if isinstance(limit.min, float)), default=-np.inf)
            high = min((limit.max for limit in own if isinstance(limit.max, float)), default=np.inf)
            if low > high:
                raise cosim.InputError(f"{self._crossing(index, low, high)} Correct one of them.")
            self.rates[index] = min(limit.largest_change(step) for limit in own)
        self._reach = (starts[:, None] + 1) * self.rates if np.isfinite(self.rates).any() else None
        self._fixed = None
        if not any(limit.bound_signals for *_, limit in self._limits):
            self._fixed = self._of_limits(np.empty((starts[-1] + 2, 0)))

    def __call__(self, forecast: Array, last: Array | None) -> tuple[Array, Array]:
        """The lowest and highest moves, as (block, control). A min or a max outranks a rate."""
        lowest, highest = self._fixed or self._of_limits(forecast)
        if self._reach is None or last is None:
            return lowest, highest
        return (last - self._reach).clip(lowest, highest), (last + self._reach).clip(lowest, highest)

    def _of_limits(self, forecast: Array) -> tuple[Array, Array]:
        shape, starts = (len(forecast) - 1, len(self._controls)), self._starts
        lowest, highest = np.full(shape, -np.inf), np.full(shape, np.inf)
        for _, control, limit in self._limits:
            for bound, tighten, bounds in ((limit.min, np.maximum, lowest), (limit.max, np.minimum, highest)):
                if isinstance(bound, str):
                    factor, offset = conversion(bound, self._forecasts[bound], limit.unit)
                    levels = forecast[:-1, list(self._forecasts).index(bound)] * factor + offset
                    tighten(bounds[:, control], levels, out=bounds[:, control])
                elif bound is not None:
                    tighten(bounds[:, control], bound, out=bounds[:, control])
        low, high = np.maximum.reduceat(lowest, starts), np.minimum.reduceat(highest, starts)
        self.crossed = ""
        if not (clash := low > high).any():
            return low, high
        # Where no one value suits a whole block, the limits of its first step count: those are the ones applied.
        low, high = np.where(clash, lowest[starts], low), np.where(clash, highest[starts], high)
        for index in np.flatnonzero(low[0] > high[0])[:1].tolist():
            self.crossed = self._crossing(index, low[0, index], high[0, index])
        middle = (low + high) / 2
        return np.minimum(low, middle), np.maximum(high, middle)

    def _crossing(self, index: int, low: float, high: float) -> str:
        groups = " and ".join(f"'{group}'" for group, control, _ in self._limits if control == index)
        return (
            f"The limits on '{self._controls[index]}' cross: by {groups}, it must be at least {low:g} and at most "
            f"{high:g}."
        )
