"""Checking, once, that the ports of all components fit together, and laying out their signals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.components.base import Component, Disturbance, Plant
from cosim.components.ports import Link, Port, Role, Signal, fits
from cosim.master.faults_and_noise import Imperfections
from cosim.master.members import Face, Member
from cosim.master.ordering import algebraic_loops, execution_order, lags
from cosim.support.errors import InputError, suggest
from cosim.support.units import conversion, has_offset


@dataclass(frozen=True)
class Constant:
    signal: Signal
    values: list[Any]


class Wiring:
    """The bus's row has the writers' signals, then the twins of imperfect ones, then the unlogged constants."""

    def __init__(self, members: Sequence[Member], imperfections: Imperfections) -> None:
        self.faults: list[str] = []
        self.signals: dict[str, Signal] = {}
        self.constants: list[Constant] = []
        self.scalings: dict[str, tuple[float, float]] = {}
        """The factor and offset from an output port to its signal."""
        self.imperfections, self.width = imperfections, 0
        self._declare_signals(members)
        self.faults += imperfections.check(
            self.signals, {m.name for m in members if isinstance(m.component, Disturbance)}
        )
        self.commanded = self._declare_twins(imperfections.acting(self.signals), "commanded", "as it was written")
        self.measured = self._declare_twins(imperfections.sensed(self.signals), "measured", "as it is measured")
        self.logged_width = self.width
        self.links = {member.name: list(self._link(member)) for member in members}
        self.order = execution_order(members, self.links, self.faults)
        self.loops = algebraic_loops(self.order, self.links, self.faults)
        self.lags = lags(members, self.links, self.loops)
        twins = (*self.commanded.items(), *self.measured.items())
        self.lags |= {twin.name: self.lags[name] for name, twin in twins if name in self.lags}

    def _place(self, name: str, port: Port, writer: str, role: Role) -> Signal:
        self.width += port.size
        return Signal(name, port, writer, role, self.width - port.size)

    def _faces(self, member: Member, side: str) -> Iterator[tuple[str, Port, Face]]:
        for name, port in member.ports(side).items():
            try:
                yield name, port, member.face(side, name, port)
            except InputError as error:
                self.faults.append(f"'{member.name}' binds '{name}': {error}")

    def _declare_signals(self, members: Sequence[Member]) -> None:
        drive_plants = {m.signal_name(n) for m in members if isinstance(m.component, Plant) for n in m.ports("inputs")}
        for member in members:
            names = {*member.ports("inputs"), *member.ports("outputs")}
            for unknown in (name for name in member.bind if name not in names):
                self.faults.append(f"'{member.name}' binds '{unknown}', which is no port. {suggest(unknown, names)}")
            for port_name, _, face in self._faces(member, "outputs"):
                name = member.signal_name(port_name)
                if name in self.signals:
                    self.faults.append(
                        f"The signal '{name}' has two writers, '{self.signals[name].writer}' and '{member.name}'. "
                        "Remove one, or give its output another name with 'bind'."
                    )
                    continue
                role = face.port.role or _role(member.component, name in drive_plants)
                self.signals[name] = self._place(name, face.port, member.name, role)
                self.scalings[name] = face.factor, face.offset

    def _declare_twins(self, names: Sequence[str], suffix: str, words: str) -> dict[str, Signal]:
        twins = {}
        for signal in (self.signals[name] for name in names):
            name, port = f"{signal.name}.{suffix}", replace(signal.port, description=f"{signal.name} {words}")
            if name in self.signals:
                self.faults.append(f"'{name}' is needed for {signal.name} {words}. Rename that signal with 'bind'.")
            twins[signal.name] = self.signals[name] = self._place(name, port, signal.writer, "diagnostic")
        return twins

    def _link(self, member: Member) -> Iterator[Link]:
        if isinstance(member.component, Disturbance) and member.ports("inputs"):
            self.faults.append(f"'{member.name}' is a disturbance and cannot have inputs. Make it a Controller.")
        senses = not (member.true_values or isinstance(member.component, Plant))
        for name, port, face in self._faces(member, "inputs"):
            if member.binding(name).value is None:
                link = self.connect(f"'{member.name}'", member.signal_name(name), face.port)
            else:
                link = self._hold(member, name, face.port)
            if link:
                yield Link(
                    name,
                    replace(port, delayed=face.port.delayed, initial=face.port.initial),
                    self.measured.get(link.signal.name, link.signal) if senses and link.signal.writer else link.signal,
                    link.origin,
                    link.factor * face.factor,
                    link.offset * face.factor + face.offset,
                )

    def _hold(self, member: Member, name: str, port: Port) -> Link | None:
        given = member.binding(name).value
        values = np.array(given, dtype=object)
        if values.shape not in ((), port.shape) or not all(_is_of(port.dtype, value) for value in values.flat):
            shape = f" and shape {port.shape}" if port.shape else ""
            self.faults.append(f"'{member.name}' holds '{name}' at {given!r}. Give a {port.dtype.__name__}{shape}.")
            return None
        signal = self._place(name, port, "", "input")
        self.constants.append(Constant(signal, np.broadcast_to(values, port.shape).ravel().tolist()))
        return Link(name, port, signal, signal, 1.0, 0.0)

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
        if not fits(dtype, port.dtype):
            clash(port.dtype.__name__, dtype.__name__, "Give both the same dtype and unit.")
            return None
        return Link(name, port, signal, signal, factor, offset)


def _is_of(dtype: type, value: object) -> bool:
    if dtype is str or not isinstance(value, int | float):
        return dtype is str and isinstance(value, str)
    return bool(np.isfinite(value) and dtype(value) == value)


def _role(writer: Component, drives_plant: bool) -> Role:
    if isinstance(writer, Disturbance):
        return "disturbance"
    if isinstance(writer, Plant):
        return "output"
    return "input" if drives_plant else "diagnostic"


def _conversion(written: Port, read: Port) -> tuple[float, float]:
    gives, takes = (port.difference or "delta_" in (port.unit or "") for port in (written, read))
    if gives != takes and has_offset((read if gives else written).unit):
        raise InputError("One is a temperature and the other a difference.")
    return conversion(written.unit, read.unit, difference=gives or takes)
