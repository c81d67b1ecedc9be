"""Checking what a component returns, and putting it on the bus."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.components.base import Values
from cosim.components.ports import Port
from cosim.support.arrays import Array
from cosim.support.errors import RunError, suggest

_FEW = 40
"""Up to this many numbers, Python sums faster than a call into NumPy."""


class Texts:
    """The bus holds numbers alone, so a text travels as its place in this list."""

    def __init__(self) -> None:
        self._texts, self._places = [""], {"": 0}

    def encode(self, texts: Any) -> Array:
        array = np.asarray(texts, dtype=object)
        for text in array.flat:
            if text not in self._places:
                self._places[text] = len(self._texts)
                self._texts.append(str(text))
        return np.array([self._places[text] for text in array.flat], dtype=float).reshape(array.shape)

    def decode(self, places: Array) -> NDArray[np.object_]:
        return np.array([self._texts[int(place)] for place in places.flat], dtype=object).reshape(places.shape)


class FlatPorts:
    """A component's ports on one side, laid end to end in a flat array."""

    def __init__(self, ports: Mapping[str, Port], texts: Texts) -> None:
        self._ports, self._texts = ports, texts
        self._columns: dict[str, slice] = {}
        self._names: list[str] = []
        for name, port in ports.items():
            self._columns[name] = slice(len(self._names), len(self._names) + port.size)
            self._names += [name] * port.size
        self._floats = {
            n: self._columns[n].start for n, port in ports.items() if port.dtype is float and not port.shape
        }
        ranges = ((column, *_range(ports[name])) for column, name in enumerate(self._names))
        self._bounds = [(column, low, high) for column, low, high in ranges if (low, high) != (-math.inf, math.inf)]

    def _check_bounds(self, values: Any, verb: str) -> None:
        for column, low, high in self._bounds:
            if not low <= values[column] <= high:
                raise RunError(
                    f"it {verb} {self._names[column]} = {values[column]:g}, "
                    f"outside the port's bounds [{low:g}, {high:g}]."
                )


def _range(port: Port) -> tuple[float, float]:
    if port.dtype is bool:
        return 0, 1
    return -math.inf if port.min is None else port.min, math.inf if port.max is None else port.max


class Outputs(FlatPorts):
    def __init__(
        self, ports: Mapping[str, Port], scalings: list[tuple[float, float]], row: Array, texts: Texts
    ) -> None:
        """`scalings` has the factor and offset from each port to its signal, and `row` is their stretch of the bus."""
        super().__init__(ports, texts)
        self._row, self._is_short = row, len(row) <= _FEW
        self._view: Any = row.data
        self._whole = [column for column, name in enumerate(self._names) if ports[name].dtype in (int, bool)]
        self._has_text = any(port.dtype is str for port in ports.values())
        self._all_floats = list(self._floats.items()) if len(self._floats) == len(ports) else []
        self._scaled = any(scaling != (1, 0) for scaling in scalings)
        self._factor, self._offset = np.repeat(np.reshape(scalings, (-1, 2)), [p.size for p in ports.values()], 0).T

    def write(self, values: Values | None) -> None:
        row, view = self._row, self._view
        if type(values) is dict and len(values) == len(self._all_floats) > 0:
            for name, column in self._all_floats:
                value = values.get(name)
                if not isinstance(value, float):
                    self._arrange(values, row)
                    break
                view[column] = value
        else:
            self._arrange(values, row)
        if not math.isfinite(sum(view) if self._is_short else row.sum()):
            self._check_finite(row, "wrote")
        if self._bounds:
            self._check_bounds(view, "wrote")
        for column in self._whole:
            if not view[column].is_integer():
                raise RunError(f"it wrote {self._names[column]} = {row[column]:g}, but the port holds whole numbers.")
        if self._scaled:
            row[:] = row * self._factor + self._offset

    def table(self, values: Values, rows: int) -> Array:
        """A disturbance's forecast as one array with a row for each time, as it would be on the bus."""
        table = np.empty((rows, len(self._names)))
        self._arrange(values, table)
        if not math.isfinite(table.sum()):
            self._check_finite(table, "forecast")
        return table * self._factor + self._offset if self._scaled else table

    def first_row(self, values: Values) -> Values:
        """A forecast for one time, as `write` takes it."""
        if not isinstance(values, Mapping):
            self._arrange(values, self._row[None])
            return self._row
        for name, value in values.items():
            if np.shape(value)[:1] != (1,):
                raise RunError(
                    f"it forecast {name} = {value!r:.60}, where an array with a row for each time is expected."
                )
        return {name: value[0] for name, value in values.items()}

    def _arrange(self, values: Values | None, target: Array) -> None:
        if isinstance(values, np.ndarray) and values.shape == target.shape and not self._has_text:
            target[...] = values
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
            port = self._ports[name]
            array = np.asarray(value, dtype=object if port.dtype is str else None)
            is_text = port.dtype is str and all(isinstance(item, str) for item in array.flat)
            if not (is_text or array.dtype.kind in "biuf") or array.shape != leading + port.shape:
                one = "a text" if port.dtype is str else "a number"
                expected = f"an array of shape {leading + port.shape}" if leading + port.shape else one
                raise RunError(f"it wrote {name} = {value!r:.60}, where {expected} is expected.")
            target[..., self._columns[name]] = (self._texts.encode(array) if is_text else array).reshape(*leading, -1)

    def _check_finite(self, values: Array, verb: str) -> None:
        for index in np.argwhere(~np.isfinite(values))[:1]:
            value = str(values[tuple(index)]).replace("nan", "NaN")
            raise RunError(f"it {verb} {self._names[index[-1]]} = {value}, which is not finite.")
