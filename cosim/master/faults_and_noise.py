"""What a scenario does to its signals: scheduled faults, sensor noise, and errors in forecasts.

Each follows from the time and the seed, so none has a state.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from cosim.components.base import random_stream
from cosim.components.limits import Names
from cosim.components.ports import Signal
from cosim.config.settings import Settings
from cosim.master.clock import Clock
from cosim.support.arrays import Array
from cosim.support.durations import Duration, seconds
from cosim.support.errors import suggest

_BLOCK = 256
"""Ticks drawn at once. Each block has its own random stream, so any time can be asked for in any order."""
_ROUNDING = 1e-6

Effect = Callable[[Array, Array], None]
"""Changes a value in place, given what it was at the step before."""


class Fault(Settings):
    """From `at` until `until`, a value becomes gain * value + offset + drift * (time - at) / per, stuck or missing."""

    signal: str
    at: Duration = 0
    until: Duration | None = None
    gain: float = 1.0
    offset: float = 0.0
    drift: float = 0.0
    per: Duration = 1
    stuck: bool | float = False
    """True holds the last value before the fault."""
    missing: pydantic.StrictBool | None = None
    """The measurement drops out, and reads NaN."""
    acts_on: Literal["signal", "measurement"] | None = None
    """By default the measurement of a plant's output, and any other signal itself."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set & {"gain", "offset", "drift", "stuck", "missing"}:
            raise ValueError("give the fault a gain, an offset, a drift or stuck, or missing = true.")
        if self.missing and (self.stuck is not False or self.is_linear or self.acts_on == "signal"):
            raise ValueError("only a measurement can be missing, and it then has no value to change. Remove the rest.")
        if self.stuck is not False and self.is_linear:
            raise ValueError("a stuck signal has no gain, offset or drift. Remove those, or stuck.")
        if self.until is not None and seconds(self.until) <= seconds(self.at):
            raise ValueError("'until' must be later than 'at'.")
        if seconds(self.per) == 0:
            raise ValueError("'per' must be above 0.")
        return self

    @property
    def is_linear(self) -> bool:
        return (self.gain, self.offset, self.drift) != (1, 0, 0)

    def is_in_sensor(self, signal: Signal) -> bool:
        return self.acts_on == "measurement" if self.acts_on else bool(self.missing) or signal.role == "output"


class Noise(Settings):
    """White and Gaussian, on the measurement of each signal."""

    signals: Names
    std: pydantic.NonNegativeFloat
    """In the signal's unit, or a share of its value."""
    relative: pydantic.StrictBool = False


class ForecastError(Noise):
    """A random walk along the horizon, which reaches `std` at the time `lead` ahead."""

    lead: Duration

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if seconds(self.lead) == 0:
            raise ValueError("'lead' must be above 0.")
        return self


@dataclass(frozen=True)
class Imperfections:
    faults: Mapping[str, Fault] = field(default_factory=dict)
    noise: Mapping[str, Noise] = field(default_factory=dict)
    forecast_errors: Mapping[str, ForecastError] = field(default_factory=dict)

    def check(self, signals: Mapping[str, Signal], disturbances: Collection[str]) -> list[str]:
        uses = [(f"faults.{key}", fault.signal, fault) for key, fault in self.faults.items()] + [
            (f"{table}.{key}", name, noise)
            for table, entries in (("noise", self.noise), ("forecast_errors", self.forecast_errors))
            for key, noise in entries.items()
            for name in noise.signals
        ]
        complaints = []
        for place, name, effect in uses:
            if name not in signals:
                complaints.append(f"{place}: there is no signal '{name}'. {suggest(name, signals)}")
            elif isinstance(effect, ForecastError) and signals[name].writer not in disturbances:
                complaints.append(f"{place}: '{name}' has no forecast, since no disturbance writes it. Use [noise].")
            elif not _can_carry(dtype := signals[name].port.dtype, effect):
                complaints.append(f"{place}: '{name}' is a {dtype.__name__}, which can only be stuck at such a value.")
        return complaints

    def acting(self, signals: Mapping[str, Signal]) -> list[str]:
        """The signals that are really changed."""
        return self._with_faults(signals, in_sensor=False)

    def sensed(self, signals: Mapping[str, Signal]) -> list[str]:
        """The signals whose measurement is not the truth."""
        noisy = [name for noise in self.noise.values() for name in noise.signals if name in signals]
        return list(dict.fromkeys([*self._with_faults(signals, in_sensor=True), *noisy]))

    def _with_faults(self, signals: Mapping[str, Signal], in_sensor: bool) -> list[str]:
        known = (fault for fault in self.faults.values() if fault.signal in signals)
        return list(dict.fromkeys(f.signal for f in known if f.is_in_sensor(signals[f.signal]) == in_sensor))


def _can_carry(dtype: type, effect: Fault | Noise) -> bool:
    if dtype is float:
        return True
    if not isinstance(effect, Fault) or effect.is_linear or effect.missing:
        return False
    return isinstance(effect.stuck, bool) or dtype(effect.stuck) == effect.stuck


class Distortions:
    """The imperfections at work on the bus's `values`. `commanded` and `measured` have the twins of its signals."""

    def __init__(
        self,
        given: Imperfections,
        signals: Mapping[str, Signal],
        commanded: Mapping[str, Signal],
        measured: Mapping[str, Signal],
        clock: Clock,
        values: Array,
        seed: int,
    ) -> None:
        self._clock, self._values = clock, values
        self.reseed(seed)
        self._chains: dict[str, list[tuple[slice, slice, list[Effect]]]] = {}
        """For each writer: the columns to copy from and to, and the effects on the copy."""
        self._errors: dict[str, list[tuple[str, Signal, ForecastError]]] = {}
        for in_sensor, twins in ((False, commanded), (True, measured)):
            for name, twin in twins.items():
                signal = signals[name]
                faults = (f for f in given.faults.values() if f.signal == name and f.is_in_sensor(signal) == in_sensor)
                noises = ((key, noise) for key, noise in given.noise.items() if in_sensor and name in noise.signals)
                # What is stuck comes last: it is quiet, and nothing adds up on the value that it holds.
                in_order = sorted(faults, key=lambda fault: (bool(fault.missing), fault.stuck is not False))
                effects = [*(self._noise(f"noise/{key}/{name}", n) for key, n in noises), *map(self._fault, in_order)]
                chain = self._chains.setdefault(signal.writer, [])
                if in_sensor:
                    chain.append((signal.columns, twin.columns, effects))
                else:
                    chain += [(signal.columns, twin.columns, []), (twin.columns, signal.columns, effects)]
        for key, error in given.forecast_errors.items():
            for signal in (signals[name] for name in error.signals):
                self._errors.setdefault(signal.writer, []).append((f"forecast/{key}/{signal.name}", signal, error))

    def reseed(self, seed: int) -> None:
        @functools.lru_cache(4096)
        def normals(stream: str, block: int, size: int) -> Array:
            return random_stream(seed, stream, block).standard_normal((_BLOCK, size))

        self._normals = normals

    def after(self, writer: str, write: Callable[[Any], None]) -> Callable[[Any], None]:
        """`write`, followed by the faults and noise on the writer's signals."""
        chain, values = self._chains.get(writer), self._values
        if not chain:
            return write

        def write_distorted(written: Any) -> None:
            before = values.copy()
            write(written)
            for source, target, effects in chain:
                values[target] = values[source]
                for effect in effects:
                    effect(values[target], (before if self._clock.tick else values)[target])

        return write_distorted

    def blur(self, writer: str, table: Array, first_column: int, ticks: NDArray[np.int64]) -> None:
        """Add the errors to a forecast. One walk serves all forecasts, so that each agrees with the one before."""
        for stream, signal, error in self._errors.get(writer, ()):
            first, offset = divmod(int(ticks[0]), _BLOCK)
            blocks = [self._normals(stream, n, signal.port.size) for n in range(first, int(ticks[-1]) // _BLOCK + 1)]
            walk = np.concatenate(blocks)[offset:].cumsum(axis=0)
            spread = error.std * math.sqrt(self._clock.step / seconds(error.lead))
            values = table[:, signal.start - first_column :][:, : signal.port.size]
            values += spread * (walk[ticks - ticks[0]] - walk[0]) * (values if error.relative else 1)

    def _noise(self, stream: str, noise: Noise) -> Effect:
        def add(value: Array, before: Array) -> None:
            block, row = divmod(self._clock.tick, _BLOCK)
            value += noise.std * self._normals(stream, block, len(value))[row] * (value if noise.relative else 1)

        return add

    def _fault(self, fault: Fault) -> Effect:
        start, end = float(seconds(fault.at)), math.inf if fault.until is None else float(seconds(fault.until))
        slope, rounding = fault.drift / float(seconds(fault.per)), _ROUNDING * self._clock.step

        def apply(value: Array, before: Array) -> None:
            time = self._clock.time
            if not start <= time + rounding < end:
                return
            if fault.missing:
                value[:] = math.nan
            elif fault.stuck is False:
                value[:] = fault.gain * value + fault.offset + slope * (time - start)
            elif fault.stuck is not True:
                value[:] = fault.stuck
            elif not math.isnan(before[0]):  # as it is before the branch that adds the signal
                value[:] = before

        return apply
