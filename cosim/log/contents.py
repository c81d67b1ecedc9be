"""Putting things into a log's HDF5 file. docs/log-format.md describes where."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

from cosim.components.ports import Signal
from cosim.log.layout import EVENT_DTYPE, Checkpoint, Event, dataset_name
from cosim.master.outputs import Texts
from cosim.support.arrays import Array

_CHUNK_ROWS = 1024
_CHUNK_BYTES = 16384


class Header(NamedTuple):
    """All that is known before the first row."""

    attributes: dict[str, Any]
    signals: Sequence[Signal]
    components: dict[str, dict[str, Any]]
    rows: int
    lags: Mapping[str, int]


class Contents:
    def __init__(self, file: h5py.File, header: Header, texts: Texts) -> None:
        self._file, self._texts = file, texts
        file.attrs.update(header.attributes)
        chunk = min(header.rows, _CHUNK_ROWS)
        self._time = _Growing(file, "time", float, chunk)
        self._time.dataset.attrs["unit"] = "s"
        self._events = _Growing(file, "events", EVENT_DTYPE, 64)
        group = file.create_group("signals", track_order=True)
        self._signals = []
        for signal in header.signals:
            port = signal.port
            dtype = h5py.string_dtype() if port.dtype is str else port.dtype
            growing = _Growing(group, dataset_name(signal.name), dtype, chunk, port.shape)
            growing.dataset.attrs.update(unit=port.unit or "", role=signal.role, description=storable(port.description))
            growing.dataset.attrs.update(name=signal.name, writer=signal.writer, difference=port.difference)
            if signal.name in header.lags:
                growing.dataset.attrs["lag"] = header.lags[signal.name]
            self._signals.append((growing, signal))
        group = file.create_group("components", track_order=True)
        for name, attributes in header.components.items():
            group.create_group(name).attrs.update(attributes)

    def add_rows(self, times: Array, rows: Array) -> None:
        for growing, signal in self._signals:
            values: Any = rows[:, signal.columns].reshape(len(rows), *signal.port.shape)
            if signal.port.dtype is str:
                values = np.vectorize(storable, otypes=[object])(self._texts.decode(values))
            growing.append(values)
        self._time.append(times)

    def add_events(self, events: Sequence[Event]) -> None:
        if events:
            rows = [(time, source, storable(kind), storable(message)) for time, source, kind, message in events]
            self._events.append(np.array(rows, EVENT_DTYPE))

    def put_checkpoint(self, name: str, checkpoint: Checkpoint) -> None:
        group = self._file.require_group("checkpoints")
        if name not in group:  # then rewritten in place, since HDF5 would not use the room of a deleted one well
            group.create_dataset(name, (0,), np.uint8, maxshape=(None,), chunks=(_CHUNK_BYTES,))
        dataset = group[name]
        dataset.resize((len(checkpoint.states),))
        dataset[:] = np.frombuffer(checkpoint.states, np.uint8)
        dataset.attrs.modify("row", checkpoint.row)


def put_ending(file: h5py.File, attributes: Mapping[str, Any], seconds: Mapping[str, float]) -> None:
    file.attrs.update({key: storable(value) if isinstance(value, str) else value for key, value in attributes.items()})
    for name, spent in seconds.items():
        file["components"][name].attrs["seconds"] = spent


class _Growing:
    """A dataset that takes rows at its end, through h5py's low-level calls: a log may have thousands."""

    def __init__(self, group: h5py.Group, name: str, dtype: Any, chunk: int, shape: tuple[int, ...] = ()) -> None:
        self.dataset = group.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=(chunk, *shape))
        self._id, self._dtype, self._shape, self._rows = self.dataset.id, self.dataset.dtype, shape, 0

    def append(self, rows: np.ndarray) -> None:
        first, self._rows = self._rows, self._rows + len(rows)
        self._id.set_extent((self._rows, *self._shape))
        place = self._id.get_space()
        place.select_hyperslab((first, *(0 for _ in self._shape)), rows.shape)
        self._id.write(h5py.h5s.create_simple(rows.shape), place, np.ascontiguousarray(rows, self._dtype))


def storable(text: object) -> str:
    """HDF5 holds neither NUL nor broken Unicode."""
    return str(text).encode(errors="backslashreplace").decode().replace("\0", "\\0")
