"""What a running loop has shown: its recent rows, its prediction errors, and the sequential alarms on those."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim_controllers.models.base import Model, means_and_spreads
from cosim_controllers.models.modelica import EquationModel
from cosim_controllers.monitoring.prediction import (
    Predictor,
    UsualErrors,
    block_means,
    block_of,
    lasting_score,
    sudden_score,
)
from cosim_controllers.monitoring.sensors import Failure, Sensors
from cosim_controllers.support.arrays import Array

_KEPT_WINDOWS = 4
_KNOWN_RANGE = 2.5
"""Spreads from its mean, within which a fitted model has seen an input."""
_WILD = 1e30
"""Stands for a prediction that ran away, which must not pass for a missing reading."""
_DRIFT = 5.0
_ALONE = 2.5
"""How many times the next signal's error the worst one must be, to stand alone."""


class Correction(NamedTuple):
    """The plant gets gain * input + offset."""

    gain: Array
    offset: Array

    def __call__(self, inputs: Array) -> Array:
        return self.gain * inputs + self.offset

    def with_input(self, index: int, gain: float, offset: float) -> "Correction":
        changed = Correction(self.gain.copy(), self.offset.copy())
        changed.gain[index], changed.offset[index] = gain, offset
        return changed


class Rows(NamedTuple):
    commanded: Array
    received: Array
    """The inputs after the correction that held at the time."""
    outputs: Array
    """NaN where a reading is not believed."""


class Evidence:
    def __init__(
        self,
        model: Model,
        unmeasured: Collection[str],
        controls: Collection[str],
        usual: UsualErrors,
        window: int,
        memory: int,
        false_alarm_windows: float,
        event: Callable[[str, str], None],
    ) -> None:
        self.usual, self.window, self.block = usual, window, block_of(window)
        self._unmeasured, self._per_window = unmeasured, window // self.block
        self.first = self.predictor = Predictor(model, unmeasured, window)
        """With the model that the run began with, and with the one in use."""
        self.sensors = Sensors(usual, window, len(controls), event)
        self._thresholds = [cusum.threshold(false_alarm_windows) for cusum in (usual.sudden, usual.lasting)]
        inputs, outputs = len(model.inputs), len(model.outputs)
        self.no_correction = self.correction = Correction(np.ones(inputs), np.zeros(inputs))
        self.steps, self.size = 0, usual.size
        """The steps so far, and the size of a block's error that is no surprise."""
        self._rows = Rows(*(np.zeros((memory, width)) for width in (inputs, inputs, outputs)))
        self._errors, self._misses = np.zeros((self.block, outputs)), np.zeros((0, outputs))
        self._sums = [0.0, 0.0]
        means, spreads = means_and_spreads(model.inputs)
        reach = np.where(
            [name in controls or isinstance(model, EquationModel) for name in model.inputs], np.inf, spreads
        )
        self._known = self._first_known = means + _KNOWN_RANGE * np.array([-reach, reach])
        """The lowest and the highest inputs that the model in use was fitted to."""

    def take(self, inputs: Array, readings: Array) -> list[Failure]:
        """One step. Returns the sensors that have failed in it."""
        if not self.steps:
            self.predictor.start(inputs, readings)
        believed, self._errors[self.steps % self.block], failures = self.sensors.screen(readings)
        received = inputs if self.correction is self.no_correction else self.correction(inputs)
        row, rows = self.steps % len(self._rows.outputs), self._rows
        rows.commanded[row], rows.received[row], rows.outputs[row] = inputs, received, believed
        self.predictor.step(received, believed)
        self.steps += 1
        if self.steps == self.window:
            self.sensors.trust_predictions()
        self.sensors.expect(self.predictor.expected())
        for failure in failures:
            self._discard(failure)
        return failures

    @property
    def is_block_over(self) -> bool:
        return self.steps % self.block == 0 and self.steps > self.window

    def score_block(self) -> None:
        if not np.isfinite(self.predictor.expected()).all():
            self._restart()
        miss, usual = block_means(self._errors, self.block) / self.size, self.usual
        self._misses = np.concatenate([self._misses[1 - _KEPT_WINDOWS * self._per_window :], miss])
        recent, share = self._misses[-self._per_window :], 1 / self._per_window
        self._sums = [
            usual.sudden.add(self._sums[0], sudden_score(miss), share),
            usual.lasting.add(self._sums[1], lasting_score(recent) * len(recent) * share, share),
        ]

    @property
    def is_uneasy(self) -> bool:
        return any(self._sums)

    @property
    def is_startled(self) -> bool:
        return self._sums[0] > self._thresholds[0]

    @property
    def is_alarmed(self) -> bool:
        return self.is_startled or self._sums[1] > self._thresholds[1]

    def onset(self) -> int:
        """The step from which the errors have most likely been too large."""
        scores = np.sum(self._misses[::-1] ** 2, axis=1)
        excess = np.sqrt(scores) - np.sqrt(self.usual.measured.sum())
        blocks = 1 + int(np.argmax(np.cumsum(excess) / np.sqrt(np.arange(1, len(excess) + 1))))
        while blocks < len(scores) and scores[blocks] > 2 * self.usual.sudden.reference:  # a fault takes time to show
            blocks += 1
        return self.steps - blocks * self.block

    def novel_inputs(self, steps: int, of_first_model: bool = False) -> list[str]:
        """Those that have often been outside what the model was fitted to, in the last `steps`."""
        inputs = self.rows(self.steps - steps).commanded
        lowest, highest = self._first_known if of_first_model else self._known
        shares = np.mean((inputs < lowest) | (inputs > highest), axis=0)
        return [name for name, share in zip(self.first.model.inputs, shares, strict=True) if share > 0.25]

    def lone_signal(self, misses: Array) -> int | None:
        """The signal whose errors are too large while those of all others are not."""
        sizes = np.sqrt(np.mean(misses**2, axis=0))
        worst, rest = int(sizes.argmax()), np.sort(sizes)[:-1].max(initial=0)
        factor = _ALONE if rest**2 < 2 * self.usual.lasting.reference else 4 * _ALONE
        return worst if sizes[worst] > factor * rest else None

    def biased_sensor(self) -> Failure | None:
        """One that has left the model and all other sensors, over the last third of a window."""
        third = max(self._per_window // 3, 2)
        recent, limits = self._misses[-third:], np.maximum(_DRIFT, 1.5 * self.usual.largest)
        means = recent.sum(axis=0) / third
        limits *= 1 if self.predictor is self.first else 1.5  # the baseline does not vouch for a new model
        if not (np.abs(means) > limits).any() or len(recent) < third:
            return None
        signal = self.lone_signal(recent)
        if signal is None or not self.sensors.is_vouched_for(signal) or (recent[:, signal] / means[signal]).min() < 0.5:
            return None
        # At a new operating point one signal may be the first to show the model's limits, but not for a whole window.
        if self.novel_inputs(third * self.block) and not self._is_steady(signal):
            return None
        share = self._misses[-2 * third : -third, signal].sum() / third / means[signal]
        return self.bias_of(signal, "drifting" if share > 0.4 else "offset", _KEPT_WINDOWS * self.window)

    def _is_steady(self, signal: int) -> bool:
        recent = self._misses[-self._per_window :]
        return len(recent) == self._per_window and self.lone_signal(recent) == signal and is_a_bias(recent[:, signal])

    def bias_of(self, signal: int, kind: str, steps: int) -> Failure:
        error = self._misses[-2:, signal].mean() * self.size[signal]
        unit = list(self.usual.signals.values())[signal]
        amount = f"{abs(error):.2g}{in_unit(unit)} too {'high' if error > 0 else 'low'}"
        return Failure(signal, kind, f"it reads {amount}, while all other sensors agree with the model", steps)

    def set_aside(self, failure: Failure) -> None:
        self.sensors.fail(failure)
        self._discard(failure)
        self._sums = [0.0, 0.0]

    def _discard(self, failure: Failure) -> None:
        self._rows.outputs[self._places(self.steps - failure.steps), failure.signal] = np.nan
        self._errors[:, failure.signal], self._misses[:, failure.signal] = np.nan, 0
        self._restart()

    def _places(self, since: int) -> Any:
        return np.arange(max(since, self.steps - len(self._rows.outputs), 0), self.steps) % len(self._rows.outputs)

    def rows(self, since: int) -> Rows:
        """From that step on, as far as they are kept."""
        return Rows(*(table[self._places(since)] for table in self._rows))

    def errors(self, steps: int, correction: Correction, since: int, predictor: Predictor | None = None) -> Array:
        """Of the last `steps`, had `correction` held `since` that step."""
        commanded, received, outputs = self.rows(self.steps - steps - self.window)
        changed = slice(-min(self.steps - since, len(outputs)), None)
        if since < self.steps:
            received[changed] = correction(commanded[changed])
        expected = (predictor or self.predictor).predictions(received, outputs)
        return np.asarray(outputs - np.nan_to_num(expected, nan=_WILD).clip(-_WILD, _WILD))[-steps:]

    def misses(self, steps: int, correction: Correction, since: int, predictor: Predictor | None = None) -> Array:
        """Those errors as block means, in units of their usual size."""
        return block_means(self.errors(steps, correction, since, predictor), self.block) / self.usual.size

    def correct(self, correction: Correction, since: int) -> None:
        self.correction, places = correction, self._places(since)
        self._rows.received[places] = correction(self._rows.commanded[places])
        self._restart()
        self.calm()

    def predictor_of(self, model: Model) -> Predictor:
        known = (each for each in (self.first, self.predictor) if each.model is model)
        return next(known, None) or Predictor(model, self._unmeasured, self.window)

    def use(self, model: Model) -> None:
        self.predictor, self.size = self.predictor_of(model), self.usual.size
        seen = np.vstack([self._known, self.rows(0).commanded])
        self._known = self._first_known if self.predictor is self.first else np.array([seen.min(0), seen.max(0)])
        self._restart()
        self.calm()

    def tolerate(self) -> None:
        """Take the errors of the last windows for usual, so that only a further change raises an alarm."""
        recent = self._misses[-2 * self._per_window :]
        self.size = self.size * np.sqrt(np.maximum(np.sum(recent**2, axis=0) / max(len(recent), 1), 1))
        self.calm()

    def calm(self) -> None:
        self._sums, self._misses = [0.0, 0.0], self._misses[:0]

    def _restart(self) -> None:
        _, received, outputs = self.rows(self.steps - 2 * self.window)
        self.sensors.start_from(outputs[-1] - self.predictor.run(received, outputs)[-1])
        self.sensors.expect(self.predictor.expected())

    def get_state(self) -> dict[str, Any]:
        state = {
            "steps": self.steps,
            "rows": list(self.rows(0)),
            "scores": [self.size, self._errors, self._misses, self._sums, self._known],
            "correction": None if self.correction is self.no_correction else list(self.correction),
            "predictor": self.predictor.get_state(),
            "sensors": self.sensors.get_state(),
        }
        return copy.deepcopy(state)

    def set_state(self, state: Mapping[str, Any], model: Model) -> None:
        state = copy.deepcopy(state)
        self.steps, self.predictor = state["steps"], self.predictor_of(model)
        places = self._places(self.steps - len(state["rows"][0]))
        for table, rows in zip(self._rows, state["rows"], strict=True):
            table[places] = rows[len(rows) - len(places) :]
        self.size, self._errors, self._misses, self._sums, self._known = state["scores"]
        self.correction = Correction(*state["correction"]) if state["correction"] else self.no_correction
        if len(state["predictor"][0]) == len(self.predictor.get_state()[0]):  # a branch may have another model
            self.predictor.set_state(state["predictor"])
        self.sensors.set_state(state["sensors"])


def in_unit(unit: str | None) -> str:
    """To follow a difference of two values."""
    return "" if unit in (None, "", "1") else f" {'K' if unit == 'degC' else unit}"


def is_a_bias(errors: Array) -> bool:
    """Whether a straight line explains most of them, as it would a sensor's offset or drift."""
    line = np.vander(np.arange(len(errors)), 2)
    return bool(np.sum((errors - line @ np.linalg.lstsq(line, errors)[0]) ** 2) < 0.3 * np.sum(errors**2))
