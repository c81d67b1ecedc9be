"""The values of all signals at the current step, and each component's view of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from cosim.component import Array, Disturbance, Values
from cosim.errors import RunError, suggest
from cosim.ports import Port
from cosim.wiring import Link, Member, Wiring


class Clock:
    """Time as a count of ticks, so that a step of 0.1 s or 1/60 s never drifts."""

    def __init__(self, step: Fraction) -> None:
        self.tick = 0
        self._numerator, self._denominator = step.as_integer_ratio()

    @property
    def time(self) -> float:
        return self.tick * self._numerator / self._denominator

    def times(self, count: int) -> Array:
        """The current time and the ones after it."""
        return np.arange(self.tick, self.tick + count, dtype=float) * self._numerator / self._denominator


class _Ports:
    """A component's ports on one side, laid end to end in a flat array."""

    def __init__(self, ports: Mapping[str, Port]) -> None:
        self._ports = ports
        self._columns: dict[str, slice] = {}
        self._names: list[str] = []
        for name, port in ports.items():
            self._columns[name] = slice(len(self._names), len(self._names) + port.size)
            self._names += [name] * port.size
        ranges = [_range(ports[name]) for name in self._names]
        self._low, self._high = np.array(ranges).reshape(-1, 2).T
        self._bounded = bool(np.isfinite(ranges).any())

    def _check_bounds(self, values: Array, verb: str) -> None:
        outside = (values < self._low) | (values > self._high)
        if outside.any():
            column = int(outside.argmax())
            raise RunError(
                f"it {verb} {self._names[column]} = {values[column]:g}, "
                f"outside the port's bounds [{self._low[column]:g}, {self._high[column]:g}]."
            )


def _range(port: Port) -> tuple[float, float]:
    if port.dtype is bool:
        return 0, 1
    return -math.inf if port.min is None else port.min, math.inf if port.max is None else port.max


class Outputs(_Ports):
    """Checks what a component returns and puts it on the bus."""

    def __init__(self, member: Member, row: Array) -> None:
        super().__init__(member.ports("outputs"))
        self._row = row
        self._whole = [column for column, name in enumerate(self._names) if self._ports[name].dtype is not float]

    def write(self, values: Values | None) -> None:
        row = self._row
        self._arrange(values, row)
        if not math.isfinite(row @ row):
            self._check_finite(row, "wrote")
        if self._bounded:
            self._check_bounds(row, "wrote")
        for column in self._whole:
            if not row[column].is_integer():
                raise RunError(f"it wrote {self._names[column]} = {row[column]:g}, but the port holds whole numbers.")

    def table(self, values: Values, rows: int) -> Array:
        """A disturbance's forecast as one array with a row for each time."""
        table = np.empty((rows, len(self._names)))
        self._arrange(values, table)
        if not np.isfinite(table).all():
            self._check_finite(table, "forecast")
        return table

    def _arrange(self, values: Values | None, target: Array) -> None:
        if isinstance(values, np.ndarray) and values.shape == target.shape:
            target[:] = values
            return
        if values is None and not self._ports:
            return
        if not isinstance(values, Mapping):
            raise RunError(f"it returned {values!r:.60}. Return a dict with the keys {', '.join(self._ports)}.")
        if values.keys() != self._ports.keys():
            for name in values.keys() - self._ports.keys():
                raise RunError(f"it wrote '{name}', which is not in its outputs. {suggest(str(name), self._ports)}")
            raise RunError(f"it gave no value for its output '{min(self._ports.keys() - values.keys())}'.")
        leading = target.shape[:-1]
        for name, value in values.items():
            port, columns = self._ports[name], self._columns[name]
            if type(value) is float and not leading and not port.shape:
                target[columns.start] = value
                continue
            array = np.asarray(value)
            if array.dtype.kind not in "biuf" or array.shape != leading + port.shape:
                expected = f"an array of shape {leading + port.shape}" if leading + port.shape else "a number"
                raise RunError(f"it wrote {name} = {value!r:.60}, where {expected} is expected.")
            target[..., columns] = array.reshape(*leading, -1)

    def _check_finite(self, values: Array, verb: str) -> None:
        for index in np.argwhere(~np.isfinite(values))[:1]:
            value = str(values[tuple(index)]).replace("nan", "NaN")
            raise RunError(f"it {verb} {self._names[index[-1]]} = {value}, which is not finite.")


class Inputs(_Ports, Mapping[str, Any]):
    """A component's inputs at the current step, by port name and in the units that it declared."""

    array: Array
    """All inputs, flat, in the order of the ports. It is overwritten at the next step."""

    def __init__(self, links: list[Link], bus: "Bus") -> None:
        super().__init__({link.name: link.port for link in links})
        self._bus = bus
        self._links = {link.name: link for link in links}
        each = [self._links[name] for name in self._names]
        self._source = np.array([link.signal.start + i for link in links for i in range(link.port.size)], dtype=np.intp)
        self._factor = np.array([link.factor for link in each])
        self._offset = np.array([link.offset for link in each])
        self._converts = any((link.factor, link.offset) != (1, 0) for link in links)
        self._delayed = np.flatnonzero([link.port.delayed for link in each])
        self._held = np.array([link.port.initial for link in each], dtype=float)[self._delayed]
        self.array = np.zeros(len(each))

    def __getitem__(self, name: str) -> Any:
        try:
            port, columns = self._ports[name], self._columns[name]
        except KeyError:
            raise KeyError(f"'{name}' is not in its inputs. {suggest(name, self._ports)}") from None
        if port.shape:
            return self.array[columns].astype(port.dtype).reshape(port.shape)
        return port.dtype(self.array[columns.start])

    def __iter__(self) -> Iterator[str]:
        return iter(self._ports)

    def __len__(self) -> int:
        return len(self._ports)

    def forecast(self, names: str | Sequence[str], steps: int) -> Array:
        """An input now and at the next `steps - 1` steps; for a list of inputs, a column each.

        A signal that no disturbance writes is taken to stay as it is.
        """
        if isinstance(names, str):
            return self.forecast([names], steps).reshape(steps, *np.shape(self[names]))
        tables: dict[str, Array] = {}
        parts = [np.empty((steps, 0))]
        for name in names:
            link = self._links.get(name)
            if link is None or link.port.delayed or link.signal.writer not in self._bus.disturbances:
                parts.append(np.tile(np.ravel(self[name]).astype(float), (steps, 1)))
                continue
            writer = link.signal.writer
            if writer not in tables:
                tables[writer] = self._bus.forecast(writer, steps)
            first = link.signal.start - self._bus.starts[writer]
            part = tables[writer][:, first : first + link.port.size]
            parts.append(part * link.factor + link.offset if self._converts else part)
        return np.concatenate(parts, axis=1)

    def _refresh(self) -> None:
        self._bus.values.take(self._source, out=self.array, mode="clip")
        if self._converts:
            self.array *= self._factor
            self.array += self._offset
        if self._held.size:
            self.array[self._delayed] = self._held
        if self._bounded:
            self._check_bounds(self.array, "was given")

    def _hold(self) -> None:
        self._held = (self._bus.values[self._source] * self._factor + self._offset)[self._delayed]


class Bus:
    """One row of numbers that holds every signal. Each writer owns a stretch of it."""

    def __init__(self, wiring: Wiring, clock: Clock) -> None:
        self._clock = clock
        self.values = np.zeros(sum(signal.port.size for signal in wiring.signals.values()))
        self.disturbances = {m.name: m.component for m in wiring.order if isinstance(m.component, Disturbance)}
        self.starts: dict[str, int] = {}
        self.outputs: dict[str, Outputs] = {}
        for member in wiring.order:
            own = [signal for signal in wiring.signals.values() if signal.writer == member.name]
            start, stop = (own[0].start, own[-1].columns.stop) if own else (0, 0)
            self.starts[member.name] = start
            self.outputs[member.name] = Outputs(member, self.values[start:stop])
        self._inputs = {name: Inputs(links, self) for name, links in wiring.links.items()}
        self._with_delays = [inputs for inputs in self._inputs.values() if inputs._held.size]

    def read(self, reader: str) -> Inputs:
        inputs = self._inputs[reader]
        inputs._refresh()
        return inputs

    def forecast(self, writer: str, steps: int) -> Array:
        return self.outputs[writer].table(self.disturbances[writer].forecast(self._clock.times(steps)), steps)

    def end_step(self) -> None:
        for inputs in self._with_delays:
            inputs._hold()
