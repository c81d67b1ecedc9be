"""What a scenario does to its signals: scheduled faults, sensor noise, and errors in forecasts."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, Self

import pydantic

from cosim.durations import Duration, seconds
from cosim.errors import suggest
from cosim.limits import Names
from cosim.ports import Signal
from cosim.settings import Settings


class Fault(Settings):
    """From `at` until `until`, a value becomes gain * value + offset + drift * (time - at) / per, or is stuck."""

    signal: str
    at: Duration = 0
    until: Duration | None = None
    gain: float = 1.0
    offset: float = 0.0
    drift: float = 0.0
    per: Duration = 1
    stuck: bool | float = False
    """True holds the last value before the fault."""
    acts_on: Literal["signal", "measurement"] | None = None
    """By default the measurement of a plant's output, and any other signal itself."""

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if not self.model_fields_set & {"gain", "offset", "drift", "stuck"}:
            raise ValueError("give the fault a gain, an offset, a drift or stuck.")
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
        return self.acts_on == "measurement" if self.acts_on else signal.role == "output"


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
    if not isinstance(effect, Fault) or effect.is_linear:
        return False
    return isinstance(effect.stuck, bool) or dtype(effect.stuck) == effect.stuck
