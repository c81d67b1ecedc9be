"""A component on the bus."""

from typing import Any

import numpy as np

from cosim.components.base import Disturbance, Plant
from cosim.master.bus import Bus
from cosim.master.members import Member
from cosim.support.errors import RunError, describe


class LoopError(RunError):
    """Several plants have no values that they agree on."""


class Slot:
    def __init__(self, member: Member, bus: Bus) -> None:
        self.name, self.every, self.seconds = member.name, member.every, 0.0
        self.component: Any = member.component
        self.read, self.write, self._outputs = bus.readers[self.name], bus.writers[self.name], bus.outputs[self.name]
        kinds = {Disturbance: self._publish, Plant: self.measure, object: self._step}
        self.compute = next(action for kind, action in kinds.items() if isinstance(self.component, kind))

    def _publish(self, time: float) -> None:
        self.write(self._outputs.first_row(self.component.forecast(np.array([time]))))

    def measure(self, time: float) -> None:
        self.write(self.component.measure(time))

    def _step(self, time: float) -> None:
        self.write(self.component.step(time, self.read()))

    def failure(self, time: float | None, error: BaseException) -> RunError:
        if isinstance(error, LoopError):  # it names all its members
            return RunError(str(error))
        when = "to start" if time is None else f"at t = {time:.10g} s"
        return RunError(f"'{self.name}' failed {when}: {describe(error)}")
