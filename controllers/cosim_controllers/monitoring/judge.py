"""The two ways to score a window's features against a baseline."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cosim_controllers.gru import Array
from cosim_controllers.monitoring.features import FeatureSet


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
        precision = _inverse(scatter + np.diag(resolutions(definition)[definition.signs != 0] ** 2))
        return cls(slopes, badness.min(axis=0), np.linalg.cholesky(precision).T.astype(float))

    def score(self, definition: FeatureSet, features: Array) -> Score:
        operating, badness = _split(definition, features)
        usual = np.maximum(operating @ self.slopes, self.best)
        residual = badness - usual
        credit, distance = scipy.optimize.nnls(-self.whitener, self.whitener @ residual)
        judged = definition.signs != 0
        shares, expected = np.zeros(len(features)), features.copy()
        shares[judged] = residual * (self.whitener.T @ (self.whitener @ (residual + credit)))
        expected[judged] = (usual * definition.signs[judged]) ** np.where(definition.is_variance[judged], 2, 1)
        return Score(float(distance) ** 2, shares, expected)


def resolutions(definition: FeatureSet) -> Array:
    return np.array([feature.resolution for feature in definition.features.values()])


def _split(definition: FeatureSet, features: Array) -> tuple[Array, Array]:
    """The operating point with a leading 1, and the performance features turned so that higher is worse."""
    values = np.where(definition.is_variance, np.sqrt(np.abs(features)), features)
    ones = np.ones((*values.shape[:-1], 1))
    operating = np.concatenate([ones, values[..., definition.is_operating]], axis=-1)
    return operating, (values * definition.signs)[..., definition.signs != 0]


def _inverse(covariance: Array) -> Array:
    """By way of the correlations: features differ by twenty orders of magnitude."""
    scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    return np.asarray(np.linalg.inv(covariance / scale) / scale)
