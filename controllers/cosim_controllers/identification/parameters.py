"""Fitting named parameters of a model's equations to data."""

from collections.abc import Sequence

import numpy as np

import cosim
from cosim_controllers.estimation.process import Process
from cosim_controllers.identification.data import Data, Series
from cosim_controllers.identification.scores import filtered
from cosim_controllers.models.base import Model
from cosim_controllers.models.modelica import EquationModel
from cosim_controllers.support.arrays import Array

_MOST_ROWS = 4000


def as_the_model_has_them(data: Data, model: Model) -> list[Series]:
    """In its order and units. An input that the data lacks stays at its start value, and such an output is NaN."""
    if not data.outputs.keys() & model.outputs.keys():
        raise cosim.InputError(f"The data has none of the model's outputs: {', '.join(model.outputs)}.")
    units = {**data.inputs, **data.outputs}

    def converted(series: Series) -> Series:
        known, columns = dict(zip(units, np.hstack(series).T, strict=True)), []
        for name, scale in {**model.inputs, **model.outputs}.items():
            factor, offset = cosim.conversion(units.get(name), scale.unit)
            lacking = np.full(len(series.inputs), scale.mean if name in model.inputs else np.nan)
            columns.append(known[name] * factor + offset if name in known else lacking)
        return Series(*np.hsplit(np.column_stack(columns), [len(model.inputs)]))

    return list(map(converted, data.segments))


def fit_parameters(model: EquationModel, names: Sequence[str], data: Sequence[Series], washout: int) -> EquationModel:
    """Minimise the one-step errors of a Kalman filter, which stay small on an unstable plant and in a closed loop."""
    from scipy.optimize import least_squares

    share = _MOST_ROWS / sum(len(series.inputs) for series in data)
    data = [series.rows(slice(max(int(share * len(series.inputs)), washout + 200))) for series in data]
    measured = np.concatenate([series.outputs[washout:] for series in data])
    seen, first = np.isfinite(measured).any(axis=0), Process(model)
    start, lowest, highest = np.reshape([model.value_of(name) for name in names], (-1, 3)).T
    unit = np.where(start == 0, 1, np.abs(start))

    def changed(values: Array) -> EquationModel:
        return model.with_parameters(dict(zip(names, (values * unit).tolist(), strict=True)))

    def errors(values: Array) -> Array:
        process = Process(changed(values))
        process.step_covariance = first.step_covariance  # or a parameter could gain by changing the filter alone
        expected = np.concatenate([filtered(process, series)[0][washout:] for series in data])
        return np.asarray(np.where(np.isfinite(measured), measured - expected, 0)[:, seen])

    values, misses = start / unit, errors(start / unit)
    if not np.isfinite(misses).all():
        raise cosim.InputError("The equations run away on this data. Give nearer first values in 'parameters'.")
    # Each output counts by its own error, which only a first fit can tell.
    for _ in range(min(seen.sum(), 2) if names else 0):
        weights = 1 / np.maximum(misses.std(0), 1e-4 * first.deviations[seen])
        found = least_squares(
            lambda values, weights=weights: (errors(values) * weights).ravel(),
            values,
            bounds=(lowest / unit, highest / unit),
            diff_step=1e-5,
            ftol=1e-6,
            max_nfev=40,
        )
        for name in (name for name, slopes in zip(names, found.jac.T, strict=True) if not slopes.any()):
            raise cosim.InputError(f"The parameter '{name}' has no effect on the outputs in this data. Do not fit it.")
        values, misses = found.x, found.fun.reshape(misses.shape) / weights
    fitted = changed(values)
    outputs = [name for name, is_seen in zip(model.outputs, seen, strict=True) if is_seen]
    fitted.provenance = {
        "fitted": {name: fitted.parameters[name] for name in names},
        "noise": dict(zip(outputs, misses.std(0).tolist(), strict=True)),
    }
    return fitted
