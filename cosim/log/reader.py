"""Reading a log."""

import glob
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cosim.components.base import Chart
from cosim.components.limits import Limit
from cosim.log import notebook
from cosim.log.broken_limits import BrokenLimit, broken_limits
from cosim.log.kpis import Figure, Kpi
from cosim.log.layout import FORMAT_VERSION, Checkpoint, Event, SignalInfo, dataset_name
from cosim.support.arrays import Array
from cosim.support.errors import InputError, suggest
from cosim.support.files import StrPath, patiently
from cosim.support.units import conversion


class Log:
    """The log of a run. `log["T1_s"]` reads a signal; the file is open only while something is read."""

    def __init__(self, path: StrPath) -> None:
        self.path, self._started = Path(path), ""
        with self._open() as file:
            stored = file.attrs.get("format_version")
            if stored is None or "signals" not in file:
                raise InputError(f"{self.path} is an HDF5 file, but not a log of cosim.")
            if stored > FORMAT_VERSION:
                raise InputError(f"{self.path} has log format {stored}, from a newer release. Upgrade cosim.")
            self._started = file.attrs["started"]
            self.name: str = file.attrs["name"]
            self.status: str = file.attrs["status"]
            """completed, stopped (by a component), failed, interrupted, or running (under way, or killed)."""
            self.error: str = file.attrs["error"]
            self.seed, self.step = int(file.attrs["seed"]), float(file.attrs["step"])
            self.seconds = float(file.attrs.get("seconds", np.nan))
            """Wall time of the loop."""
            self.scenario: dict[str, Any] = json.loads(file.attrs["scenario"])
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            self.file_hashes: dict[str, str] = json.loads(file.attrs.get("files", "{}"))
            self.resumed: list[float] = json.loads(file.attrs.get("resumed", "[]"))
            self.branch: dict[str, Any] | None = json.loads(file.attrs.get("branch", "null"))
            """The `log` and the `time` that it branched off."""
            self.time: Array = file["time"][:]
            self.signals = {dataset.attrs["name"]: _info(dataset) for dataset in file["signals"].values()}
            self._lags = {d.attrs["name"]: int(d.attrs["lag"]) for d in file["signals"].values() if "lag" in d.attrs}
            self._has_first_inputs = bool(file.attrs.get("first_inputs", False))
            self.events = [Event(float(time), *map(bytes.decode, texts)) for time, *texts in file["events"][:]]
            self.components: dict[str, dict[str, Any]] = {
                name: {**group.attrs, "reads": json.loads(group.attrs["reads"])}
                for name, group in file["components"].items()
            }
        # A log may have no charts at all.
        self.charts = [
            Chart(**chart) for facts in self.components.values() for chart in json.loads(facts.pop("charts", "[]"))
        ]
        self.limits = {name: Limit(**limit) for name, limit in self.scenario["limits"].items()}

    def __repr__(self) -> str:
        return f"<Log {self.path}: {self.name}, {self.status}, {len(self.time)} rows, {len(self.signals)} signals>"

    def _repr_html_(self) -> str:
        return notebook.html_form(self)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.signals:
            raise InputError(f"{self.path} has no signal '{name}'. {suggest(name, self.signals)}")
        with self._open() as file:
            dataset = file["signals"][dataset_name(name)]
            return np.asarray((dataset.asstr() if self.signals[name].dtype is str else dataset)[: len(self.time)])

    def __iter__(self) -> Iterator[str]:
        return iter(self.signals)

    def read(self, name: str, unit: str | None = None) -> Array:
        """A signal as floats, in `unit` or else in its own."""
        values, info = self[name], self.signals[name]
        if info.dtype is str:
            raise InputError(f"{self.path}: the signal '{name}' is text, not a number.")
        try:
            factor, offset = conversion(info.unit, unit, difference=info.difference)
        except InputError as error:
            raise InputError(f"{self.path}, signal '{name}': {error}") from error
        return np.asarray(values.astype(float) * factor + offset)

    def per_step(self, name: str, unit: str | None = None) -> Array:
        """A signal's value in each step, so one fewer than there are rows.

        That is the row at the step's start, or for a mean or a feed-through output the row at its end.
        """
        values, steps = self.read(name, unit), np.arange(max(len(self.time) - 1, 0))
        lag = self._lags.get(name)
        return values[np.minimum((steps // lag + 1) * lag, len(steps)) if lag else steps]

    def tells_of_last_step(self, name: str) -> bool:
        """Whether a row of this signal shows the step that ended there, as a mean or a feed-through output does."""
        return name in self._lags

    def broken_limits(self) -> list[BrokenLimit]:
        """Each signal that went beyond a limit of the scenario: how far, for how long, and when first."""
        return broken_limits(self, self._lags)

    def to_pandas(self, *names: str, start: Any = None) -> Any:
        """A pandas data frame of these signals, or of all, with a column for each scalar.

        Its index is the elapsed time, or with a timestamp `start` for time 0 the date and time.
        `frame.attrs["units"]` has each column's unit.
        """
        return notebook.data_frame(self, names, start)

    def plot(self, *names: str) -> Any:
        """A Plotly figure of these signals, or else of the inputs and outputs, with their limits.

        Signals of one unit share a panel.
        """
        return notebook.figure(self, names)

    def bounds(self, limit: Limit) -> tuple[Array, Array]:
        """The lower and upper bound of a limit at each row, infinite where it has none."""
        low, high = (
            self.read(bound, limit.unit)
            if isinstance(bound, str)
            else np.full(len(self.time), none if bound is None else bound)
            for bound, none in ((limit.min, -np.inf), (limit.max, np.inf))
        )
        return low, high

    def kpis(self) -> dict[str, Figure]:
        """The scenario's KPIs, each with a `value` and a `unit`."""
        return {name: Kpi(**kpi).evaluate(self) for name, kpi in self.scenario["kpis"].items()}

    def checkpoints(self) -> dict[str, Checkpoint]:
        with self._open() as file:
            stored = file.get("checkpoints", {})
            return {name: Checkpoint(int(data.attrs["row"]), data[:].tobytes()) for name, data in stored.items()}

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        if not self.path.is_file():
            raise InputError(f"There is no log {self.path}. Check the path.")
        try:
            file = patiently(h5py.File, self.path, "r")
        except BlockingIOError as error:
            raise InputError(f"{self.path} is open for writing in another program. Close it there.") from error
        except OSError as error:
            raise InputError(f"{self.path} is not a log of cosim, or is damaged ({error}).") from error
        with file:
            if self._started and file.attrs.get("started") != self._started:
                raise InputError(f"{self.path} now holds another run than this Log. Give each run its own output.")
            yield file


def _info(dataset: h5py.Dataset) -> SignalInfo:
    a = dataset.attrs
    dtype = {"f": float, "i": int, "b": bool, "O": str}[dataset.dtype.kind]
    return SignalInfo(
        a["unit"] or None, a["role"], a["description"], a["writer"], dataset.shape[1:], bool(a["difference"]), dtype
    )


def fullest(path: Path) -> Log:
    """The log at `path`, or the spare that got more rows of the same run while that name was taken."""
    logs = [Log(path)]
    for spare in path.parent.glob(f"{glob.escape(path.stem)}.spare*"):
        with suppress(InputError):
            logs.append(Log(spare))
    return max((log for log in logs if log._started == logs[0]._started), key=lambda log: len(log.time))


def as_log(log: Log | StrPath) -> Log:
    return log if isinstance(log, Log) else Log(log)
