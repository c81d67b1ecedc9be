"""Features: the mean or the variance of a quantity over a sliding window."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pydantic

import cosim
from cosim_controllers.monitoring.formulas import Formula, parse
from cosim_controllers.support.arrays import Array

_ROWS_AT_ONCE = 4096


class Feature(cosim.Settings):
    of: str
    """A quantity or a signal."""
    statistic: Literal["mean", "variance"] = "mean"
    worse: Literal["higher", "lower", "neither"] | None = None
    """Which way is bad. Without it, the feature describes the operating point. Only the paper's T² counts "neither"."""
    resolution: pydantic.NonNegativeFloat = 0.0
    """The least change that matters, added to the baseline's scatter. For a variance, of its square root."""
    calibrated_only: bool = False
    """Leave it out of the paper's T²."""


class FeatureSet(cosim.Settings):
    window: int = pydantic.Field(ge=2)
    """Steps."""
    signals: dict[str, str] = pydantic.Field(min_length=1)
    """What is read, with the units that the formulas expect."""
    quantities: dict[str, str] = {}
    features: dict[str, Feature] = pydantic.Field(min_length=1)

    @pydantic.model_validator(mode="after")
    def _check_names(self) -> Self:
        known = [*self.signals, *self._formulas]
        for name, feature in self.features.items():
            if feature.of not in known:
                raise ValueError(f"the feature '{name}' is of '{feature.of}'. {cosim.suggest(feature.of, known)}")
        if not self.signs.any():
            raise ValueError('no feature says which way is worse. Give at least one worse = "higher" or "lower".')
        return self

    @functools.cached_property
    def _formulas(self) -> dict[str, Formula]:
        formulas: dict[str, Formula] = {}
        for name, text in self.quantities.items():
            try:
                formulas[name] = parse(text, [*self.signals, *formulas])
            except cosim.InputError as error:
                raise ValueError(f"the quantity '{name}': {error}") from error
        return formulas

    @functools.cached_property
    def is_variance(self) -> Any:
        return np.array([feature.statistic == "variance" for feature in self.features.values()])

    @functools.cached_property
    def is_operating(self) -> Any:
        return np.array([feature.worse is None for feature in self.features.values()])

    @functools.cached_property
    def is_in_paper(self) -> Any:
        return np.array([not feature.calibrated_only for feature in self.features.values()])

    @functools.cached_property
    def signs(self) -> Any:
        """1 where higher is worse, -1 where lower is, else 0."""
        return np.array([(f.worse == "higher") - (f.worse == "lower") for f in self.features.values()])

    @functools.cached_property
    def operating(self) -> Any:
        """The indices of the features that describe the operating point."""
        return np.flatnonzero(self.is_operating)

    @functools.cached_property
    def judged(self) -> Any:
        """The indices of those that have a worse way."""
        return np.flatnonzero(self.signs)

    def sources(self, signals: Mapping[str, Any]) -> Array:
        """Each feature's quantity, along the last axis, from one value or an array for each signal."""
        values = dict(signals)
        with np.errstate(all="ignore"):  # a quantity that is not finite is a gap
            for name, formula in self._formulas.items():
                values[name] = formula(values)
        columns = [values[feature.of] for feature in self.features.values()]
        is_one_step = np.ndim(next(iter(signals.values()))) == 0
        return np.array(columns if is_one_step else np.broadcast_arrays(*columns)).T

    def of_window(self, sources: Array) -> Array:
        """The features, with the window's steps along the last axis. NaN if it has a gap."""
        with np.errstate(all="ignore"):
            mean = sources.sum(axis=-1) / self.window
            deviations = sources - mean[..., None]
            variance = np.vecdot(deviations, deviations) / (self.window - 1)
        return np.asarray(np.where(self.is_variance, variance, mean))

    def sliding(self, sources: Array) -> Array:
        """The features of the window that ends at each row; NaN where there is none, or it has a gap."""
        result = np.full(sources.shape, np.nan)
        if len(sources) >= self.window:
            windows = np.lib.stride_tricks.sliding_window_view(sources, self.window, axis=0)
            for first in range(0, len(windows), _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                result[self.window - 1 :][rows] = self.of_window(windows[rows])
        result[~np.isfinite(result).all(axis=1)] = np.nan
        return result
