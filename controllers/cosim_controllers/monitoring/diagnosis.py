"""Saying what is wrong: each possible cause is tried on the recent rows, to see which explains the errors."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim_controllers.models.base import means_and_spreads
from cosim_controllers.models.modelica import EquationModel
from cosim_controllers.monitoring.evidence import Correction, Evidence, in_unit
from cosim_controllers.monitoring.prediction import lasting_score, sudden_score
from cosim_controllers.support.arrays import Array

_KNOWN_RANGE = 2.5
"""Spreads from its mean, within which a fitted model has seen an input."""
_PROBE = 0.01
_WORTH_A_GAIN = 0.8
_GAINS = 0.1, 10.0


class Cause(enum.Enum):
    GONE = enum.auto()
    """The first model predicts well again, with no correction."""
    NONE = enum.auto()
    ACTUATOR = enum.auto()
    SENSOR = enum.auto()
    SENSOR_OR_PLANT = enum.auto()
    OPERATING_POINT = enum.auto()
    PLANT = enum.auto()


class Finding(NamedTuple):
    cause: Cause
    text: str = ""
    signal: int = 0
    """The output that is in doubt."""
    correction: Correction | None = None
    since: int = 0
    """The step from which the correction holds."""


class Diagnosis:
    def __init__(self, evidence: Evidence, controls: Sequence[str]) -> None:
        self._evidence, self._usual = evidence, evidence.usual
        self._inputs = dict(evidence.first.model.inputs)
        self._controls = [list(self._inputs).index(name) for name in controls]

    def __call__(self, onsets: Sequence[int], may_correct: bool = True) -> Finding:
        """Of the time since the last of `onsets`. An actuator's fault may have begun at any of them."""
        evidence, steps = self._evidence, self.steps_since(onsets[-1])
        misses = evidence.misses(steps, evidence.correction, evidence.steps)
        if self._is_gone(steps, onsets[-1], misses):
            return Finding(Cause.GONE)
        is_normal, lone = self.is_normal(misses), evidence.lone_signal(misses)
        if is_normal and evidence.correction is evidence.no_correction:
            return Finding(Cause.NONE)
        names, novelty = list(self._usual.signals), self.novelty(steps)
        if not is_normal and lone is not None and not novelty and evidence.sensors.is_vouched_for(lone):
            text = f"Only '{names[lone]}' disagrees with the model. It cannot tell yet whether that sensor has failed."
            return Finding(Cause.SENSOR, text, lone)
        for onset in onsets if may_correct else ():
            if finding := self._actuator(onset, lone if not is_normal else None):
                return finding
        if is_normal:
            return Finding(Cause.NONE)
        sizes = np.sqrt(np.mean(misses**2, axis=0))
        worst = ", ".join(f"'{names[i]}' ({sizes[i]:.1f} times)" for i in np.argsort(-sizes)[:3] if sizes[i] > 1.5)
        errors = f"The model's errors are larger than usual on {worst or 'many signals'}"
        if novelty:
            return Finding(Cause.OPERATING_POINT, f"A new operating point: {novelty}. {errors}.")
        if lone is not None and self._usual.measured.sum() > 1:
            text = (
                f"{errors}. With so few sensors, it cannot tell whether that one has failed or the plant has changed."
            )
            return Finding(Cause.SENSOR_OR_PLANT, text, lone)
        return Finding(Cause.PLANT, f"The plant has changed. {errors}, and no one sensor or actuator explains that.")

    def steps_since(self, onset: int) -> int:
        """The whole blocks to judge by. The first are left out, since an onset is known only roughly."""
        evidence = self._evidence
        blocks = min(3 * (evidence.steps - onset) // 4, 2 * evidence.window) // evidence.block
        return max(blocks, 1) * evidence.block

    def is_normal(self, misses: Array) -> bool:
        share = min(len(misses) * self._evidence.block / self._evidence.window, 1)
        is_quiet = sudden_score(misses) <= self._usual.sudden.reference
        return is_quiet and lasting_score(misses) * share**0.5 <= self._usual.lasting.reference

    def novelty(self, steps: int) -> str:
        """The inputs beside the controls that have mostly been outside what the model was fitted to."""
        model = self._evidence.first.model
        (means, spreads), rows = means_and_spreads(model.inputs), self._evidence.rows(self._evidence.steps - steps)
        is_outside = np.mean(np.abs(rows.commanded - means) > _KNOWN_RANGE * spreads, axis=0) > 0.25
        is_outside[self._controls] = False
        names = [f"'{name}'" for name, outside in zip(self._inputs, is_outside, strict=True) if outside]
        if not names or isinstance(model, EquationModel):
            return ""
        return (
            f"{', '.join(names)} {'lies' if len(names) == 1 else 'lie'} outside the range that the model was fitted to"
        )

    def _is_gone(self, steps: int, onset: int, misses: Array) -> bool:
        evidence = self._evidence
        is_as_at_first = evidence.predictor is evidence.first and evidence.correction is evidence.no_correction
        if is_as_at_first:
            return not np.array_equal(evidence.size, self._usual.size) and self.is_normal(misses)
        plain = evidence.misses(steps, evidence.no_correction, onset, evidence.first)
        level, now = sudden_score(plain), sudden_score(misses)
        is_no_worse = level <= max(1.1 * now, self._usual.measured.sum())
        return (is_no_worse and self.is_normal(plain)) or (
            level < 0.1 * now and level < 3 * self._usual.sudden.reference
        )

    def _actuator(self, onset: int, lone: int | None) -> Finding | None:
        evidence, steps = self._evidence, self.steps_since(onset)
        fits = {control: self._fit(control, steps, onset) for control in self._controls}
        control = min(fits, key=lambda control: fits[control][0])
        level, plain, gain, offset = fits[control]
        if level > min(max(self._usual.sudden.reference, 0.1 * plain), 0.5 * plain):
            return None
        name, scale = list(self._inputs.items())[control]
        shift = f"{abs(offset):.3g}{in_unit(scale.unit)}"
        text = f"The actuator of '{name}' delivers " + (
            f"{shift} {'more' if offset > 0 else 'less'} than it is told to."
            if gain == 1
            else f"{gain:.2f} times what it is told to, {'plus' if offset > 0 else 'less'} {shift}."
        )
        if lone is not None:
            sensor = list(self._usual.signals)[lone]
            text += f" It cannot tell that from an unmeasured load, or from an error of the sensor of '{sensor}'."
        return Finding(Cause.ACTUATOR, text, 0, evidence.correction.with_input(control, gain, offset), onset)

    def _fit(self, control: int, steps: int, onset: int) -> tuple[float, float, float, float]:
        """The score with the best correction of one control and with none, then its gain and offset."""
        evidence, spread = self._evidence, list(self._inputs.values())[control].spread
        centre = float(evidence.rows(evidence.steps - steps).commanded[:, control].mean())

        def misses(shift: float, tilt: float) -> Array:
            correction = evidence.correction.with_input(control, 1 + tilt, shift * spread - tilt * centre)
            return np.nan_to_num(evidence.misses(steps, correction, onset), nan=1e6, posinf=1e6, neginf=-1e6)

        plain = misses(0, 0)
        slopes = np.column_stack([(misses(*probe) - plain).ravel() / _PROBE for probe in _PROBE * np.eye(2)])
        fits = []
        for free in (1, 2):
            values, left = np.zeros(2), plain
            for _ in range(2):  # Gauss-Newton steps on the first slopes
                values[:free] -= np.linalg.lstsq(slopes[:, :free], left.ravel())[0]
                values[1] = np.clip(values[1], _GAINS[0] - 1, _GAINS[1] - 1)
                left = misses(*values)
            fits.append((sudden_score(left), *values.tolist()))
        is_worth_it = fits[1][0] < _WORTH_A_GAIN * fits[0][0] and fits[0][0] > self._usual.measured.sum()
        level, shift, tilt = fits[bool(is_worth_it and len(plain) > 2)]
        return level, sudden_score(plain), 1 + tilt, shift * spread - tilt * centre
