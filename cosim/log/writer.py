"""Writing a log as the run goes, in memory that does not grow with it."""

import json
import platform
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

import h5py
import numpy as np

from cosim.bus import Clock
from cosim.component import Array, Chart
from cosim.errors import InputError
from cosim.log.layout import EVENT_DTYPE, FORMAT_VERSION, Event, dataset_name
from cosim.scenario import Scenario, to_json_value
from cosim.wiring import STAGES, Member, Wiring

_BUFFER_ROWS = 1024
_FLUSH_SECONDS = 1.0
_PACKAGES = ("fmu-cosim", "fmpy", "casadi", "daqp", "numpy", "h5py", "rumoca")


class LogWriter:
    """Takes events from the start, and rows once it is open."""

    def __init__(self, clock: Clock) -> None:
        self.rows = 0
        self._clock = clock
        self._events: list[Event] = []
        self._buffered = 0

    def open(self, path: Path, scenario: Scenario, wiring: Wiring) -> None:
        try:
            # No chunk cache: rows come in whole buffers, and it would grow by megabytes for each signal.
            self._file = file = h5py.File(path, "w", rdcc_nbytes=0)
        except OSError as error:
            raise InputError(f"{path}: cannot write the log ({error}). Close it, or choose another name.") from error
        file.attrs.update(
            format_version=FORMAT_VERSION,
            name=_storable(scenario.name),
            scenario=json.dumps(scenario.resolved, default=to_json_value),
            seed=scenario.seed,
            step=float(scenario.step),
            versions=json.dumps({"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}),
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            status="running",
            error="",
        )
        chunk = min(scenario.steps + 1, _BUFFER_ROWS)

        def growing(group: h5py.Group, name: str, dtype: object, shape: tuple[int, ...] = ()) -> h5py.Dataset:
            return group.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=(chunk, *shape))

        self._time = growing(file, "time", float)
        self._time.attrs["unit"] = "s"
        self._event_table = growing(file, "events", EVENT_DTYPE)
        signals = file.create_group("signals", track_order=True)
        self._datasets = []
        for name, signal in wiring.signals.items():
            port = signal.port
            dataset = growing(signals, dataset_name(name), port.dtype, port.shape)
            dataset.attrs.update(unit=port.unit or "", role=signal.role, description=port.description)
            dataset.attrs.update(name=name, writer=signal.writer, difference=port.difference)
            self._datasets.append((dataset, signal.columns))
        components = file.create_group("components", track_order=True)
        for member in wiring.order:
            reads = json.dumps([link.signal.name for link in wiring.links[member.name]])
            charts = json.dumps([_chart(member, chart) for chart in member.component.charts()])
            components.create_group(member.name).attrs.update(
                member.component.metadata(), reads=reads, charts=charts, kind=STAGES[member.stage].__name__
            )

        self._times = np.empty(_BUFFER_ROWS)
        self._buffer = np.empty((_BUFFER_ROWS, sum(signal.port.size for signal in wiring.signals.values())))
        self._opened = perf_counter()
        self._flush()

    def append(self, time: float, values: Array) -> None:
        self._times[self._buffered] = time
        self._buffer[self._buffered] = values
        self._buffered += 1
        self.rows += 1
        if self._buffered == _BUFFER_ROWS or perf_counter() > self._flush_due:
            self._flush()

    def event(self, source: str, kind: str, message: str) -> None:
        self._events.append(Event(self._clock.time, source, _storable(kind), _storable(message)))

    def close(self, status: str, seconds: Mapping[str, float], error: str = "") -> None:
        with self._file as file:
            self._flush()
            for name, spent in seconds.items():
                file["components"][name].attrs["seconds"] = spent
            file.attrs.update(status=status, error=_storable(error), seconds=perf_counter() - self._opened)

    def _flush(self) -> None:
        # Rows go to fixed places, so that a flush cut short by Ctrl-C can be done again.
        first, rows = self.rows - self._buffered, self._buffer[: self._buffered]
        for dataset, columns in self._datasets:
            _write_from(dataset, first, rows[:, columns].reshape(len(rows), *dataset.shape[1:]).astype(dataset.dtype))
        _write_from(self._time, first, self._times[: len(rows)])  # last, so that no row has a time but lacks a value
        events, self._events, self._buffered = self._events, [], 0
        _write_from(self._event_table, len(self._event_table), np.array(list(map(tuple, events)), EVENT_DTYPE))
        self._file.flush()
        self._flush_due = perf_counter() + _FLUSH_SECONDS


def _chart(member: Member, chart: Chart) -> dict[str, object]:
    """With signals in place of the component's ports."""
    ports = {"x": chart.x, "y": chart.y, "limit": chart.limit}
    return asdict(chart) | {key: member.signal_name(port) for key, port in ports.items() if port}


def _write_from(dataset: h5py.Dataset, first: int, rows: np.ndarray) -> None:
    if len(rows):
        dataset.resize(first + len(rows), axis=0)
        dataset[first:] = rows


def _storable(text: object) -> str:
    """HDF5 holds neither NUL nor broken Unicode."""
    return str(text).encode(errors="backslashreplace").decode().replace("\0", "\\0")
