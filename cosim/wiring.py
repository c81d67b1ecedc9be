"""Checking, once, that the ports of all components fit together, and finding their order."""

import graphlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from cosim.component import Component, Controller, Disturbance, Plant, Supervisor
from cosim.errors import InputError, suggest
from cosim.ports import DTYPES, Port, Role, Signal
from cosim.units import conversion, has_offset

STAGES = (Disturbance, Plant, Controller, Supervisor)


@dataclass(frozen=True)
class Member:
    """A component in a scenario."""

    name: str
    component: Component
    bind: Mapping[str, str] = field(default_factory=dict)
    """The signal of each port that does not use its own name."""

    @property
    def stage(self) -> int:
        return next(number for number, kind in enumerate(STAGES) if isinstance(self.component, kind))

    def ports(self, side: str) -> dict[str, Port]:
        declared = getattr(self.component, side)
        if not isinstance(declared, Mapping) or not all(isinstance(p, Port | str | None) for p in declared.values()):
            raise InputError(f"'{self.name}': {side} must map each name to a unit or a Port, like {{'T': 'degC'}}.")
        return {name: port if isinstance(port, Port) else Port(port) for name, port in declared.items()}

    def signal_name(self, port_name: str) -> str:
        return self.bind.get(port_name, port_name)


@dataclass(frozen=True)
class Link:
    """An input port and the signal that it reads, as signal * factor + offset."""

    name: str
    port: Port
    signal: Signal
    factor: float
    offset: float


class Wiring:
    def __init__(self, members: list[Member]) -> None:
        self.faults: list[str] = []
        self.signals: dict[str, Signal] = {}
        self._members = {member.name: member for member in members}
        self._declare_signals(members)
        self.links = {member.name: list(self._link(member)) for member in members}
        self.order = self._order(members)

    def _declare_signals(self, members: list[Member]) -> None:
        drive_plants = {m.signal_name(n) for m in members if isinstance(m.component, Plant) for n in m.ports("inputs")}
        column = 0
        for member in members:
            names = [*member.ports("inputs"), *member.ports("outputs")]
            for unknown in (name for name in member.bind if name not in names):
                self.faults.append(f"'{member.name}' binds '{unknown}', which is no port. {suggest(unknown, names)}")
            for port_name, port in member.ports("outputs").items():
                name = member.signal_name(port_name)
                if name in self.signals:
                    self.faults.append(
                        f"The signal '{name}' has two writers, '{self.signals[name].writer}' and '{member.name}'. "
                        "Remove one, or give its output another name with 'bind'."
                    )
                    continue
                role = port.role or _role(member.component, name in drive_plants)
                self.signals[name] = Signal(name, port, member.name, role, column)
                column += port.size

    def _link(self, member: Member) -> Iterator[Link]:
        if isinstance(member.component, Disturbance) and member.ports("inputs"):
            self.faults.append(f"'{member.name}' is a disturbance and cannot have inputs. Make it a Controller.")
        for name, port in member.ports("inputs").items():
            if link := self.connect(f"'{member.name}'", member.signal_name(name), port):
                yield Link(name, port, link.signal, link.factor, link.offset)

    def connect(self, reader: str, name: str, port: Port) -> Link | None:
        """The link from the signal `name` to `port`, or None with a fault noted."""
        signal = self.signals.get(name)
        if signal is None:
            self.faults.append(
                f"{reader} reads the signal '{name}', which has no writer. Add one, or correct the name. "
                + suggest(name, self.signals)
            )
            return None
        written = signal.port

        def clash(read_as: object, written_as: object, mend: str) -> None:
            self.faults.append(
                f"{reader} reads '{name}' as {read_as}, but '{signal.writer}' writes it as {written_as}. {mend}"
            )

        if written.shape != port.shape:
            clash(f"shape {port.shape}", f"shape {written.shape}", "Make them the same.")
            return None
        try:
            factor, offset = _conversion(written, port)
        except InputError as error:
            clash(port.unit, written.unit, f"{error} Correct one of the units.")
            return None
        dtype = written.dtype if (factor, offset) == (1, 0) else float
        if DTYPES.index(dtype) > DTYPES.index(port.dtype):
            clash(port.dtype.__name__, dtype.__name__, "Give both the same dtype and unit.")
            return None
        return Link(name, port, signal, factor, offset)

    def _order(self, members: list[Member]) -> list[Member]:
        """By stage, and within a stage each reader after its writers. A plant reads last, so it waits for none."""
        graph: dict[str, dict[str, str]] = {member.name: {} for member in members}
        for member in members:
            for link in self.links[member.name]:
                writer = self._members[link.signal.writer]
                if link.port.delayed or isinstance(member.component, Plant):
                    continue
                if writer.stage > member.stage:
                    self.faults.append(
                        f"'{member.name}' reads '{link.signal.name}', which '{writer.name}' writes later in the step. "
                        "Declare the input with Port(delayed=True)."
                    )
                elif writer.stage == member.stage:
                    graph[member.name][writer.name] = link.signal.name
        try:
            names = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1]
            path = "".join(f"'{a}' -({graph[b][a]})-> " for a, b in itertools.pairwise(cycle))
            self.faults.append(
                f"A cycle has no delay: {path}'{cycle[-1]}'. Declare one of its inputs with Port(delayed=True)."
            )
            return members
        return sorted((self._members[name] for name in names), key=lambda member: member.stage)


def _role(writer: Component, drives_plant: bool) -> Role:
    if isinstance(writer, Disturbance):
        return "disturbance"
    if isinstance(writer, Plant):
        return "output"
    return "input" if drives_plant else "diagnostic"


def _conversion(written: Port, read: Port) -> tuple[float, float]:
    if written.difference != read.difference and has_offset((read if written.difference else written).unit):
        raise InputError("One is a temperature and the other a difference.")
    return conversion(written.unit, read.unit, difference=written.difference or read.difference)
