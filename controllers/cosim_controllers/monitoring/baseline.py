"""A baseline: the features of operation that was acceptable, and the file that holds them."""

import functools
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

import cosim
from cosim_controllers.monitoring.cusum import Cusum
from cosim_controllers.monitoring.features import FeatureSet
from cosim_controllers.monitoring.judge import Hotelling, OneSided, Score, resolutions
from cosim_controllers.monitoring.prediction import UsualErrors
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.storage import Format, save_text

Mode = Literal["calibrated", "paper"]

_FORMAT = Format("cosim-baseline", version=1, what="baseline", command="cosim baseline")
_SAMPLES = 500
_LEVELS = np.linspace(0, 1, 1001)
_SCORED_IN_A_WINDOW = 48
"""Neighbouring windows are nearly the same, so calibration scores only this many in each window's length."""


@dataclass(frozen=True, eq=False)
class Baseline:
    step: float
    definition: FeatureSet
    paper: Hotelling
    calibrated: OneSided
    held_out: Array
    """Quantiles of the calibrated T² on stretches that the fit did not see."""
    lowest: Array
    highest: Array
    samples: Array
    """Some of its windows, for the report."""
    provenance: dict[str, Any] = field(default_factory=dict)
    alarm: Cusum | None = None
    """On the calibrated T². Older files lack this and the next."""
    errors: UsualErrors | None = None

    @classmethod
    def fit(cls, step: float, definition: FeatureSet, runs: Sequence[Array], provenance: dict[str, Any]) -> "Baseline":
        """From each run's sliding features, with NaN for the windows that are missing."""
        length = definition.window
        apart = np.full((length, len(definition.features)), np.nan)
        everything = np.concatenate([part for run in runs for part in (run, apart)])
        rows = np.flatnonzero(np.isfinite(everything[:, 0]))
        windows = everything[rows]
        _check(definition, windows, step)

        scores, stride = [], max(length // _SCORED_IN_A_WINDOW, 1)
        stretches = np.arange(len(rows)) // (2 * length)
        for stretch in range(stretches[-1] + 1):
            own = rows[stretches == stretch]
            shares_no_step = (rows <= own[0] - length) | (rows >= own[-1] + length)
            try:
                judge = OneSided.fit(definition, _checked_scatter(definition, windows[shares_no_step]))
            except cosim.InputError as error:
                raise cosim.InputError(f"With one stretch held out: {error}") from error
            scores += [judge.score(definition, window).t2 for window in everything[own[::stride]]]
        samples = windows[np.sort(np.random.default_rng(0).permutation(len(windows))[:_SAMPLES])]
        judges = Hotelling.fit(definition, windows), OneSided.fit(definition, windows)
        ranges = windows.min(axis=0), windows.max(axis=0)
        provenance = {**provenance, "windows": len(windows)}
        baseline = cls(step, definition, *judges, np.quantile(scores, _LEVELS), *ranges, samples, provenance)
        return replace(baseline, alarm=Cusum.fit(np.array(scores), length / stride, max(baseline.threshold(), 1.0)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Baseline":
        """A baseline file, or a shipped plant's by the plant's name."""
        file = cosim.find_file(path, default="baseline.json")
        with _FORMAT.loads(cosim.read_text(file), str(file)) as stored:
            baseline = cls(
                float(stored["step"]),
                FeatureSet(**stored["definition"]),
                Hotelling(**{key: np.array(value) for key, value in stored["paper"].items()}),
                OneSided(**{key: np.array(value) for key, value in stored["calibrated"].items()}),
                **{key: np.array(stored[key], dtype=float) for key in ("held_out", "lowest", "highest", "samples")},
                provenance=stored["provenance"],
                alarm=Cusum(**stored["alarm"]) if stored.get("alarm") else None,
                errors=UsualErrors.from_stored(stored["errors"]) if stored.get("errors") else None,
            )
            # Arrays that do not fit together show here.
            Judge(baseline)(baseline.samples[0])
            baseline.paper.score(baseline.definition, baseline.samples[0])
            return baseline

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        content = {
            "provenance": self.provenance,
            "step": self.step,
            "definition": self.definition.model_dump(include=set(FeatureSet.model_fields)),
            "paper": asdict(self.paper),
            "calibrated": asdict(self.calibrated),
            "alarm": self.alarm and asdict(self.alarm),
            "errors": self.errors and asdict(self.errors),
            "lowest": self.lowest,
            "highest": self.highest,
            "held_out": _rounded(self.held_out),
            "samples": _rounded(self.samples),
        }
        return save_text(_FORMAT.dumps(content), path, overwrite)

    @property
    def conditions(self) -> dict[str, Any]:
        """As far as they are known. An older baseline from a scenario is of the true values, so without noise."""
        return dict(self.provenance.get("conditions", {"noise": {}} if self.provenance.get("data") == [] else {}))

    def threshold(self, mode: Mode = "calibrated", false_alarm_rate: float = 0.05) -> float:
        """The T² that this share of acceptable windows exceeds: by the held-out data, or by the χ² law."""
        if not 0.001 <= false_alarm_rate <= 0.5:
            raise cosim.InputError(f"The false-alarm rate is {false_alarm_rate:g}. Give a share from 0.001 to 0.5.")
        if mode == "paper":
            import scipy.special  # slow to load, and the default mode needs none of SciPy

            return float(scipy.special.chdtri(self.definition.is_in_paper.sum(), false_alarm_rate))
        # A resolution shrinks the held-out scores too. With a floor of 1, a change below it is no alarm.
        floor = float(resolutions(self.definition)[self.definition.signs != 0].any())
        return max(float(np.interp(1 - false_alarm_rate, _LEVELS, self.held_out)), floor)


class Verdict(NamedTuple):
    features: Array
    score: Score
    degraded: bool
    outside: Array
    """For each feature, whether it describes the operating point and lies beyond all of the baseline."""


@dataclass(frozen=True)
class Judge:
    baseline: Baseline
    mode: Mode = "calibrated"
    false_alarm_rate: float = 0.05

    @functools.cached_property
    def threshold(self) -> float:
        return self.baseline.threshold(self.mode, self.false_alarm_rate)

    def __call__(self, features: Array) -> Verdict:
        baseline = self.baseline
        score = (baseline.paper if self.mode == "paper" else baseline.calibrated).score(baseline.definition, features)
        outside = ((features < baseline.lowest) | (features > baseline.highest)) & baseline.definition.is_operating
        return Verdict(features, score, score.t2 > self.threshold, outside)

    def causes(self, verdict: Verdict) -> str:
        """The features that make up most of T², the largest first."""
        names, (t2, shares, expected) = list(self.baseline.definition.features), verdict.score
        parts = np.maximum(shares, 0) / max(np.maximum(shares, 0).sum(), np.finfo(float).tiny)
        order = np.argsort(-parts)
        causes = [
            f"{names[i]} is {verdict.features[i]:.3g}, expected {expected[i]:.3g} ({parts[i]:.0%})"
            for i in order[: 1 + np.sum(parts[order[1:]] >= 0.15)]
        ]
        return f"T² = {t2:.1f} against {self.threshold:.1f}: {'; '.join(causes)}"

    def novelty(self, verdict: Verdict) -> str:
        baseline = self.baseline
        return "; ".join(
            f"{name} is {verdict.features[i]:.3g}, beyond {baseline.lowest[i]:.3g} to {baseline.highest[i]:.3g}"
            for i, name in enumerate(baseline.definition.features)
            if verdict.outside[i]
        )


def _rounded(values: Array) -> Array:
    return np.asarray(np.vectorize(lambda value: float(f"{value:.6g}"))(values))


def _check(definition: FeatureSet, windows: Array, step: float) -> None:
    needed = max(2 * len(definition.features), 10) * definition.window
    if len(windows) < needed:
        least = cosim.format_duration((needed + definition.window) * step)
        raise cosim.InputError(
            f"The baseline is too short: it has {len(windows)} windows without a gap, and {len(definition.features)} "
            f"features need {needed}. Give {least} of data or more."
        )
    _checked_scatter(definition, windows)


def _checked_scatter(definition: FeatureSet, windows: Array) -> Array:
    """Refuse features whose covariance has no inverse. One with a resolution always has some scatter."""
    bare = resolutions(definition) == 0
    names, values = np.array(list(definition.features))[bare], windows[:, bare]
    mend = "Remove it, or give it a 'resolution': the least change that matters."
    # A constant quantity's variance is rounding noise, which only its square root's size gives away.
    floor = np.where(definition.is_variance[bare], 1e-20, 0) + 1e-9 * np.abs(values).max(axis=0)
    for name in names[np.ptp(values, axis=0) <= floor][:1]:
        raise cosim.InputError(f"The feature '{name}' is constant in the baseline. {mend}")
    if len(names) > 1:
        spreads, directions = np.linalg.eigh(np.corrcoef(values.T))
        if spreads[0] < 1e-9:
            involved = ", ".join(f"'{name}'" for name in names[np.abs(directions[:, 0]) > 1e-3])
            raise cosim.InputError(f"The features {involved} are collinear: one follows from the others. {mend}")
    return windows
