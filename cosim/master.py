"""The master algorithm: it owns time, and the loop."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from cosim.bus import Bus, Clock
from cosim.component import Disturbance, Plant
from cosim.errors import RunError, describe
from cosim.log.writer import LogWriter
from cosim.wiring import Member, Wiring


class Master:
    def __init__(self, wiring: Wiring, clock: Clock, log: LogWriter) -> None:
        self._clock, self._log = clock, log
        self._bus = Bus(wiring, clock)
        self._slots = [_Slot(member, self._bus) for member in wiring.order]
        self._disturbances = [slot for slot in self._slots if isinstance(slot.component, Disturbance)]
        self._plants = [slot for slot in self._slots if isinstance(slot.component, Plant)]
        self._controllers_then_supervisors = self._slots[len(self._disturbances) + len(self._plants) :]

    def run(self, steps: int, progress: Callable[[int, int], None] | None = None) -> None:
        """Log `steps + 1` rows."""
        for self._clock.tick in range(steps + 1):
            time = self._clock.time
            for slot in self._disturbances:
                slot.run(slot.publish, time)
            for slot in self._plants:
                slot.run(slot.measure, time)
            for slot in self._controllers_then_supervisors:
                slot.run(slot.step, time)
            self._log.append(time, self._bus.values)
            if self._clock.tick < steps:
                for slot in self._plants:
                    slot.run(slot.advance, time)
            self._bus.end_step()
            if progress:
                progress(self._clock.tick, steps)

    @property
    def seconds(self) -> dict[str, float]:
        """The wall time that each component has taken."""
        return {slot.name: slot.seconds for slot in self._slots}


class _Slot:
    """A component on the bus."""

    def __init__(self, member: Member, bus: Bus) -> None:
        self.name, self.seconds = member.name, 0.0
        self.component: Any = member.component
        self._bus, self._write = bus, bus.outputs[member.name].write

    def run(self, action: Callable[[float], None], time: float) -> None:
        """Time `action`, and say who failed and when."""
        start = perf_counter()
        try:
            action(time)
        except (Exception, SystemExit) as error:
            raise RunError(f"'{self.name}' failed at t = {time:.10g} s: {describe(error)}") from error
        self.seconds += perf_counter() - start

    def publish(self, time: float) -> None:
        self._write(self._bus.forecast(self.name, 1)[0])

    def measure(self, time: float) -> None:
        self._write(self.component.measure(time))

    def step(self, time: float) -> None:
        self._write(self.component.step(time, self._bus.read(self.name)))

    def advance(self, time: float) -> None:
        self.component.step(time, self._bus.read(self.name))
