"""Applying a scenario's imperfections to the bus. Each follows from the time and the seed, so none has a state."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.clock import Clock
from cosim.component import Array, random_stream
from cosim.durations import seconds
from cosim.imperfections import Fault, ForecastError, Noise
from cosim.ports import Signal
from cosim.wiring import Wiring

_BLOCK = 256
"""Ticks drawn at once. Each block has its own random stream, so any time can be asked for in any order."""
_ROUNDING = 1e-6

Effect = Callable[[Array, Array], None]
"""Changes a value in place, given what it was at the step before."""


class Distortions:
    def __init__(self, wiring: Wiring, clock: Clock, values: Array, seed: int) -> None:
        self._clock, self._values = clock, values
        self.reseed(seed)
        self._chains: dict[str, list[tuple[slice, slice, list[Effect]]]] = {}
        """For each writer: the columns to copy from and to, and the effects on the copy."""
        self._errors: dict[str, list[tuple[str, Signal, ForecastError]]] = {}
        given = wiring.imperfections
        for in_sensor, twins in ((False, wiring.commanded), (True, wiring.measured)):
            for name, twin in twins.items():
                signal = wiring.signals[name]
                faults = (f for f in given.faults.values() if f.signal == name and f.is_in_sensor(signal) == in_sensor)
                noises = ((key, noise) for key, noise in given.noise.items() if in_sensor and name in noise.signals)
                # What is stuck comes last: it is quiet, and nothing adds up on the value that it holds.
                in_order = sorted(faults, key=lambda fault: fault.stuck is not False)
                effects = [*(self._noise(f"noise/{key}/{name}", n) for key, n in noises), *map(self._fault, in_order)]
                chain = self._chains.setdefault(signal.writer, [])
                if in_sensor:
                    chain.append((signal.columns, twin.columns, effects))
                else:
                    chain += [(signal.columns, twin.columns, []), (twin.columns, signal.columns, effects)]
        for key, error in given.forecast_errors.items():
            for signal in (wiring.signals[name] for name in error.signals):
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
            if fault.stuck is False:
                value[:] = fault.gain * value + fault.offset + slope * (time - start)
            elif fault.stuck is not True:
                value[:] = fault.stuck
            elif not math.isnan(before[0]):  # as it is before the branch that adds the signal
                value[:] = before

        return apply
