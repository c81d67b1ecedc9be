"""A model's prediction errors, and what they are like while all is well."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cosim
from cosim_controllers.estimation.kalman import kalman_filter
from cosim_controllers.estimation.process import Noise, Process
from cosim_controllers.models.base import Model, means_and_spreads
from cosim_controllers.models.gru import GruModel
from cosim_controllers.monitoring.cusum import Cusum
from cosim_controllers.support.arrays import Array

Flags = NDArray[np.bool]

_BLOCKS = 12
_LEAST_ERROR = 0.003
_LEAST_JUMP = 0.25
"""Both as shares of an output's spread, since an exact model on exact data has no errors to go by."""
_LEAST_WINDOWS = 5


def block_of(window: int) -> int:
    """The steps over which errors are averaged before they are judged."""
    return max(window // _BLOCKS, 1)


class Predictor:
    """Predicts each measurement, and leans on the earlier ones no more than the model needs.

    A controller's estimator follows the measurements, and so hides a fault or spreads it over all signals. This one
    lets a stable model run free. It corrects one that integrates or is unstable, and estimates unmeasured inputs.
    """

    def __init__(self, model: Model, unmeasured: Collection[str], window: int) -> None:
        self.model, self._is_gru = model, isinstance(model, GruModel)
        growth = 0.0 if self._is_gru else min(Process(model).growth, 2) ** min(window, 1000)
        noise = 1e-5 if self._is_gru else 1e-4 if growth < 0.1 else 1e-3 if growth < 3 else 1e-2
        hidden = any(name in model.inputs for name in unmeasured)
        process = Process(
            model, Noise(state=noise), horizon=window // 2, offset_free=hidden, on_outputs=False, unmeasured=unmeasured
        )
        self._filter = kalman_filter(process)
        self.get_state, self.set_state = self._filter.get_state, self._filter.set_state
        self.expected = self._filter.outputs
        """The outputs of the step that is to come."""

    def start(self, inputs: Array, measured: Array) -> None:
        self._filter.reset()
        if not self._is_gru:
            self._filter.start(inputs, range(len(inputs)), inputs, inputs, measured)

    def step(self, inputs: Array, measured: Array) -> None:
        self._filter.correct(measured)
        self._filter.predict(inputs)

    def run(self, inputs: Array, outputs: Array) -> Array:
        """Start afresh, and give the expected outputs of each row."""
        self.start(inputs[0], outputs[0])
        expected = np.empty(outputs.shape)
        for row, (applied, measured) in enumerate(zip(inputs, outputs, strict=True)):
            expected[row] = self.expected()
            self.step(applied, measured)
        return expected

    def predictions(self, inputs: Array, outputs: Array) -> Array:
        """As `run`, but it then goes on from where it was."""
        state = self.get_state()
        expected = self.run(inputs, outputs)
        self.set_state(state)
        return expected


def block_means(errors: Array, block: int) -> Array:
    """Of the whole blocks that end with the last row. A missing value counts as no error."""
    blocks = errors[len(errors) % block :].reshape(-1, block, errors.shape[1])
    return np.asarray(np.where(np.isnan(blocks), 0, blocks).mean(axis=1))


def sudden_score(misses: Array) -> float:
    """Of block means in units of their usual size: the sum of squares over the signals, for an average block."""
    return float(np.vdot(misses, misses)) / len(misses)


def lasting_score(misses: Array) -> float:
    """Of the same: the mean square of the worst signal."""
    return float((misses * misses).sum(axis=0).max()) / len(misses)


@dataclass(frozen=True)
class UsualErrors:
    """The prediction errors of acceptable operation. Each array has an entry for each of `signals`."""

    signals: dict[str, str | None]
    """The model's outputs, with their units."""
    measured: Flags
    size: Array
    """The RMS of a block's mean error."""
    largest: Array
    """The largest mean over a third of a window, in units of `size`."""
    jump: Array
    """A change of the error in one step that is not to be believed."""
    repeats: Array
    """The most steps in a row for which a reading did not change."""
    noisy: Flags
    redundant: Flags
    """Whether the other readings explain most of this one."""
    sudden: Cusum
    lasting: Cusum

    @classmethod
    def fit(
        cls, model: Model, unmeasured: Collection[str], window: int, runs: Sequence[tuple[Array, Array]]
    ) -> "UsualErrors":
        """From unbroken runs of the model's inputs and outputs. The predictor settles in the first window of each."""
        predictor, block = Predictor(model, unmeasured, window), block_of(window)
        runs = [run for run in runs if len(run[0]) > window + block]
        if sum(len(inputs) - window for inputs, _ in runs) < _LEAST_WINDOWS * window:
            raise cosim.InputError(f"The model's inputs are known for less than {_LEAST_WINDOWS + 1} windows in a row.")
        errors = np.concatenate([(run[1] - predictor.run(*run))[window:] for run in runs])
        readings, spreads = np.concatenate([outputs for _, outputs in runs]), means_and_spreads(model.outputs)[1]
        means, per_window = block_means(errors, block), window // block
        size = np.maximum(np.sqrt(np.mean(means**2, axis=0)), _LEAST_ERROR * spreads)
        misses, changes = means / size, np.nan_to_num(np.diff(errors, axis=0))
        thirds = np.lib.stride_tricks.sliding_window_view(misses, max(per_window // 3, 1), axis=0).mean(axis=-1)
        sudden = np.sum(misses**2, axis=1)
        lasting = np.array([lasting_score(misses[end - per_window : end]) for end in range(per_window, len(misses))])
        measured, repeats = np.isfinite(readings).any(axis=0), _longest_repeats(readings)
        return cls(
            {name: scale.unit for name, scale in model.outputs.items()},
            measured,
            size,
            np.abs(thirds).max(axis=0),
            np.maximum(2 * np.abs(changes).max(axis=0), _LEAST_JUMP * spreads),
            repeats,
            # Under white noise two changes in three turn back, and without it hardly any.
            np.mean(changes[1:] * changes[:-1] < 0, axis=0) > 0.45,
            _explained(readings, measured) > 0.8,
            Cusum.fit(sudden, per_window, max(float(np.quantile(sudden, 0.95)), 2.0 + measured.sum())),
            Cusum.fit(lasting, per_window, max(float(np.quantile(lasting, 0.95)), 2.5)),
        )

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "UsualErrors":
        arrays = {key: np.array(value) for key, value in stored.items() if isinstance(value, list)}
        if any(array.shape != (len(stored["signals"]),) for array in arrays.values()):
            raise ValueError("its errors do not have one entry for each signal")
        return cls(stored["signals"], **arrays, sudden=Cusum(**stored["sudden"]), lasting=Cusum(**stored["lasting"]))


def _longest_repeats(readings: Array) -> Array:
    has_changed = np.pad(readings[1:] != readings[:-1], ((1, 1), (0, 0)), constant_values=True)
    return np.array([np.diff(np.flatnonzero(column)).max() - 1 for column in has_changed.T])


def _explained(readings: Array, measured: Flags) -> Array:
    """The share of each signal's variance that a regression on the others explains."""
    whole = readings[np.isfinite(readings[:, measured]).all(axis=1)]
    moves = measured & (np.ptp(np.nan_to_num(whole), axis=0) > 0) if len(whole) else np.zeros_like(measured)
    shares = np.zeros(len(measured))
    if moves.sum() > 1:
        shares[moves] = 1 - 1 / np.diag(np.linalg.inv(np.corrcoef(whole[:, moves].T) + 1e-9 * np.eye(moves.sum())))
    return shares
