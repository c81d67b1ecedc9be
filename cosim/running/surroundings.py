"""What a component may ask, during its set-up, about the signals that its ports are bound to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cosim.components.base import Plant
from cosim.components.ports import Port
from cosim.master.faults_and_noise import Imperfections
from cosim.master.members import Member
from cosim.support.errors import InputError
from cosim.support.units import conversion


@dataclass(frozen=True)
class Surroundings:
    member: Member
    members: Sequence[Member]
    imperfections: Imperfections

    def sensor_noise(self, name: str, unit: str | None, level: float) -> float:
        signal = self.member.signal_name(name)
        noises = [noise for noise in self.imperfections.noise.values() if signal in noise.signals]
        written = self._ports(signal, "outputs", self.members)
        if self.member.true_values or not noises or not written:
            return 0.0
        try:
            read = self.member.face("inputs", name, Port(unit))
            factor, offset = conversion(written[0].unit, read.port.unit)
        except InputError:  # the wiring reports it
            return 0.0
        factor, offset = factor * read.factor, offset * read.factor + read.offset
        return math.hypot(*(noise.std * (level - offset if noise.relative else factor) for noise in noises))

    def dtype_wanted(self, name: str) -> type:
        plants = [member for member in self.members if isinstance(member.component, Plant)]
        wanted = {port.dtype for port in self._ports(self.member.signal_name(name), "inputs", plants)}
        return next((dtype for dtype in (bool, int) if dtype in wanted), float)

    def _ports(self, signal: str, side: str, members: Sequence[Member]) -> list[Port]:
        return [
            member.face(side, name, port).port
            for member in members
            for name, port in member.ports(side).items()
            if member.signal_name(name) == signal and member.binding(name).value is None
        ]
