"""`cosim baseline` and `cosim monitor`: making a baseline, and scoring finished data against one."""

from __future__ import annotations  # naming DataTable would load pandas

import contextlib
import csv
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_controllers.models.base import Model, units_of
from cosim_controllers.models.files import load_model
from cosim_controllers.monitoring.baseline import Baseline, Judge, Mode, Verdict
from cosim_controllers.monitoring.conditions import Recorder
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.monitoring.prediction import UsualErrors
from cosim_controllers.monitoring.records import read_columns, read_record, step_of
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.sources import Source, listed, open_source

StrPath = str | os.PathLike[str]


class _Plan(FeatureSet):
    scenario: Path | None = None
    """Acceptable operation. It is run unless logs are given."""
    model: Path | None = None
    """The controller's, for the errors that it makes on logs and tables. A scenario's run shows them by itself."""


def make_baseline(
    plan: StrPath,
    data: Sequence[Source] | Source = (),
    *,
    scenario: StrPath | None = None,
    duration: cosim.Duration | None = None,
    seed: int = 0,
    overrides: Mapping[str, Any] | list[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Baseline:
    """The baseline of the plan's features, from data, or else from a run of `scenario` or the plan's.

    `data` is a list of logs, files, data frames, or whatever else `cosim.DataTable` takes. One may stand alone.
    """
    data = listed(data)
    settings = cosim.load_settings(cosim.find_file(plan, default="baseline"), _Plan, overrides)
    if data and (scenario or duration):
        raise cosim.InputError("Give either data, or a scenario and its duration, not both.")
    scenario = scenario or settings.scenario
    if not data and scenario is None:
        raise cosim.InputError(f"{plan}: there is no data for a baseline. Give logs, or a 'scenario' in the plan.")
    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        sources = [open_source(source) for source in data]
        recorder = Recorder(settings.signals)
        if not sources and scenario:
            options: dict[str, Any] = {"components": {"baseline_recorder": recorder}, "output": Path(folder, "run.h5")}
            sources = [cosim.run(scenario, duration=duration, seed=seed, progress=progress, **options)]
        step = step_of(sources[0], settings)
        records = [read_record(source, settings, step) for source in sources]
    provenance = {
        "plan": os.fspath(plan),
        "data": [source.path.name for source in sources] if data else [],
        "seed": seed,
        "seconds": sum(float(record.time[-1] - record.time[0]) for record in records),
        "gaps": sum(len(record.gaps) for record in records),
    }
    if not data:
        provenance["conditions"] = recorder.conditions
    baseline = Baseline.fit(step, settings, [record.features for record in records], provenance)
    # A controller with a slower step of its own decides in only some of the rows.
    if (mpc := recorder.controller) and np.isclose(mpc.model.step, step):
        return replace(baseline, errors=UsualErrors.fit(mpc.model, mpc.unmeasured, settings.window, [recorder.rows()]))
    if data and settings.model:
        return replace(baseline, errors=_errors_on(sources, load_model(settings.model).at_step(step), settings.window))
    return baseline


def _errors_on(sources: Sequence[cosim.Log | cosim.DataTable], model: Model, window: int) -> UsualErrors:
    runs = []
    for source in sources:
        _, columns = read_columns(source, units_of({**model.inputs, **model.outputs}), model.step)
        inputs, outputs = np.hsplit(np.column_stack(list(columns.values())), [len(model.inputs)])
        edges = np.flatnonzero(np.diff(np.isfinite(inputs).all(axis=1), prepend=False, append=False))
        runs += [(inputs[first:end], outputs[first:end]) for first, end in edges.reshape(-1, 2)]
    return UsualErrors.fit(model, (), window, runs)


class Episode(NamedTuple):
    start: float
    end: float
    kind: str
    """degraded, outside_baseline or gap."""
    message: str


@dataclass(frozen=True)
class Scores:
    time: Array
    t2: Array
    """Of the window that ends at each time; NaN where that is incomplete or has a gap."""
    threshold: float
    degraded: Array
    outside_baseline: Array
    features: dict[str, Array]
    episodes: list[Episode]

    def save(self, path: StrPath, *, overwrite: bool = False) -> Path:
        """A CSV file of the windows that have a score."""
        flags = {"degraded": self.degraded.astype(int), "outside_baseline": self.outside_baseline.astype(int)}
        features = {f"monitor.{name}": values for name, values in self.features.items()}
        columns = {"time": self.time, "T2": self.t2, **flags, **features}
        scored = np.isfinite(self.t2)
        with (
            cosim.new_file(path, overwrite, suffix=".csv") as scratch,
            scratch.open("w", newline="", encoding="utf-8") as file,
        ):
            rows = zip(*(column[scored].tolist() for column in columns.values()), strict=True)
            csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])
        return Path(path)


def monitor(
    data: Source,
    baseline: Baseline | StrPath | None = None,
    *,
    mode: Mode = "calibrated",
    false_alarm_rate: float = 0.05,
) -> Scores:
    """Score a finished log or any other table, just as the `monitor` component would have.

    Without `baseline`, a log is scored against that of its own monitor, or of its shipped plant.
    """
    source = open_source(data)
    baseline = baseline or _own_baseline(source)
    judge = Judge(baseline if isinstance(baseline, Baseline) else Baseline.load(baseline), mode, false_alarm_rate)
    definition = judge.baseline.definition
    record = read_record(source, definition, judge.baseline.step)
    verdicts = {int(row): judge(record.features[row]) for row in np.flatnonzero(np.isfinite(record.features[:, 0]))}
    if not verdicts:
        raise cosim.InputError(f"{record.name} has no {definition.window} steps in a row without a gap, so no window.")

    def column(of: Callable[[Verdict], Any], default: Any) -> Array:
        return np.array([of(verdicts[row]) if row in verdicts else default for row in range(len(record.time))])

    t2 = column(lambda verdict: verdict.score.t2, np.nan)
    degraded, outside = column(lambda v: v.degraded, False), column(lambda v: v.outside.any(), False)
    episodes = [
        Episode(*gap, "gap", "No usable data; the windows that it touches have no score") for gap in record.gaps
    ]
    for kind, flags, explain in (("degraded", degraded, judge.causes), ("outside_baseline", outside, judge.novelty)):
        rows = np.flatnonzero(flags)
        # Stretches less than a window apart have steps in common, and so are one episode.
        for stretch in np.split(rows, np.flatnonzero(np.diff(rows) > definition.window) + 1) if len(rows) else []:
            start, end = record.time[stretch[[0, -1]]].tolist()
            episodes.append(Episode(start, end, kind, explain(verdicts[int(stretch[t2[stretch].argmax()])])))
    features = dict(zip(definition.features, record.features.T, strict=True))
    return Scores(record.time, t2, judge.threshold, degraded, outside, features, sorted(episodes))


def _own_baseline(source: cosim.Log | cosim.DataTable) -> Path:
    tables = source.scenario["components"].values() if isinstance(source, cosim.Log) else []
    plants = [f"{table['source']}/baseline.json" for table in tables if "source" in table]
    for name in [*(table["baseline"] for table in tables if "baseline" in table), *plants][:1]:
        with contextlib.suppress(cosim.InputError):
            return cosim.find_file(name)
    raise cosim.InputError(f"Say which baseline to score {source.path} against, with --baseline.")
