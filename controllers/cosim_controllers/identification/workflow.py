"""`cosim identify`: from an experiment or logs to a scored model."""

import importlib.util
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim_controllers.identification.data import Series, free_run_fit, plant_signals, read_series, scales_of
from cosim_controllers.identification.plan import Plan
from cosim_controllers.models.gru import Cell, GruModel

StrPath = str | os.PathLike[str]


def identify(
    plan: StrPath | None = None,
    logs: Sequence[cosim.Log | StrPath] = (),
    *,
    seed: int = 0,
    overrides: Mapping[str, Any] | list[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> GruModel:
    """Train a GRU on `logs`, or else on the plan's experiment. Its FIT on unseen data is `provenance["fit"]`.

    `plan` is a TOML file or a shipped one (`aroma`, `aroma/identify-network`); `overrides` sets its keys.
    """
    settings = cosim.load_settings(None if plan is None else cosim.find_file(plan, default="identify"), Plan, overrides)
    if importlib.util.find_spec("torch") is None:
        raise cosim.InputError(
            "Training needs PyTorch. Get it with: pip install 'fmu-cosim[train]' "
            "(in a clone: .venv/bin/pip install -e '.[train]')"
        )
    from cosim_controllers.identification import training

    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        sources = [log if isinstance(log, cosim.Log) else cosim.Log(log) for log in logs]
        if not sources:
            if settings.experiment is None:
                raise cosim.InputError("There is no data to train on. Give logs, or a plan with an 'experiment'.")
            sources = [cosim.run(settings.experiment, seed=seed, output=Path(folder, "experiment.h5"))]
        tests = [cosim.run(settings.test, seed=seed + 1, output=Path(folder, "test.h5"))] if settings.test else []
        inputs, outputs = _signals(settings, sources + tests)
        seen, unseen = ([read_series(log, inputs, outputs) for log in group] for group in (sources, tests))
    if not unseen:
        cuts = [round(len(series.inputs) * (1 - settings.held_out)) for series in seen]
        unseen = [series.rows(slice(cut, None)) for series, cut in zip(seen, cuts, strict=True)]
        seen = [series.rows(slice(cut)) for series, cut in zip(seen, cuts, strict=True)]
    _check_length(seen, settings.training.window, "training.window")
    _check_length(unseen, settings.training.washout + 1, "training.washout")

    random = np.random.default_rng(seed)
    cells = settings.cells or {"dense": Cell(inputs=list(inputs), outputs=list(outputs), states=settings.states)}
    untrained = GruModel(
        sources[0].step,
        scales_of(inputs, np.concatenate([series.inputs for series in seen]), "inputs"),
        scales_of(outputs, np.concatenate([series.outputs for series in seen]), "outputs"),
        cells,
        training.random_weights(cells, random),
    )
    model = training.train(untrained, seen, settings.training, random, progress)
    provenance = {
        "plan": None if plan is None else os.fspath(plan),
        "logs": [source.path.name for source in sources] if logs else [],
        "seed": seed,
        "training": settings.training.model_dump(),
        "rows": sum(len(series.inputs) for series in seen),
        "fit": free_run_fit(model, unseen, settings.training.washout),
    }
    return replace(model, provenance=provenance)


def _signals(settings: Plan, logs: list[cosim.Log]) -> list[dict[str, str | None]]:
    """The model's inputs and outputs, with the units of the first log."""
    first = logs[0]
    for log in logs:
        if log.step != first.step:
            raise cosim.InputError(
                f"{log.name} has a step of {log.step:g} s and {first.name} of {first.step:g} s. A model has one step."
            )
    inputs, outputs = plant_signals(first)
    sides = [settings.inputs or inputs, settings.outputs or outputs]
    if not all(sides):
        raise cosim.InputError(
            f"{first.path} has no plant with inputs and outputs. Name them in 'inputs' and 'outputs'."
        )
    return [{name: first.signals[name].unit if name in first.signals else None for name in side} for side in sides]


def _check_length(data: list[Series], rows: int, setting: str) -> None:
    longest = max(len(series.inputs) for series in data)
    if longest <= rows:
        raise cosim.InputError(
            f"The data is too short: a stretch of {longest} rows, where more than {rows} are needed. "
            f"Give a longer log, or lower {setting}."
        )
