"""Disturbances that know their future: a repeating profile, and random steps."""

import functools
from typing import Any, Literal, Self

import numpy as np
import pydantic

from cosim.components.base import Context, Disturbance
from cosim.components.ports import Port, Role
from cosim.config.settings import Settings
from cosim.support.arrays import Array
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError

ROUNDING = 1e-6
"""A change this many steps after a step's time was meant to fall on it."""


class Described(Settings):
    unit: str | None = None
    description: str = ""


class Change(Settings):
    """From the time `at` on, a signal is `factor` times what it was, plus `offset`."""

    at: Duration
    factor: float = 1.0
    offset: float = 0.0

    @functools.cached_property
    def _start(self) -> float:
        return float(seconds(self.at))

    def apply(self, values: Any, times: Any) -> Any:
        return np.where(times >= self._start, values * self.factor + self.offset, values)


class Curve(Described):
    values: list[float] | None = None
    """Its own values, in place of the profile's."""
    gain: float = 1.0
    offset: float = 0.0
    change: Change | None = None


class Profile(Disturbance):
    """Signals that repeat each period, as offset + gain * value.

    The values share the period evenly, or start at `times`. With `scale`, each signal is multiplied by its own random
    factor from that range, drawn anew each period.
    """

    def __init__(
        self,
        signals: dict[str, Curve],
        period: Duration = "1d",
        values: list[float] | None = None,
        times: list[Duration] | None = None,
        scale: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        self.outputs = {name: Port(curve.unit, curve.description) for name, curve in signals.items()}
        self._period, self._scale = float(seconds(period)), scale
        self._changes = [(column, curve.change) for column, curve in enumerate(signals.values()) if curve.change]
        shapes = {name: curve.values or values or [] for name, curve in signals.items()}
        count = len(times) if times else max(map(len, shapes.values()), default=0)
        if count == 0 or self._period == 0:
            raise InputError("a profile needs a signal, its values, and a period above 0.")
        for name, shape in shapes.items():
            if len(shape) != count:
                raise InputError(f"'{name}' has {len(shape)} values, where {count} are needed.")
        starts = [float(seconds(t)) for t in times] if times else np.arange(count) * self._period / count
        self._starts = np.array(starts)
        if np.any(np.diff(self._starts) <= 0) or self._starts[-1] >= self._period:
            raise InputError("the times must rise, and stay below the period.")
        if scale[0] > scale[1]:
            raise InputError("scale is [lowest, highest]. Swap the two.")
        table = np.column_stack([c.offset + c.gain * np.array(shapes[name]) for name, c in signals.items()])
        # Before the first start, the last value still holds from the period before.
        self._rows = np.vstack([table[-1], table])

    def setup(self, context: Context) -> None:
        self._slack = ROUNDING * context.step
        self._factors = functools.lru_cache(64)(lambda n: context.random(n).uniform(*self._scale, len(self.outputs)))

    def forecast(self, times: Array) -> Array:
        periods, phases = np.divmod(times + self._slack, self._period)
        values: Array = self._rows.take(self._starts.searchsorted(phases, "right"), 0)
        if self._scale != (1, 1):
            if len(among := set(periods.tolist())) == 1:
                values *= self._factors(int(among.pop()))
            for period in among:
                values[periods == period] *= self._factors(int(period))
        for column, change in self._changes:
            values[:, column] = change.apply(values[:, column], times + self._slack)
        return values


class Range(Described):
    min: float
    max: float
    dtype: Literal["float", "int", "bool"] | None = None
    """With int or bool, each whole number from `min` to `max` is as likely as another."""

    @pydantic.model_validator(mode="after")
    def _check_whole(self) -> Self:
        if self.port_dtype is not float and any(self.port_dtype(end) != end for end in (self.min, self.max)):
            raise ValueError("min and max must be whole numbers for an int, and 0 or 1 for a bool.")
        return self

    @property
    def port_dtype(self) -> type:
        return {"int": int, "bool": bool}.get(self.dtype or "", float)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        if self.port_dtype is float:
            return random.uniform(self.min, self.max, count)
        return random.integers(int(self.min), int(self.max) + 1, count).astype(float)


class RandomSteps(Disturbance):
    """Signals that jump, each at its own times, to a random level and hold it for a random time within `hold`."""

    _BLOCK = 4096
    """Steps drawn at once. Each block has its own random stream, so any time can be asked for in any order."""

    def __init__(self, signals: dict[str, Range], hold: tuple[Duration, Duration], role: Role = "disturbance") -> None:
        self.outputs = {name: Port(s.unit, s.description, role=role, dtype=s.port_dtype) for name, s in signals.items()}
        self._signals, self._hold = signals, [float(seconds(time)) for time in hold]
        if not signals or self._hold[0] > self._hold[1] or any(s.min > s.max for s in signals.values()):
            raise InputError("give at least one signal, each min at most its max, and hold as [shortest, longest].")

    def setup(self, context: Context) -> None:
        self._context = context
        self._block = functools.lru_cache(4)(self._draw_block)

    def _draw_block(self, number: int) -> Array:
        shortest, longest = (max(round(time / self._context.step), 1) for time in self._hold)
        columns = []
        for index, signal in enumerate(self._signals.values()):
            random = self._context.random(index, number)
            ends = random.integers(shortest, longest + 1, self._BLOCK).cumsum()
            levels = signal.draw(random, self._BLOCK)
            columns.append(levels[ends.searchsorted(np.arange(self._BLOCK), side="right")])
        return np.column_stack(columns)

    def forecast(self, times: Array) -> Array:
        ticks = (round(time / self._context.step) for time in times.tolist())
        return np.array([self._block(tick // self._BLOCK)[tick % self._BLOCK] for tick in ticks])
