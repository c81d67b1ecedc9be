"""Stage 6: the scenarios and the plan that a design leaves."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim_controllers.designing.knobs import rounded
from cosim_controllers.designing.modelling import mean_fit, name_of
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.rival import Rival
from cosim_controllers.designing.task import Task
from cosim_controllers.designing.toml_text import comment, table
from cosim_controllers.designing.tuning import Tuning
from cosim_controllers.models.base import Model
from cosim_controllers.monitoring.features import FeatureSet

_WINDOWS_IN_A_BASELINE, _RUNS_IN_A_BASELINE, _MOST_STEPS_FOR_RUNS = 40, 6, 6000


def write(path: Path, lines: Iterable[str]) -> None:
    with cosim.new_file(path, overwrite=True) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")


def reasons_for(task: Task, probe: Probe, model: Model, tuning: Tuning) -> dict[str, str]:
    """Why the MPC has each of its chosen keys."""

    def tried(name: str) -> str:
        values = [trial.settings[name] for trial in tuning.trials if name in trial.settings]
        values = [next(iter(value.values())) if isinstance(value, dict) else value for value in values]
        return f" Trials from {min(values):g} to {max(values):g}." if len(set(values)) > 1 else ""

    horizon, others = tuning.settings.get("horizon", 0), list(model.provenance["tried"].items())
    pace = f"settles in {task.about(probe.settling)}" if probe.behaviour == "settles" else probe.behaviour
    rivals = "".join(f"; a {name} has {fit:.1f} %" for name, fit in others if name != name_of(model))
    errors = model.provenance.get("refined")
    refined = (
        f" Training on the closed loop cut its error there to {100 * errors['after'] / errors['before']:.0f} %."
        if errors
        else ""
    )
    reasons = {
        "model": f"A {name_of(model)}, with a FIT of {mean_fit(model):.1f} % on unseen data{rivals}.{refined}",
        "offset_free": "Estimates loads that nobody measures, so that they leave no offset.",
        "horizon": f"{task.about(horizon)} ahead; the plant {pace}.{tried('horizon')}",
        "blocks": f"Moves in a plan.{tried('blocks')}",
        "block_growth": "Makes the first move one step long.",
        "penalty": f"For each unit beyond a limit.{tried('penalty')}",
        "step_outputs": "These follow an input at once, so they count with the step before.",
        "move_weights": f"Higher is calmer.{tried('move_weights')}",
        "noise": f"Higher finds a load sooner, and passes on more noise.{tried('noise')}",
        "parameters": "Margins inside the limits that trials broke without them.",
        "unmeasured": "The other unmeasured signals are not in the model.",
    }
    return {name: reasons[name] for name in ("model", *tuning.settings)}


def mpc_scenario(task: Task, tuning: Tuning, reasons: Mapping[str, str], folder: Path) -> Iterator[str]:
    yield comment(f"Chosen by `cosim design`, as the best of {len(tuning.trials)} closed-loop trials. Edit it freely.")
    yield from table((), {"extends": _from(folder, task.scenario)})
    yield from table(("components", task.controller), {"model": "model.json", **tuning.settings}, reasons)


def pid_scenario(task: Task, rival: Rival, folder: Path) -> Iterator[str]:
    yield comment("The MPC's rival: the PID with the least error that a search found. Times are in seconds.")
    yield from table((), {"extends": _from(folder, task.scenario)})
    for name, entries in rival.components.items():
        yield from table(("components", name), entries)


def healthy_scenario(task: Task, features: FeatureSet) -> Iterator[str]:
    windows = max(_WINDOWS_IN_A_BASELINE, 2 * len(features.features) + 2)
    steps = max(windows * features.window, min(_RUNS_IN_A_BASELINE * task.steps, _MOST_STEPS_FOR_RUNS))
    yield comment("What the monitor takes as acceptable. Add any load or wear that should raise no alarm.")
    yield from table((), {"extends": "mpc.toml", "duration": task.duration(steps), "faults": {"replace": True}})
    for writer, names in task.passing.items() if steps > task.steps else ():
        values = np.roll([task.rig.course[name] for name in names], round(task.start / task.step), axis=1).T
        rows = np.flatnonzero(np.diff(values, axis=0, prepend=np.nan).any(axis=1))
        signals: dict[str, Any] = {}
        for name, column in zip(names, values[rows].T, strict=True):
            unit = {"unit": task.units[name]} if task.units[name] else {}
            signals[name] = {**unit, "values": [float(f"{value:.8g}") for value in column]}
        entries = {"replace": True, "type": "profile", "period": task.duration(len(values))}
        reasons = {"period": "The scenario's course, again and again."}
        yield from table(("components", writer), {**entries, "times": list(map(task.duration, rows.tolist()))}, reasons)
        yield from table(("components", writer, "signals"), signals)


def baseline_plan(task: Task, features: FeatureSet, seed: int) -> Iterator[str]:
    yield comment(
        f"After a change of the MPC, renew the baseline: cosim baseline baseline.toml --seed {seed} --overwrite"
    )
    plan = features.model_dump(exclude_defaults=True)
    reasons = {"window": f"{task.about(features.window)}, from the MPC's horizon."}
    yield from table((), {"scenario": "healthy.toml", "window": features.window}, reasons)
    for name in ("signals", "quantities", "features"):
        yield from table((name,), plan.get(name, {}))


def supervised_scenario(task: Task, model: Model, tuning: Tuning, features: FeatureSet) -> Iterator[str]:
    watched = ", ".join(name for name, feature in features.features.items() if feature.worse)
    supervisor: dict[str, Any] = {"type": "field-supervisor", "controller": task.controller}
    if limited := [scale.spread for name, scale in model.outputs.items() if np.isfinite(task.envelope(name)).any()]:
        supervisor["learning"] = {"violation_weight": rounded(3 * {**tuning.settings, **task.given}["penalty"])}
        supervisor["identification"] = {"max_violation": rounded(0.1 * min(limited))}
    reasons = {
        "type": f"Its times follow from the baseline's window of {task.about(features.window)}.",
        "learning": "Three times the MPC's penalty, so that tuning puts the limits first.",
        "identification": "An experiment pauses beyond this: a tenth of the least spread of a limited output.",
    }
    yield comment("The MPC under a monitor and a supervisor.")
    yield from table((), {"extends": "mpc.toml"})
    monitor = {"type": "monitor", "baseline": "baseline.json"}
    yield from table(("components", "monitor"), monitor, {"baseline": f"From baseline.toml. It watches {watched}."})
    yield from table(("components", "supervisor"), supervisor, reasons)


def _from(folder: Path, path: Path) -> str:
    """Relative, so that the two can be moved together."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.as_posix()
