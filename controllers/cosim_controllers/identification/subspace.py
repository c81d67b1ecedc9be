"""Fitting a linear model by predictor-based subspace identification.

A long autoregression gives the best one-step predictor, whether or not the loop was closed and the plant is stable.
What the past contributes to its next predictions is the state, and least squares then give the matrices.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim_controllers.identification.data import Data, Series, longer_than, scales_of
from cosim_controllers.models.base import means_and_spreads
from cosim_controllers.models.linear import LinearModel
from cosim_controllers.support.arrays import Array

_MOST_ROWS = 20_000
_LONGEST_PAST, _LONGEST_DELAY, _HIGHEST_ORDER = 30, 150, 30
_DITHER = 1e-5
"""A share of each signal's spread. The regression acts as if there were this much noise, which keeps it well posed."""
_WORTH_A_STATE = 0.05
"""The lowest order whose error is within this share of the best is taken."""
_EXACT = 1e-3
"""An error below this share of the naive one is not worth more states."""


class _Fit(NamedTuple):
    """In scaled signals, with each input delayed by so many steps."""

    error: float
    delays: Sequence[int]
    a: Array
    b: Array
    c: Array
    drift: Array
    level: Array
    covariance: Array
    noise: Array


def fit_linear(data: Data, order: int | None = None, horizon: int = 10) -> LinearModel:
    """With `order` states beside those of long dead times, or else as few as predict `horizon` steps well."""
    inputs, outputs = scales_of(data)
    (u_mean, u_spread), (y_mean, y_spread) = means_and_spreads(inputs), means_and_spreads(outputs)
    usable = longer_than(
        max(6 * (len(inputs) + len(outputs)), 30, 3 * (order or 0)), data.segments, "take fewer signals"
    )
    share = _MOST_ROWS / sum(len(series.inputs) for series in usable)
    kept = [series.rows(slice(-max(int(share * len(series.inputs)), 500), None)) for series in usable]
    scaled = [Series((u - u_mean) / u_spread, (y - y_mean) / y_spread) for u, y in kept]
    delays = dict.fromkeys([(0,) * len(inputs), _dead_times(scaled)])
    fits = [fit for delay in delays for fit in _fits(scaled, delay, order, horizon)]
    good = max(min(fit.error for fit in fits) * (1 + _WORTH_A_STATE), _EXACT)
    fit = min((fit for fit in fits if fit.error <= good), key=lambda fit: len(fit.a))

    a, b = _with_delay_lines(fit)
    added = len(a) - len(fit.a)
    levels = zip(outputs.items(), y_mean + fit.level * y_spread, strict=True)
    return LinearModel(
        data.step,
        inputs,
        {name: scale.model_copy(update={"mean": float(level)}) for (name, scale), level in levels},
        a,
        b / u_spread,
        np.pad(fit.c * y_spread[:, None], ((0, 0), (0, added))),
        np.pad(fit.drift, (0, added)),
        np.pad(fit.covariance, (0, added)),
        {"noise": dict(zip(outputs, (fit.noise * y_spread).tolist(), strict=True))},
    )


def _pasts(values: Array, length: int) -> Array:
    """For each row from `length` on, the rows before it, oldest first and flat."""
    return sliding_window_view(values[:-1], length, axis=0).transpose(0, 2, 1).reshape(len(values) - length, -1)


def _regress(known: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The slopes and the constant of wanted = known . slopes + constant, and the inverse of the normal matrix."""
    centre, level = known.mean(0), wanted.mean(0)
    centred = known - centre
    inverse = np.linalg.inv(centred.T @ centred + _DITHER**2 * len(known) * np.eye(known.shape[1]))
    slopes = inverse @ (centred.T @ (wanted - level))
    slopes += inverse @ (centred.T @ (wanted - level - centred @ slopes))  # the normal equations lose digits
    return slopes, level - centre @ slopes, inverse


def _dead_times(data: Sequence[Series]) -> tuple[int, ...]:
    """The steps before each input first shows, less a margin. A short one is left to the states."""
    rows, width = sum(len(series.inputs) for series in data), data[0].inputs.shape[1]
    length = min(_LONGEST_DELAY, rows // (10 * width), max(len(series.inputs) for series in data) // 3)
    if length < 12:
        return tuple(0 for _ in range(width))
    usable = [series for series in data if len(series.inputs) > length]
    known = np.vstack([np.hstack([_pasts(u, length), _pasts(y[length - 10 :], 10)]) for u, y in usable])
    wanted = np.vstack([y[length:] for _, y in usable])
    slopes, constant, inverse = _regress(known, wanted)
    doubt = np.sqrt(np.abs(np.diag(inverse)))[:, None] * ((wanted - known @ slopes - constant).std(0) + _DITHER)
    shows = (np.abs(slopes) > 5 * doubt).any(axis=1)[: length * width].reshape(length, width)[::-1]
    return tuple(int(first - 3) if first > 8 else 0 for first in shows.argmax(axis=0))


def _fits(data: Sequence[Series], delays: Sequence[int], order: int | None, horizon: int) -> Iterator[_Fit]:
    most, inputs, outputs = max(delays), data[0].inputs.shape[1], data[0].outputs.shape[1]
    tables = [
        np.column_stack([*(u[most - d : len(u) - d, i] for i, d in enumerate(delays)), y[most:]])
        for u, y in data
        if len(u) > most
    ]
    width, longest = inputs + outputs, max(map(len, tables))
    past = max(min(_LONGEST_PAST, sum(map(len, tables)) // (10 * width), longest // 3), 2, -(-(order or 0) // outputs))
    horizon = min(horizon, (longest - past) // 2)
    tables = [table for table in tables if len(table) > past + 1]
    pasts, now = np.vstack([_pasts(table, past) for table in tables]), np.vstack([table[past:] for table in tables])
    ahead = np.concatenate([np.arange(len(table) - past)[::-1] for table in tables])  # rows left in the segment
    u, y = now[:, :inputs], now[:, inputs:]

    slopes = _regress(pasts, y)[0].T
    of_past = np.vstack([np.pad(slopes, ((0, 0), (step * width, 0)))[:, : past * width] for step in range(past)])
    # Predictions of the outputs themselves rank the states by their effect on the plant, not on the predictor.
    blocks = of_past.reshape(past, outputs, -1)
    for step in range(1, past):
        for lag in range(1, step + 1):
            blocks[step] += slopes.reshape(outputs, past, width)[:, -lag, inputs:] @ blocks[step - lag]
    centred = pasts - pasts.mean(0)
    sizes, directions = np.linalg.eigh(centred.T @ centred)
    root = directions * np.sqrt(sizes.clip(0))
    states = (
        centred
        @ (np.linalg.svd(of_past @ root, full_matrices=False)[0].T @ of_past)[: max(_HIGHEST_ORDER, order or 0)].T
    )
    states /= np.maximum(states.std(0), 1e-12)

    here, starts = np.flatnonzero(ahead > 0), np.flatnonzero(ahead >= horizon)
    starts = starts[:: -(-len(starts) // 1000)]
    naive = np.minimum(y.std(0), (y[starts + horizon] - y[starts]).std(0)) + _DITHER
    for n in [order] if order else range(1, states.shape[1] + 1):
        x = states[:, :n]
        c, level, _ = _regress(x, y)
        surprise = y - x @ c - level
        noise = surprise.std(0) + _DITHER
        found, drift, _ = _regress(np.hstack([x, u, surprise / noise])[here], x[here + 1])
        a, b, gain = found[:n], found[n : n + inputs], found[n + inputs :]
        predicted, squares = x[starts], np.zeros(outputs)
        for step in range(horizon):
            predicted = predicted @ a + u[starts + step] @ b + drift
            squares += np.mean((predicted @ c + level - y[starts + step + 1]) ** 2, axis=0)
        covariance = (surprise / noise @ gain).T @ (surprise / noise @ gain) / len(y)
        error = float(np.mean(np.sqrt(squares / horizon) / naive))
        yield _Fit(error, delays, a.T, b.T, c.T, drift, level, covariance, noise)


def _with_delay_lines(fit: _Fit) -> tuple[Array, Array]:
    """A and B, with a state for each step of each input's dead time."""
    order, added = len(fit.a), sum(fit.delays)
    a, b, first = np.pad(fit.a, (0, added)), np.pad(fit.b, ((0, added), (0, 0))), order
    for index, delay in enumerate(fit.delays):
        if delay:
            line = np.arange(first, first := first + delay)
            a[:order, line[-1]], a[line[1:], line[:-1]] = fit.b[:, index], 1
            b[:order, index], b[line[0], index] = 0, 1
    return a, b
