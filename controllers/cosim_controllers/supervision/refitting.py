"""Fitting the controller's model again to the rows since a change, and taking a new one on trial."""

from typing import Any

import numpy as np

import cosim
from cosim_controllers.identification.data import Series
from cosim_controllers.identification.plan import Training
from cosim_controllers.models.base import Model, means_and_spreads
from cosim_controllers.models.files import model_from_json
from cosim_controllers.models.gru import GruModel
from cosim_controllers.models.modelica import EquationModel
from cosim_controllers.monitoring.evidence import Evidence
from cosim_controllers.monitoring.prediction import sudden_score
from cosim_controllers.mpc.tunable import Correctable
from cosim_controllers.supervision.reidentification import Identification, retrain, save_beside, series_of_logs

_LEAST_MOVEMENT = 0.2
"""Of each control, in its spreads. A fit from scratch to a loop at rest would find the controller's inverse."""


def scaled_to(window: int, step: float, given: Identification) -> Identification:
    """The settings, with times in proportion to the monitor's window wherever the user gave none."""
    span, length = window * step, max(5 * window // 6, 4)
    training: dict[str, Any] = {"iterations": 300, "batch": 12, "window": length, "learning_rate": 0.005}
    if "training" in given.model_fields_set:
        training |= given.training.model_dump(exclude_unset=True)
    training.setdefault("washout", 2 * training["window"] // 5)
    if training["washout"] >= training["window"]:
        raise cosim.InputError(f"identification: training.washout must be shorter than its window, {length} steps.")
    times = {"duration": 4 * span, "hold": (span / 48, span / 6), "memory": 24 * span}
    unset = {key: value for key, value in times.items() if key not in given.model_fields_set}
    return given.model_copy(update={**unset, "training": Training.model_construct(**training)})


class Refitter:
    def __init__(
        self, controller: Correctable, evidence: Evidence, settings: Identification, context: cosim.Context
    ) -> None:
        self._controller, self._evidence, self._settings, self._context = controller, evidence, settings, context
        self._logged = series_of_logs(settings.logs, controller.model)
        self._rival: Model | None = None
        """The model before the one on trial."""
        self._since = 0

    def refit(self, onset: int, keeps_earlier: bool, was_excited: bool) -> bool:
        """Whether a model fitted to the rows since `onset` does better on the last of them, and so is now in use."""
        evidence, settings, model = self._evidence, self._settings, self._controller.model
        everything = self._series(model)
        count = min(evidence.steps - onset, len(everything.inputs))
        recent, held_out = (
            everything.rows(slice(-count, None)),
            max(round(min(count, 4 * evidence.window) * settings.held_out), 2),
        )
        if not (was_excited or isinstance(model, GruModel) or self._moves_enough(recent)):
            self._context.event("model_rejected", "The controls have moved too little to fit a model to.")
            return False
        earlier = [*self._logged, *([everything.rows(slice(-count))] if keeps_earlier else [])]
        candidate = retrain(
            model, earlier, recent, held_out, settings.training, self._context.random(evidence.steps, 0)
        )
        source = "an experiment" if was_excited else "the loop's own data"
        errors = (
            f"its error on unseen data is {candidate.new_error:.3g} against the old one's {candidate.old_error:.3g}"
        )
        if not candidate.new_error < (1 - settings.min_gain) * candidate.old_error:
            self._context.event("model_rejected", f"A model fitted to {source} is no better: {errors}.")
            return False
        self._context.event("model_replaced", f"A model fitted to {source} takes over: {errors}.")
        self.use(candidate.model)
        self._rival, self._since = model, evidence.steps
        if settings.output:
            self._context.event("note", f"The new model is in {save_beside(candidate.model, settings.output)}.")
        return True

    def _series(self, model: Model) -> Series:
        """A reading that was not believed gives way to the model's own value, so nothing is learned from it."""
        _, inputs, outputs = self._evidence.rows(0)
        if not isinstance(model, EquationModel):
            outputs = np.where(np.isnan(outputs), self._evidence.predictor.predictions(inputs, outputs), outputs)
        return Series(inputs, outputs)

    def _moves_enough(self, recent: Series) -> bool:
        model = self._controller.model
        shares = dict(zip(model.inputs, recent.inputs.std(axis=0) / means_and_spreads(model.inputs)[1], strict=True))
        return all(shares[name] >= _LEAST_MOVEMENT for name in self._controller.controls)

    def use(self, model: Model) -> None:
        commanded, _, outputs = self._evidence.rows(self._evidence.steps - 2 * self._evidence.window)
        self._rival = None
        self._controller.replace_model(model, commanded, outputs)
        self._evidence.use(self._controller.model)

    def fails_trial(self, is_over: bool) -> bool:
        """Whether the model before the new one predicts the time since then better. If so, it is back in use."""
        evidence, rival = self._evidence, self._rival
        if rival is None:
            return False
        span = evidence.steps - self._since, evidence.correction, evidence.steps
        new, old = (sudden_score(evidence.misses(*span, each)) for each in (None, evidence.predictor_of(rival)))
        if is_over:
            self._rival = None
        if new <= old * (1 if is_over else 2):
            return False
        self._context.event("model_restored", "In the loop, the new model predicts worse than the one before it.")
        self.use(rival)
        return True

    def margins(self) -> dict[str, float]:
        """For a new model, a back-off of each limit by the largest RMS error on its signals, without the noise."""
        evidence, names = self._evidence, list(self._controller.model.outputs)
        if evidence.predictor is evidence.first:
            return {}
        errors = np.nan_to_num(evidence.errors(2 * evidence.window, evidence.correction, evidence.steps))
        # White noise drops out of the product of neighbours.
        sizes = dict(zip(names, np.sqrt(np.maximum(np.mean(errors[1:] * errors[:-1], axis=0), 0)), strict=True))
        return {
            f"back_off_{name}": float(max(sizes.get(signal, 0) for signal in limit.signals))
            for name, limit in self._context.limits.items()
        }

    def get_state(self) -> list[Any]:
        is_first = self._rival is self._evidence.first.model
        return [self._rival and ("first" if is_first else self._rival.to_json()), self._since]

    def set_state(self, state: list[Any]) -> None:
        text, self._since = state
        self._rival = text and (self._evidence.first.model if text == "first" else model_from_json(text))
