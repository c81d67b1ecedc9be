"""The values of all signals at the current step, and each component's view of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.components.base import Disturbance
from cosim.components.inputs import Inputs
from cosim.components.ports import Link
from cosim.master.clock import Clock
from cosim.master.faults_and_noise import Distortions
from cosim.master.outputs import FlatPorts, Outputs, Texts
from cosim.master.wiring import Wiring
from cosim.support.arrays import Array
from cosim.support.errors import suggest


class _Foreseen(NamedTuple):
    """The part of a forecast that one disturbance gives."""

    writer: str
    source: list[int]
    target: list[int]
    factor: Array
    offset: Array


class _BusInputs(FlatPorts, Inputs):
    def __init__(self, links: Sequence[Link], bus: "Bus", every: int) -> None:
        super().__init__({link.name: link.port for link in links}, bus.texts)
        self._bus, self._every, self._take = bus, every, bus.storage.take
        self._links = {link.name: link for link in links}
        each = [self._links[name] for name in self._names]
        self._source = np.array([link.signal.start + i for link in links for i in range(link.port.size)], dtype=np.intp)
        self._factor = np.array([link.factor for link in each])
        self._offset = np.array([link.offset for link in each])
        self._converts = any((link.factor, link.offset) != (1, 0) for link in links)
        self._delayed = np.flatnonzero([link.port.delayed for link in each])
        self._has_delays = bool(self._delayed.size)
        self._held = self._initial = np.array([link.port.initial for link in each], dtype=float)[self._delayed]
        self._plans: dict[tuple[str, ...], tuple[list[int], list[_Foreseen]]] = {}
        self.array = np.zeros(len(each))
        self._view: Any = self.array.data

    def __getitem__(self, name: str) -> Any:
        if name in self._floats:
            return self._view[self._floats[name]]
        return self._typed(name, self.array[self._find(name)])

    def __iter__(self) -> Iterator[str]:
        return iter(self._ports)

    def __len__(self) -> int:
        return len(self._ports)

    def _find(self, name: str) -> slice:
        if name not in self._columns:
            raise KeyError(f"'{name}' is not in its inputs. {suggest(name, self._ports)}")
        return self._columns[name]

    def _typed(self, name: str, values: Array) -> Any:
        port = self._ports[name]
        typed = self._texts.decode(values) if port.dtype is str else values.astype(port.dtype)
        return typed.reshape(port.shape) if port.shape else typed.item()

    def forecast(self, names: str | Sequence[str], steps: int) -> Array:
        if isinstance(names, str):
            values = self.forecast([names], steps).reshape(steps, *self._ports[names].shape)
            return self._texts.decode(values) if self._ports[names].dtype is str else values  # type: ignore[return-value]
        key = tuple(names)
        columns, parts = self._plans.get(key) or self._plans.setdefault(key, self._plan(key))
        table = np.empty((steps, len(columns)))
        table[:] = self.array[columns]  # the first row stays as it is read, with any fault or noise
        for writer, source, target, factor, offset in parts if steps > 1 else ():
            part = self._bus.forecast(writer, steps, self._every)[1:, source]
            table[1:, target] = part * factor + offset if self._converts else part
        return table

    def _plan(self, names: Sequence[str]) -> tuple[list[int], list[_Foreseen]]:
        columns: list[int] = []
        by_writer: dict[str, list[tuple[int, int]]] = {}
        for name in names:
            own, link = self._find(name), self._links[name]
            if not link.port.delayed and link.origin.writer in self._bus.disturbances:
                first = link.origin.start - self._bus.starts[link.origin.writer]
                pairs = [(first + i, len(columns) + i) for i in range(link.port.size)]
                by_writer.setdefault(link.origin.writer, []).extend(pairs)
            columns += range(own.start, own.stop)
        parts = []
        for writer, pairs in by_writer.items():
            source, target = map(list, zip(*pairs, strict=True))
            parts.append(
                _Foreseen(writer, source, target, self._factor[columns][target], self._offset[columns][target])
            )
        return columns, parts

    def _refresh(self) -> Inputs:
        self._take(self._source, 0, self.array, "clip")
        if self._converts:
            self.array *= self._factor
            self.array += self._offset
        if self._has_delays:
            self.array[self._delayed] = self._held
        if self._bounds:
            self._check_bounds(self._view, "was given")
        return self

    def _hold(self) -> None:
        self._held = (self._take(self._source) * self._factor + self._offset)[self._delayed]


class Bus:
    """One row of numbers that holds every signal. Each writer owns a stretch of it."""

    def __init__(self, wiring: Wiring, clock: Clock, seed: int) -> None:
        self._clock, self.texts = clock, Texts()
        self.storage = np.zeros(wiring.width)
        self.values = self.storage[: wiring.logged_width]
        for constant in wiring.constants:
            is_text = constant.signal.port.dtype is str
            self.storage[constant.signal.columns] = self.texts.encode(constant.values) if is_text else constant.values
        self._distortions = Distortions(
            wiring.imperfections, wiring.signals, wiring.commanded, wiring.measured, clock, self.values, seed
        )
        self.disturbances = {
            m.name: (m.component, m.every) for m in wiring.order if isinstance(m.component, Disturbance)
        }
        self.starts: dict[str, int] = {}
        self.outputs: dict[str, Outputs] = {}
        for member in wiring.order:
            ports = member.ports("outputs")
            own = [wiring.signals[member.signal_name(name)] for name in ports]
            start, stop = (own[0].start, own[-1].columns.stop) if own else (0, 0)
            self.starts[member.name] = start
            scalings = [wiring.scalings[signal.name] for signal in own]
            self.outputs[member.name] = Outputs(ports, scalings, self.values[start:stop], self.texts)
        self.writers = {name: self._distortions.after(name, outputs.write) for name, outputs in self.outputs.items()}
        inputs = {member.name: _BusInputs(wiring.links[member.name], self, member.every) for member in wiring.order}
        self.readers = {name: each._refresh for name, each in inputs.items()}
        self._with_delays = [each for each in inputs.values() if each._has_delays]
        self.has_delays = bool(self._with_delays)

    def forecast(self, writer: str, steps: int, every: int) -> Array:
        disturbance, own_every = self.disturbances[writer]
        ticks = np.arange(self._clock.tick, self._clock.tick + steps * every, every)
        times = self._clock.times(ticks if own_every == 1 else ticks - ticks % own_every)
        table = self.outputs[writer].table(disturbance.forecast(times), steps)
        self._distortions.blur(writer, table, self.starts[writer], ticks)
        return table

    def value_for(self, link: Link) -> NDArray[Any]:
        """What an input would read now, flat and unchecked."""
        values = self.storage[link.signal.columns]
        return self.texts.decode(values) if link.port.dtype is str else values * link.factor + link.offset

    def hold_delayed(self) -> None:
        for inputs in self._with_delays:
            if self._clock.tick % inputs._every == 0:
                inputs._hold()

    def forget_gaps(self) -> None:
        """A signal is NaN before the branch that adds it, so those who read it a step late start as in a new run."""
        for inputs in self._with_delays:
            inputs._held = np.where(np.isnan(inputs._held), inputs._initial, inputs._held)

    def reset(self, seed: int) -> None:
        self.values[:] = 0
        self._distortions.reseed(seed)
        for inputs in self._with_delays:
            inputs._held = inputs._initial
