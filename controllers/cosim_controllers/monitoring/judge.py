"""The two ways to score a window's features against a baseline."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

import cosim
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.support.arrays import Array


class Score(NamedTuple):
    t2: float
    shares: Array
    """Each feature's part of `t2`. They sum to it."""
    expected: Array


@dataclass(frozen=True)
class Hotelling:
    """The paper's T²: the squared Mahalanobis distance from the baseline's mean."""

    mean: Array
    precision: Array

    @classmethod
    def fit(cls, definition: FeatureSet, windows: Array) -> "Hotelling":
        floor = resolutions(definition) ** np.where(definition.is_variance, 2, 1)
        covariance, used = np.atleast_2d(np.cov(windows.T)) + np.diag(floor**2), np.ix_(*[definition.is_in_paper] * 2)
        precision = np.zeros_like(covariance)
        precision[used] = _inverse(covariance[used])
        return cls(windows.mean(axis=0), precision)

    def score(self, definition: FeatureSet, features: Array) -> Score:
        offset = features - self.mean
        shares = offset * (self.precision @ offset)
        return Score(float(shares.sum()), shares, self.mean)


@dataclass(frozen=True)
class OneSided:
    """T² of the performance features, given the operating point, counting only what is worse.

    The performance features are regressed on the operating ones, and the score is the squared Mahalanobis distance of
    the residual from the set of residuals that are nowhere worse than expected. A variance enters by its square root,
    whose tail is far shorter.
    """

    slopes: Array
    best: Array
    """The baseline's best value of each performance feature. Nothing better is ever expected."""
    whitener: Array

    @classmethod
    def fit(cls, definition: FeatureSet, windows: Array) -> "OneSided":
        operating, badness = _split(definition, windows)
        size = np.abs(operating).max(axis=0) + np.finfo(float).tiny
        slopes = np.linalg.lstsq(operating / size, badness, rcond=1e-10)[0] / size[:, None]
        scatter = np.atleast_2d(np.cov((badness - operating @ slopes).T))
        precision = _inverse(scatter + np.diag(resolutions(definition)[definition.judged] ** 2))
        return cls(slopes, badness.min(axis=0), np.linalg.cholesky(precision).T.astype(float))

    def score(self, definition: FeatureSet, features: Array) -> Score:
        operating, badness = _split(definition, features)
        usual = np.maximum(operating @ self.slopes, self.best)
        residual = badness - usual
        pull, judged = self._pull(residual), definition.judged
        shares, expected = np.zeros(len(features)), features.copy()
        shares[judged] = residual * pull
        usual *= definition.signs[judged]
        expected[judged] = np.where(definition.is_variance[judged], usual * usual, usual)
        return Score(max(float(residual @ pull), 0.0), shares, expected)

    def _pull(self, residual: Array) -> Array:
        """The precision times the way to `residual` from the nearest residual that is nowhere worse.

        It is the p ≥ 0 that minimises p' covariance p / 2 - p' residual, which is the dual of finding that nearest one.
        """
        spreads, correlations, no_rows, upper, lower = self._program
        scaled = residual.reshape(spreads.shape) / spreads
        size = max(scaled.max(), 1.0)  # p grows in step with the residual, and DAQP wants numbers near 1
        pull, _, status, _ = daqp.solve(correlations, scaled / -size, no_rows, upper, lower, primal_tol=1e-12)
        if status != 1:
            raise cosim.RunError(f"The window could not be scored: DAQP ended with status {status}.")
        return np.asarray(pull * size / spreads)

    @functools.cached_property
    def _program(self) -> tuple[Array, ...]:
        covariance, size = _inverse(self.whitener.T @ self.whitener), len(self.whitener)
        spreads = np.sqrt(np.diag(covariance))
        return (
            spreads,
            covariance / np.outer(spreads, spreads),
            np.empty((0, size)),
            np.full(size, 1e30),
            np.zeros(size),
        )


def resolutions(definition: FeatureSet) -> Array:
    return np.array([feature.resolution for feature in definition.features.values()])


def _split(definition: FeatureSet, features: Array) -> tuple[Array, Array]:
    """The operating point with a leading 1, and the performance features turned so that higher is worse."""
    values = np.where(definition.is_variance, np.sqrt(np.abs(features)), features)
    operating = np.empty((*values.shape[:-1], 1 + len(definition.operating)))
    operating[..., 0], operating[..., 1:] = 1, values.take(definition.operating, axis=-1)
    return operating, (values * definition.signs).take(definition.judged, axis=-1)


def _inverse(covariance: Array) -> Array:
    """By way of the correlations: features differ by twenty orders of magnitude."""
    scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    return np.asarray(np.linalg.inv(covariance / scale) / scale)
