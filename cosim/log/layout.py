"""What the writer and the reader of a log agree on. docs/log-format.md describes it."""

from typing import NamedTuple

import h5py
import numpy as np

FORMAT_VERSION = 1

EVENT_DTYPE = np.dtype([("time", "f8"), *((name, h5py.string_dtype()) for name in ("source", "kind", "message"))])


class Event(NamedTuple):
    time: float
    source: str
    kind: str
    message: str


def dataset_name(signal: str) -> str:
    """HDF5 takes `/` for a path and a lone `.` for the group itself."""
    return "%2E" if signal == "." else signal.replace("%", "%25").replace("/", "%2F")
