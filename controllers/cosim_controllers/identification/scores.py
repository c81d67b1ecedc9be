"""How well a model predicts data: in a free run, and over a horizon from an estimated state, as an MPC uses it."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from cosim_controllers.estimation.kalman import kalman_filter
from cosim_controllers.estimation.process import Process
from cosim_controllers.identification.data import Series
from cosim_controllers.models.base import Model, means_and_spreads
from cosim_controllers.support.arrays import Array

USUAL_HORIZON = 30
_MOST_STARTS = 400

Fits = dict[str, float | None]


class Predictions(NamedTuple):
    """Arrays (start, step ahead, output). Step 0 is the one whose measurement the estimator has just taken."""

    rows: np.ndarray
    """(start, step ahead): the place in all segments, laid end to end."""
    measured: Array
    predicted: Array

    def errors(self, steps: slice = slice(1, None)) -> Array:
        """The RMS error of each output. Infinite if a prediction ran away."""
        with np.errstate(over="ignore", invalid="ignore"):
            errors = np.sqrt(np.mean((self.predicted - self.measured)[:, steps] ** 2, axis=(0, 1)))
        return np.asarray(np.where(np.isnan(self.measured).all(axis=(0, 1)), np.nan, np.nan_to_num(errors, nan=np.inf)))

    def fits(self, names: Sequence[str]) -> Fits:
        """Against the better of two naive forecasts: the mean, and no change. So a drift earns a model nothing."""
        ahead = self.measured[:, 1:]
        naive = np.minimum(ahead.std(axis=(0, 1)), np.sqrt(np.mean((ahead - self.measured[:, :1]) ** 2, axis=(0, 1))))
        return _fits(names, self.errors(), naive)


def horizon_for(model: Model) -> int:
    """The usual one, but no longer than an unstable model takes to triple an error."""
    growth = Process(model).growth
    return USUAL_HORIZON if growth**USUAL_HORIZON < 3 else max(int(np.log(3) / np.log(growth)), 2)


def filtered(process: Process, series: Series) -> tuple[Array, Array]:
    """For each row, the outputs that the Kalman filter expected, and its state after the measurement."""
    estimator, expected, states = kalman_filter(process), [], []
    for inputs, measured in zip(*series, strict=True):
        expected.append(estimator.outputs())
        estimator.correct(measured)
        states.append(estimator.state.copy())
        estimator.predict(inputs)
    return np.array(expected), np.array(states)


def predictions(model: Model, data: Sequence[Series], horizon: int, washout: int) -> Predictions:
    process = Process(model)
    states = np.concatenate([filtered(process, series)[1] for series in data])
    inputs, outputs = (np.concatenate(side) for side in zip(*data, strict=True))
    ends = np.cumsum([len(series.inputs) for series in data])
    starts = np.concatenate(
        [np.arange(e - len(s.inputs) + washout, e - horizon) for s, e in zip(data, ends, strict=True)]
    )
    rows = starts[:: -(-len(starts) // _MOST_STARTS), None] + np.arange(horizon + 1)
    advance, output = (function.map(len(rows)) for function in process.functions)
    x, predicted = ca.DM(states[rows[:, 0]].T), []
    for row in rows.T:
        predicted.append(output(x).full().T)
        x = advance(x, inputs[row].T)
    return Predictions(rows, outputs[rows], np.stack(predicted, axis=1))


def horizon_error(model: Model, series: Series, horizon: int, washout: int) -> float:
    """The mean of the measured outputs' RMS errors, each in units of its spread."""
    errors = predictions(model, [series], horizon, washout).errors()
    return float(np.nanmean(errors / means_and_spreads(model.outputs)[1]))


def free_run_fit(model: Model, data: Sequence[Series], washout: int) -> Fits:
    """100 (1 - |y - prediction| / |y - mean y|) for each output, from the inputs alone. None for a constant one."""
    measured = np.concatenate([series.outputs[washout:] for series in data])
    predicted = np.concatenate([model.predict(series.inputs)[washout:] for series in data])
    error, variation = np.linalg.norm(measured - predicted, axis=0), np.linalg.norm(measured - measured.mean(0), axis=0)
    return _fits(list(model.outputs), error, variation)


def free_run_error(model: Model, series: Series, washout: int) -> float:
    """The mean of the outputs' RMS errors, each in units of its spread in the model's first training."""
    errors = (model.predict(series.inputs) - series.outputs)[washout:]
    return float(np.mean(np.sqrt(np.nanmean(errors**2, axis=0)) / means_and_spreads(model.outputs)[1]))


def _fits(names: Sequence[str], errors: Array, naive: Array) -> Fits:
    """An output that the data lacks is left out."""
    return {
        name: float(100 * (1 - min(error / scale, 1e4))) if scale > 0 else None
        for name, error, scale in zip(names, errors, naive, strict=True)
        if not np.isnan(scale)
    }
