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

_TRAINING = {"optimiser": "soap", "iterations": 200, "batch": 12, "learning_rate": 0.005}
_LEAST_MOVEMENT = 0.15
"""Of each control, in its spreads. A fit from scratch to a loop at rest would find the controller's inverse."""


def scaled_to(window: int, step: float, given: Identification) -> Identification:
    """The settings, with times in proportion to the monitor's window wherever the user gave none."""
    span, length = window * step, max(5 * window // 6, 4)
    training: dict[str, Any] = {**_TRAINING, "window": length}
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
        self._since, self._moved_at = 0, 0
        """The steps at which the last model was taken into use, and the operating point left the first model's."""

    def refit(self, onset: int, was_excited: bool) -> bool:
        """Whether a model fitted to the rows since `onset` does better on the last of them, and so is now in use."""
        evidence, settings, model, event = self._evidence, self._settings, self._controller.model, self._context.event
        random, earlier = self._context.random(evidence.steps, 0), list(self._logged)
        if isinstance(model, GruModel) and evidence.novel_inputs(evidence.steps - onset, of_first_model=True):
            # The plant is the same, so what was known of it still holds.
            onset = self._moved_at = onset if evidence.predictor is evidence.first else min(onset, self._moved_at)
            earlier.append(_rehearsal(evidence.first.model, evidence.window, random))
        else:
            self._moved_at = onset
            onset += evidence.window // 3  # the change itself would pass for dynamics
        recent = self._series(model).rows(slice(onset - evidence.steps, None))
        held_out = max(round(min(len(recent.inputs), 4 * evidence.window) * settings.held_out), evidence.block, 2)
        if not (isinstance(model, GruModel) or self._moves_enough(recent)):
            event("model_rejected", "The controls have moved too little to fit a model to.")
            return False
        candidate = retrain(model, earlier, recent, held_out, settings.training, random).model
        new, old = (self._error(each, held_out) for each in (candidate, model))
        source = f"A model fitted to {'an experiment' if was_excited else 'the rows of the closed loop'}"
        errors = f"on unseen data its errors are {new:.2g} times the usual, and the old one's {old:.2g} times"
        if not new < (1 - settings.min_gain) * old:
            event("model_rejected", f"{source} is not clearly better: {errors}.")
            return False
        event("model_replaced", f"{source} takes over: {errors}.")
        self.use(candidate)
        self._rival, self._since = model, evidence.steps
        if settings.output:
            event("note", f"The new model is in {save_beside(candidate, settings.output)}.")
        return True

    def _error(self, model: Model, steps: int) -> float:
        """The RMS of its errors in the last `steps`, in units of the usual."""
        evidence = self._evidence
        misses = evidence.misses(steps, evidence.correction, evidence.steps, evidence.predictor_of(model))
        return float(np.sqrt(sudden_score(misses) / evidence.usual.measured.sum()))

    def _series(self, model: Model) -> Series:
        """A reading that was not believed gives way to the model's own value, so nothing is learned from it."""
        _, inputs, outputs = self._evidence.rows(0)
        if not isinstance(model, EquationModel):
            outputs = np.where(np.isnan(outputs), self._evidence.predictor.predictions(inputs, outputs), outputs)
        return Series(inputs, outputs)

    def _moves_enough(self, recent: Series) -> bool:
        model = self._evidence.first.model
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
        if rival is None or evidence.steps - self._since < 3 * evidence.block:
            return False
        new, old = (self._error(each, evidence.steps - self._since) for each in (evidence.predictor.model, rival))
        if is_over:
            self._rival = None
        if new <= old * (1.1 if is_over else 1.5):
            return False
        self._context.event("model_restored", "In the loop, the new model predicts worse than the one before it.")
        self.use(rival)
        return True

    def margins(self) -> dict[str, float]:
        """For a new model, a back-off of each limit by twice the RMS of its signals' errors in a block.

        An MPC seeks out where a model is too hopeful, and one fitted to a few noisy days has such places.
        """
        evidence, usual = self._evidence, self._evidence.usual
        if evidence.predictor is evidence.first:
            return {}
        errors = evidence.misses(2 * evidence.window, evidence.correction, evidence.steps) * usual.size
        limits = {name: np.isin(list(usual.signals), limit.signals) for name, limit in self._context.limits.items()}
        return {
            f"back_off_{name}": 2 * float(np.sqrt(np.mean(errors[:, its] ** 2)))
            for name, its in limits.items()
            if its.any()
        }

    def get_state(self) -> list[Any]:
        is_first = self._rival is self._evidence.first.model
        return [self._rival and ("first" if is_first else self._rival.to_json()), self._since, self._moved_at]

    def set_state(self, state: list[Any]) -> None:
        text, self._since, self._moved_at = state
        self._rival = text and (self._evidence.first.model if text == "first" else model_from_json(text))


def _rehearsal(model: Model, window: int, random: np.random.Generator) -> Series:
    """The model's own answer to random steps across the range that it was fitted to, so that it keeps them."""
    (means, spreads), rows = means_and_spreads(model.inputs), 20 * window
    steps = [np.repeat(random.uniform(-1, 1, rows), random.integers(1, window // 3 + 1, rows))[:rows] for _ in means]
    inputs = means + np.sqrt(3) * spreads * np.transpose(steps)
    return Series(inputs, model.predict(inputs)).rows(slice(window, None))
