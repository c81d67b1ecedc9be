"""What the writer and the reader of a log agree on. docs/log-format.md describes it."""

import io
import json
from collections.abc import Mapping
from typing import NamedTuple

import h5py
import numpy as np

FORMAT_VERSION = 2

EVENT_DTYPE = np.dtype([("time", "f8"), *((name, h5py.string_dtype()) for name in ("source", "kind", "message"))])


class SignalInfo(NamedTuple):
    unit: str | None
    role: str
    description: str
    writer: str
    shape: tuple[int, ...]
    difference: bool
    dtype: type


class Event(NamedTuple):
    time: float
    source: str
    kind: str
    message: str


class Checkpoint(NamedTuple):
    """The components' states before a row: a line of JSON with the length of each, then the states."""

    row: int
    states: bytes

    @classmethod
    def of(cls, row: int, states: Mapping[str, bytes]) -> "Checkpoint":
        lengths = json.dumps({name: len(state) for name, state in states.items()})
        return cls(row, b"".join([lengths.encode(), b"\n", *states.values()]))

    def by_component(self) -> dict[str, bytes]:
        stream = io.BytesIO(self.states)
        return {name: stream.read(length) for name, length in json.loads(stream.readline()).items()}


def dataset_name(signal: str) -> str:
    """HDF5 takes `/` for a path and a lone `.` for the group itself."""
    return "%2E" if signal == "." else signal.replace("%", "%25").replace("/", "%2F")
