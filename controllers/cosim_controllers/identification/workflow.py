"""`cosim identify`: from an experiment or logs to a scored model."""

import importlib.util
import os
import statistics
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim_controllers.estimation.process import Process
from cosim_controllers.identification.data import Data, Series, hold_out, load_segments, longer_than, scales_of
from cosim_controllers.identification.parameters import as_the_model_has_them, fit_parameters
from cosim_controllers.identification.plan import Plan
from cosim_controllers.identification.report import report_page
from cosim_controllers.identification.scores import USUAL_HORIZON, free_run_fit, horizon_for, predictions
from cosim_controllers.identification.subspace import fit_linear
from cosim_controllers.models.base import Model, with_provenance
from cosim_controllers.models.gru import Cell, GruModel
from cosim_controllers.models.modelica import EquationModel
from cosim_controllers.models.quality import doubt
from cosim_controllers.support.sources import Source, listed, open_source

StrPath = str | os.PathLike[str]
Progress = Callable[[int, int], None] | None

_GOOD_FIT = 90.0
"""A kind that reaches this for every output ends the search."""
_WORTH_MORE = 0.8
"""A less simple kind must leave no more than this share of the error."""


def identify(
    plan: StrPath | None = None,
    logs: Sequence[Source] | Source = (),
    *,
    seed: int = 0,
    overrides: Mapping[str, Any] | list[str] | None = None,
    progress: Progress = None,
    report: StrPath | None = None,
    overwrite: bool = False,
) -> Model:
    """Fit a model to `logs`, or else to the plan's experiment. Its scores on unseen data are in `provenance`.

    `logs` are logs, files, data frames, or whatever else `cosim.DataTable` takes.
    `plan` is a TOML file or a shipped one (`aroma`, `aroma/identify-network`); `overrides` sets its keys. `report`
    names an HTML file for plots of its predictions, which `overwrite` may replace.
    """
    settings = cosim.load_settings(None if plan is None else cosim.find_file(plan, default="identify"), Plan, overrides)
    if settings.kind == "gru" and not can_train():
        raise cosim.InputError(
            'Training needs PyTorch, though a plan with kind = "linear" does not. '
            f"Get it with: {cosim.install_hint('train')}"
        )
    with ExitStack() as stack:
        page = (
            None
            if report is None
            else stack.enter_context(cosim.new_file(report, overwrite, suffix=".html", inputs=()))
        )
        seen, unseen, names = _gather(settings, listed(logs), seed)
        model = fit_model(settings, seen, unseen, seed, progress)
        if page:
            segments = _in_order(seen._replace(segments=unseen), model)
            page.write_text(report_page(model, segments, model.provenance["washout"]), encoding="utf-8")
    model = _noted(model, plan=None if plan is None else os.fspath(plan), logs=names, seed=seed)
    if complaint := doubt(model):
        warnings.warn(complaint, stacklevel=2)
    return model


def _gather(settings: Plan, logs: Sequence[Source], seed: int) -> tuple[Data, list[Series], list[str]]:
    """The data to fit to, the unseen segments, and the names of the given logs."""
    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        sources = [open_source(log) for log in logs]
        names = [source.path.name for source in sources]
        if not sources:
            if settings.experiment is None:
                raise cosim.InputError(
                    "There is no data to train on. Give logs or tables, or a plan with an 'experiment'."
                )
            sources = [cosim.run(settings.experiment, seed=seed, output=Path(folder, "experiment.h5"))]
        data = load_segments(sources, settings.inputs, settings.outputs)
        if settings.test:
            test = cosim.run(settings.test, seed=seed + 1, output=Path(folder, "test.h5"))
            return data, _as_in(data, load_segments([test], list(data.inputs), list(data.outputs))), names
    seen, unseen = hold_out(data.segments, settings.held_out)
    return data._replace(segments=seen), unseen, names


def _as_in(data: Data, test: Data) -> list[Series]:
    if test.step != data.step:
        raise cosim.InputError(
            f"The test has a step of {test.step:g} s and the data of {data.step:g} s. A model has one step."
        )
    sides = [(test.inputs, data.inputs), (test.outputs, data.outputs)]
    (a, b), (c, d) = (np.transpose([cosim.conversion(own[n], unit) for n, unit in to.items()]) for own, to in sides)
    return [Series(inputs * a + b, outputs * c + d) for inputs, outputs in test.segments]


def fit_model(settings: Plan, seen: Data, unseen: list[Series], seed: int = 0, progress: Progress = None) -> Model:
    """A model of the plan's kind, scored on `unseen`. For "auto", the simplest that predicts the horizon well."""
    kinds = [settings.kind] if settings.kind != "auto" else ["linear", *["equations"] * bool(settings.equations), "gru"]
    best, horizon, tried = None, settings.horizon, dict[str, float]()
    for kind in kinds:
        if best and kind == "gru" and not _suits_a_gru(settings, seen, unseen, best):
            break
        model = _FITTERS[kind](settings, seen, seed, progress)
        horizon = horizon or (USUAL_HORIZON if kind == "gru" else horizon_for(model))
        model = scored(model, kind, settings, seen, _in_order(seen._replace(segments=unseen), model), horizon)
        fits = [fit for fit in model.provenance["horizon_fit"].values() if fit is not None]
        tried[kind] = statistics.fmean(fits or [0])
        if best is None or 100 - tried[kind] < _WORTH_MORE * (100 - tried[best.provenance["kind"]]):
            best = model
            if min(fits, default=0) >= _GOOD_FIT:
                break
    assert best is not None
    return _noted(best, tried=tried) if settings.kind == "auto" else best


def _suits_a_gru(settings: Plan, seen: Data, unseen: list[Series], simpler: Model) -> bool:
    """A GRU forgets, so it cannot follow a plant that integrates or is unstable."""
    training, longest = settings.training, [max(len(s.inputs) for s in part) for part in (seen.segments, unseen)]
    forgets = Process(simpler).growth ** (10 * training.window) < 0.5
    return can_train() and forgets and longest[0] > training.window and longest[1] > training.washout + 1


def scored(model: Model, kind: str, settings: Plan, seen: Data, unseen: list[Series], horizon: int) -> Model:
    washout, scores = settings.training.washout, dict[str, Any]()
    if kind == "gru":
        scores["fit"] = free_run_fit(model, longer_than(washout + 1, unseen, "lower training.washout"), washout)
    longest = max(len(series.inputs) for series in longer_than(3, unseen, "raise held_out"))
    washout, horizon = min(washout, longest // 4), min(horizon, longest // 2)
    made = predictions(model, longer_than(washout + horizon, unseen, "lower horizon"), horizon, washout)
    if kind == "gru":
        scores["noise"] = dict(zip(model.outputs, made.errors(slice(1, 2)).tolist(), strict=True))
    rows, fits = sum(len(series.inputs) for series in seen.segments), made.fits(list(model.outputs))
    return _noted(model, kind=kind, rows=rows, horizon=horizon, washout=washout, horizon_fit=fits, **scores)


def _linear(settings: Plan, seen: Data, seed: int, progress: Progress) -> Model:
    return fit_linear(seen.last(settings.training.last_steps), settings.order, settings.horizon or 10)


def _equations(settings: Plan, seen: Data, seed: int, progress: Progress) -> Model:
    assert settings.equations
    seen = seen.last(settings.training.last_steps)
    given, means = settings.equations, [name.removesuffix(".mean") for name in seen.outputs if name.endswith(".mean")]
    model = EquationModel(given.source, given.model, given.parameters, given.libraries, means).at_step(seen.step)
    washout = min(settings.training.washout, max(len(series.inputs) for series in seen.segments) // 4)
    segments = longer_than(washout + 3, as_the_model_has_them(seen, model), "lower training.washout")
    return fit_parameters(model, given.fit, segments, washout)


def _gru(settings: Plan, seen: Data, seed: int, progress: Progress) -> Model:
    from cosim_controllers.identification import training

    segments, random = (
        longer_than(settings.training.window, seen.segments, "lower training.window"),
        np.random.default_rng(seed),
    )
    dense = {"dense": Cell(inputs=list(seen.inputs), outputs=list(seen.outputs), states=settings.states)}
    cells = settings.cells or dense
    untrained = GruModel(seen.step, *scales_of(seen), cells, training.random_weights(cells, random))
    model = training.train(untrained, segments, settings.training, random, progress)
    return _noted(model, training=settings.training.model_dump())


_FITTERS = {"linear": _linear, "equations": _equations, "gru": _gru}


def _in_order(data: Data, model: Model) -> list[Series]:
    return as_the_model_has_them(data, model) if isinstance(model, EquationModel) else data.segments


def _noted(model: Model, **facts: Any) -> Model:
    return with_provenance(model, {**model.provenance, **facts})


def can_train() -> bool:
    return importlib.util.find_spec("torch") is not None
