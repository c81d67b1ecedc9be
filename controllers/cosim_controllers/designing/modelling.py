"""Stage 3: the kind and the size of the model, chosen on data that it was not fitted to."""

import statistics
from collections.abc import Callable, Sequence

import numpy as np

import cosim
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.task import Task
from cosim_controllers.identification.data import Data, Series, hold_out, segments_at
from cosim_controllers.identification.plan import Plan, Training
from cosim_controllers.identification.scores import predictions
from cosim_controllers.identification.workflow import can_train, fit_model
from cosim_controllers.models.base import Model, with_provenance
from cosim_controllers.support.sources import Source, listed

_HELD_OUT = 0.2
_SIZES = (8, 16, 32)
_GOOD_FIT, _NEAR_THE_NOISE = 95.0, 1.5
"""An output is predicted well enough at this FIT, or with an error within this factor of its sensor's noise."""
_WORTH_MORE = 0.8
"""A larger model must leave no more than this share of the error."""
_LONGEST_MEMORY = 150
"""Steps. A GRU learns from windows that cover the plant's memory, and longer ones train too slowly."""


def read_records(task: Task, records: Sequence[Source] | Source) -> tuple[Data, list[Series]]:
    """The part to fit to and the unseen part, without the signals that never change there."""
    sides = [*task.controls, *task.disturbances], task.outputs
    try:
        data = segments_at(listed(records), task.step, *({n: task.units[n] for n in side} for side in sides))
    except cosim.InputError as error:
        if task.disturbances:
            error.add_note(
                "A disturbance that the real plant does not record belongs in the controller's 'unmeasured'."
            )
        raise
    if not data.segments:
        raise cosim.InputError(f"No row of the data has all of {', '.join([*sides[0], *sides[1]])}.")
    seen, unseen = hold_out(data.segments, _HELD_OUT)
    inputs, outputs = (np.ptp(np.concatenate(side), axis=0) > 0 for side in zip(*seen, strict=True))
    for name in (name for name, moves in zip(task.controls, inputs, strict=False) if not moves):
        raise cosim.InputError(f"The control '{name}' never changes in the data, so its effect cannot be learned.")
    if not outputs.any():
        raise cosim.InputError(f"None of {', '.join(task.outputs)} changes in the data, so nothing can be learned.")
    units = (
        {name: task.units[name] for name in np.array(side)[kept].tolist()}
        for side, kept in zip(sides, (inputs, outputs), strict=True)
    )
    seen, unseen = ([Series(u[:, inputs], y[:, outputs]) for u, y in part] for part in (seen, unseen))
    return Data(task.step, next(units), next(units), seen), unseen


def choose_model(
    task: Task,
    probe: Probe,
    records: Sequence[Source] | Source,
    *,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Model:
    """Stage 3. A linear model, or ever larger GRUs while they pay. `provenance["tried"]` has the FIT of each.

    `records` are the experiment's log, or whatever else `identify` takes.
    """
    seen, unseen = read_records(task, records)
    horizon = None if probe.behaviour == "is unstable" else int(np.clip(probe.settling, 20, 60)) + probe.delay // 2
    washout = int(np.clip(max(probe.settling, min(probe.memory, 40)), 20, 100))
    plan = Plan(kind="linear", horizon=horizon, training=Training(washout=washout, window=washout + 60))
    best = fit_model(plan, seen, unseen)
    tried = {name_of(best): mean_fit(best)}
    longest = [max(len(series.inputs) for series in part) for part in (seen.segments, unseen)]
    suits = probe.behaviour == "settles" and probe.settling <= _LONGEST_MEMORY and min(longest) > 2 * washout + 60
    sizes = [size for size in _SIZES if size > len(seen.inputs) + len(seen.outputs) or size == _SIZES[-1]] * suits
    note = ""
    for size in sizes:
        if _is_good(task, best, unseen):
            break
        if not can_train():
            note = "A GRU may predict this plant better, but training one needs the extra 'train'."
            break
        iterations = 300 + 15 * size
        changes = {"optimiser": "soap", "iterations": iterations, "learning_rate": 0.03}
        larger = Plan(kind="gru", horizon=horizon, states=size, training=plan.training.model_copy(update=changes))
        model = fit_model(larger, seen, unseen, seed, progress)
        tried[name_of(model)] = mean_fit(model)
        if 100 - mean_fit(model) > _WORTH_MORE * (100 - mean_fit(best)):
            break
        best = model
    return with_provenance(best, {**best.provenance, "tried": tried, "seed": seed, **({"note": note} if note else {})})


def name_of(model: Model) -> str:
    kind = "GRU" if model.provenance["kind"] == "gru" else "linear model"
    return f"{kind} of {model.states} state{'s' * (model.states > 1)}"


def mean_fit(model: Model) -> float:
    return statistics.fmean([fit for fit in model.provenance["horizon_fit"].values() if fit is not None] or [0])


def _is_good(task: Task, model: Model, unseen: Sequence[Series]) -> bool:
    facts = model.provenance
    usable = [series for series in unseen if len(series.inputs) > facts["washout"] + facts["horizon"]]
    errors = predictions(model, usable, facts["horizon"], facts["washout"]).errors()
    return all(
        fit is None or fit >= _GOOD_FIT or error <= _NEAR_THE_NOISE * task.noise[name]
        for (name, fit), error in zip(facts["horizon_fit"].items(), errors, strict=True)
    )
