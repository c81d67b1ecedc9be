"""`cosim design`: from a scenario with no model to a supervised MPC."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import cosim
from cosim_controllers.designing import scenario_files as files
from cosim_controllers.designing.comparison import Comparison, compare
from cosim_controllers.designing.experiment import run_experiment, share_beyond_limits
from cosim_controllers.designing.journal import Journal
from cosim_controllers.designing.modelling import choose_model, mean_fit, name_of, read_records
from cosim_controllers.designing.probing import Probe, probe_plant
from cosim_controllers.designing.reading import StrPath, read_task
from cosim_controllers.designing.refining import refine_model
from cosim_controllers.designing.report import report_page
from cosim_controllers.designing.result import Design
from cosim_controllers.designing.rival import Rival, tune_pid
from cosim_controllers.designing.task import Task
from cosim_controllers.designing.trials import Trial
from cosim_controllers.designing.tuning import Tuning, tune_mpc
from cosim_controllers.designing.watching import choose_features
from cosim_controllers.models.files import load_model
from cosim_controllers.models.quality import doubt
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.monitoring.offline import make_baseline
from cosim_controllers.support.sources import Source, listed

Found = TypeVar("Found")
Progress = Callable[[int, int], None] | None

_EXPERIMENT = "stages/experiment.h5"
_WATCHING = ("healthy.toml", "baseline.toml", "baseline.json", "supervised.toml")
_FILES = (
    _EXPERIMENT,
    "model.json",
    "pid.toml",
    "mpc.toml",
    *_WATCHING,
    "stages/MPC.h5",
    "stages/PID.h5",
    "report.html",
)
_BASELINE_SEEDS = 1000
"""The baseline's seed is this far from the design's, and so from those that a user runs first."""


def design(
    scenario: StrPath,
    output: StrPath,
    *,
    under: StrPath | None = None,
    data: Sequence[Source] | Source = (),
    seed: int = 0,
    workers: int | None = None,
    overwrite: bool = False,
    say: Callable[[str], None] | None = print,
) -> Design:
    """Design a supervised MPC for a scenario whose `mpc` has controls and an objective, but no model.

    `under` is a scenario whose controller holds an unstable plant, and `data` are records in place of an experiment.
    The files go into the folder `output`, where an interrupted design goes on. `say` gets a line for each stage.
    """
    records, folder = listed(data), Path(output)
    if records and under:
        raise cosim.InputError("--data takes the place of the experiment that --under is for. Give one of them.")
    task = read_task(scenario, under)
    sources = [task.scenario, *([task.held.scenario] if task.held else [])]
    sources += [Path(each) for each in records if isinstance(each, str | os.PathLike)]
    journal = Journal(folder, _digest(task, records, seed), _FILES, sources, overwrite)
    tell = say or (lambda line: None)

    def stage(name: str, kind: Any, run: Callable[[Progress], Found], *written: str) -> Found:
        def shown() -> Found:
            with cosim.progress_bar(name) if say else nullcontext() as progress:
                return run(progress)

        return journal.stage(name, kind, shown, written)

    if journal.is_done("probe"):
        tell(f"Going on from the stages that {folder} holds.")
    probe = stage("probe", Probe, lambda progress: probe_plant(task, progress=progress))
    tell("\n".join([f"1. Probe: {_about(task, probe)}", *(f"   Warning: {text}" for text in probe.warnings)]))

    def experiment(progress: Progress) -> str:
        log = run_experiment(task, probe, folder / _EXPERIMENT, seed=seed, overwrite=True, progress=progress)
        within = 100 * (1 - share_beyond_limits(task, log))
        return f"{len(log.time) - 1} steps of random moves, {within:.1f} % of them within the limits."

    outcome = "the data takes its place." if records else stage("experiment", str, experiment, _EXPERIMENT)
    tell(f"2. Experiment: {outcome}")
    is_simulated, records = not records, records or [folder / _EXPERIMENT]

    def identify(progress: Progress) -> None:
        found = choose_model(task, probe, records, seed=seed, progress=progress)
        if is_simulated:
            found = refine_model(task, probe, found, folder / _EXPERIMENT, seed=seed, progress=progress)
        found.save(folder / "model.json", overwrite=True)

    stage("identify", None, identify, "model.json")
    model = load_model(folder / "model.json")
    tell(f"3. Model: a {name_of(model)}, with a FIT of {mean_fit(model):.1f} % on unseen data.")

    def tune_rival(progress: Progress) -> Rival | None:
        if found := tune_pid(task, probe, model, seed=seed, progress=progress):
            files.write(folder / "pid.toml", files.pid_scenario(task, found, folder))
        return found

    def tune(progress: Progress) -> Tuning:
        found = tune_mpc(task, probe, model, rival=rival, seed=seed, workers=workers, progress=progress)
        files.write(
            folder / "mpc.toml", files.mpc_scenario(task, found, files.reasons_for(task, probe, model, found), folder)
        )
        return found

    rival = stage("tune a PID", Rival | None, tune_rival)
    tuning = stage("tune the MPC", Tuning, tune, "mpc.toml")
    keys = {**tuning.settings, **task.given}
    tell(
        f"4. Tuning: a horizon of {keys['horizon']} steps in {keys['blocks']} blocks, from {len(tuning.trials)} trials."
    )

    def watch(progress: Progress) -> FeatureSet:
        found, own_seed = choose_features(task, model, tuning), seed + _BASELINE_SEEDS
        files.write(folder / "healthy.toml", files.healthy_scenario(task, found))
        files.write(folder / "baseline.toml", files.baseline_plan(task, found, own_seed))
        baseline = make_baseline(folder / "baseline.toml", seed=own_seed, progress=progress)
        baseline.save(folder / "baseline.json", overwrite=True)
        files.write(folder / "supervised.toml", files.supervised_scenario(task, model, tuning, found))
        return found

    features = stage("baseline", FeatureSet, watch, *_WATCHING)
    tell(f"5. Monitor: {', '.join(features.features)}, over {task.about(features.window)}.")

    trial, logs = Trial(task, model), folder / "stages"
    sides = ["MPC", "PID"] if rival else ["MPC"]
    comparison = stage(
        "compare",
        Comparison,
        lambda _: compare(trial, tuning, rival, folder / "model.json", logs, seed),
        *(f"stages/{side}.h5" for side in sides),
    )
    warnings = [*probe.warnings, *filter(None, [doubt(model), model.provenance.get("note")]), *comparison.warnings]
    reasons = files.reasons_for(task, probe, model, tuning)
    made = Design(
        folder,
        comparison.verdict,
        comparison.is_better,
        warnings,
        probe,
        model,
        tuning.settings,
        reasons,
        comparison.figures,
    )

    def report(progress: Progress) -> None:
        runs, unseen = {side: cosim.Log(logs / f"{side}.h5") for side in sides}, read_records(task, records)[1]
        content = {"design": made, "tuning": tuning, "features": features, "load": trial.load}
        files.write(made.report, [report_page(task, probe, model, unseen, runs, **content)])

    stage("report", None, report, "report.html")
    tell(f"6. Files: {made.mpc} and {made.supervised}.")
    return made


def _digest(task: Task, records: Sequence[Source], seed: int) -> str:
    digest = hashlib.sha256(f"{task.digest} {seed}".encode())
    if records:
        seen, unseen = read_records(task, records)
        for series in (*seen.segments, *unseen):
            digest.update(np.hstack(series).tobytes())
    return digest.hexdigest()


def _about(task: Task, probe: Probe) -> str:
    delay = f", with a delay of {task.about(probe.delay)}" if probe.delay else ""
    if probe.behaviour == "settles":
        return f"the plant settles in {task.about(probe.settling)}{delay}."
    if probe.behaviour == "integrates":
        return f"the plant integrates{delay}."
    return f"the plant is unstable, and an error grows by e in {task.about(probe.lag)}."
