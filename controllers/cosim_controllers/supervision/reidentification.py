"""Identification within a run: a guarded experiment, then training on it together with earlier data."""

import importlib.util
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic

import cosim
from cosim_controllers.identification.data import Data, Series, longer_than, read_series
from cosim_controllers.identification.parameters import fit_parameters
from cosim_controllers.identification.plan import Training
from cosim_controllers.identification.scores import free_run_error, horizon_error, horizon_for
from cosim_controllers.identification.subspace import fit_linear
from cosim_controllers.models.base import Model, units_of, with_provenance
from cosim_controllers.models.gru import GruModel
from cosim_controllers.models.linear import LinearModel
from cosim_controllers.models.modelica import EquationModel
from cosim_controllers.mpc.tunable import Decision
from cosim_controllers.support.arrays import Array


class Identification(cosim.Settings):
    duration: cosim.Duration = "2d"
    hold: tuple[cosim.Duration, cosim.Duration] = ("15min", "2h")
    amplitude: float = pydantic.Field(default=0.25, gt=0, le=1)
    """The most that a control leaves the controller's own choice, as a share of the range of its limits."""
    max_violation: pydantic.PositiveFloat = 0.2
    """Beyond this the controller has the input back, until the limits hold again."""
    held_out: float = pydantic.Field(default=0.25, gt=0, lt=1)
    min_gain: float = pydantic.Field(default=0.1, ge=0, lt=1)
    """The share of the error on the held-out part that a new model must remove."""
    memory: cosim.Duration = "30d"
    logs: list[Path] = []
    """Earlier data to train on too."""
    training: Training = Training(iterations=800, batch=24, window=120, learning_rate=0.005)
    output: Path | None = None
    """Where to save a model that is taken into use."""


class Experiment:
    """Random steps around what the controller itself would do, within the limits of the controls."""

    def __init__(self, settings: Identification, context: cosim.Context) -> None:
        self._settings, self._context = settings, context
        self.steps = steps_in(settings.duration, context.step)
        self._holds = [steps_in(time, context.step) for time in settings.hold]
        self.held_out = round(self.steps * settings.held_out)
        if self._holds[0] > self._holds[1] or not 0 < self.held_out < self.steps:
            raise cosim.InputError("identification: give hold as [shortest, longest], and a duration of several steps.")
        self.state: dict[str, Any] = {"end": -math.inf}

    def start(self, step: int) -> None:
        self.state = {"end": step + self.steps, "next_draw": step, "offset": None, "guarded": False}

    def controls(self, step: int, decision: Decision) -> Array | None:
        """For the next step; None leaves them to the controller."""
        state = self.state
        if step >= state["next_draw"]:
            random = self._context.random(step)
            state["next_draw"] = step + int(random.integers(self._holds[0], self._holds[1] + 1))
            state["offset"] = self._settings.amplitude * random.uniform(-1, 1, len(decision.proposal))
        state["guarded"] = decision.violation > (0 if state["guarded"] else self._settings.max_violation)
        if state["guarded"]:
            return None
        wanted = decision.proposal + state["offset"] * (decision.highest - decision.lowest)
        return np.asarray(wanted.clip(decision.lowest, decision.highest))


class Candidate(NamedTuple):
    model: Model
    old_error: float
    new_error: float


def obstacle(model: Model) -> str | None:
    """Why a model cannot be fitted again, and the mend."""
    if isinstance(model, GruModel):
        return None if importlib.util.find_spec("torch") else "PyTorch is missing. Install the extra 'train'."
    if isinstance(model, EquationModel):
        return None if model.provenance.get("fitted") else "its model has no fitted parameters. Use `cosim identify`."
    return None if isinstance(model, LinearModel) else "its model is a class of your own. Set identify = false."


def retrain(
    model: Model,
    earlier: Sequence[Series],
    recent: Series,
    held_out: int,
    settings: Training,
    random: np.random.Generator,
) -> Candidate:
    """Fit a model of the same kind, and score both on the last rows of `recent`.

    A GRU trains on from its weights, half on `recent` and half on `earlier`. The other kinds describe one operating
    point or have few parameters, so they take `recent` alone.
    """
    seen, unseen = recent.rows(slice(-held_out)), recent.rows(slice(-held_out - settings.washout, None))
    horizon = min(horizon_for(model), held_out // 2) if not isinstance(model, GruModel) else 0

    def error(of: Model) -> float:
        washout = settings.washout
        return horizon_error(of, unseen, horizon, washout) if horizon else free_run_error(of, unseen, washout)

    try:
        fitted = _fit_again(model, earlier, seen, settings, random)
    except cosim.InputError:  # the data has too many gaps, or a signal never moved
        return Candidate(model, error(model), math.inf)
    new = error(fitted)
    kept = {key: fitted.provenance[key] for key in ("noise", "fitted") if key in fitted.provenance}
    noted = with_provenance(
        fitted, {**kept, "retrained_from": model.provenance, "rows": len(seen.inputs), "held_out_error": new}
    )
    return Candidate(noted, error(model), new)


def _fit_again(
    model: Model, earlier: Sequence[Series], seen: Series, settings: Training, random: np.random.Generator
) -> Model:
    if isinstance(model, EquationModel):
        return fit_parameters(model, list(model.provenance["fitted"]), [seen], settings.washout)
    if not isinstance(model, GruModel):
        return fit_linear(
            Data(model.step, units_of(model.inputs), units_of(model.outputs), longer_than(30, seen.without_gaps(), ""))
        )
    from cosim_controllers.identification.training import train  # PyTorch loads only if it comes to this

    usable = [part for series in earlier for part in series.without_gaps() if len(part.inputs) > settings.window]
    copies = max(round(sum(len(series.inputs) for series in usable) / len(seen.inputs)), 1)
    return train(model, [*usable, *longer_than(settings.window, seen.without_gaps(), "") * copies], settings, random)


def save_beside(model: Model, path: Path) -> Path:
    """Under `path`, or with a number if that is taken: by an earlier model of this run, say, before it was resumed."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return model.save(next(free for free in itertools.chain([path], numbered) if not free.exists()))


def series_of_logs(paths: Sequence[Path], model: Model) -> list[Series]:
    logs = [cosim.Log(path) for path in paths]
    for log in (log for log in logs if not np.isclose(log.step, model.step)):
        raise cosim.InputError(f"{log.path} has a step of {log.step:g} s, and the model of {model.step:g} s.")
    return [read_series(log, units_of(model.inputs), units_of(model.outputs)) for log in logs]


def steps_in(duration: cosim.Duration, step: float) -> int:
    return max(round(float(cosim.seconds(duration)) / step), 1)
