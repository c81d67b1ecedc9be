"""Saying what is wrong: each possible cause is tried on the recent rows, to see which explains the errors."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim_controllers.monitoring.evidence import Correction, Evidence, in_unit, is_a_bias
from cosim_controllers.monitoring.prediction import lasting_score, sudden_score
from cosim_controllers.support.arrays import Array

_PROBE = 0.01
_GAINS = 0.25, 4.0
_ACTUATOR_WINDOWS = 4


class Cause(enum.Enum):
    GONE = enum.auto()
    """The first model predicts well again, with no correction."""
    NONE = enum.auto()
    UNCLEAR = enum.auto()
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


class _Fit(NamedTuple):
    level: float
    plain: float
    """The score with this correction of a control, and with none."""
    gain: float
    offset: float


class Diagnosis:
    def __init__(self, evidence: Evidence, controls: Sequence[str]) -> None:
        self._evidence, self._usual = evidence, evidence.usual
        self._inputs = dict(evidence.first.model.inputs)
        self._controls = [list(self._inputs).index(name) for name in controls]

    def __call__(self, onsets: Sequence[int], may_correct: bool = True) -> Finding:
        """Of the time since the last of `onsets`. An earlier one is that of the actuator's fault that is known."""
        evidence, steps = self._evidence, self.steps_since(onsets[-1])
        misses = evidence.misses(steps, evidence.correction, evidence.steps)
        if len(onsets) > 1 and (better := self._actuator(onsets[0], None, self._corrected)) and better.correction:
            left = evidence.misses(steps, better.correction, better.since)
            if self.is_normal(left) or sudden_score(left) < 0.1 * sudden_score(misses):
                return better
        if self._is_gone(steps, onsets[-1], misses):
            return Finding(Cause.GONE, since=onsets[-1])
        if self.is_normal(misses):
            is_young = evidence.steps - onsets[-1] <= _ACTUATOR_WINDOWS * evidence.window
            may_improve = may_correct and is_young and evidence.correction is not evidence.no_correction
            return (may_improve and self._actuator(onsets[-1], None, self._corrected)) or Finding(Cause.NONE)
        names, novel, lone = list(self._usual.signals), evidence.novel_inputs(steps), evidence.lone_signal(misses)
        may_be_bias = lone is not None and is_a_bias(misses[:, lone]) and (steps >= evidence.window or not novel)
        suspect = lone if may_be_bias else None
        if suspect is not None and evidence.sensors.is_vouched_for(suspect):
            text = (
                f"Only '{names[suspect]}' disagrees with the model. It cannot tell yet whether that sensor has failed."
            )
            return Finding(Cause.SENSOR, text, suspect)
        if may_correct and (finding := self._actuator(onsets[-1], lone, self._controls)):
            return finding
        sizes = np.sqrt(np.mean(misses**2, axis=0))
        worst = ", ".join(f"'{names[i]}' ({sizes[i]:.1f} times)" for i in np.argsort(-sizes)[:3] if sizes[i] > 1.5)
        errors = f"The model's errors are larger than usual on {worst or 'many signals'}"
        if novel and suspect is None:
            outside = ", ".join(f"'{name}'" for name in novel)
            text = f"A new operating point, with {outside} beyond what the model was fitted to. {errors}."
            return Finding(Cause.OPERATING_POINT, text)
        if suspect is not None and self._usual.measured.sum() > 1:
            doubt = "With so few sensors, it cannot tell whether that one is off or the plant has changed. Check it."
            return Finding(Cause.SENSOR_OR_PLANT, f"{errors}. {doubt}", suspect)
        if steps < evidence.window // 2:
            return Finding(Cause.UNCLEAR, f"{errors}. It cannot tell yet why.")
        return Finding(Cause.PLANT, f"The plant has changed. {errors}, and no one sensor or actuator explains that.")

    def steps_since(self, onset: int, most_windows: int = 2) -> int:
        """The whole blocks to judge by. The first are left out, since an onset is known only roughly."""
        evidence = self._evidence
        blocks = min(3 * (evidence.steps - onset) // 4, most_windows * evidence.window) // evidence.block
        return max(blocks, 1) * evidence.block

    def is_normal(self, misses: Array) -> bool:
        share = min(len(misses) * self._evidence.block / self._evidence.window, 1)
        is_quiet = sudden_score(misses) <= self._usual.sudden.reference
        return is_quiet and lasting_score(misses) * share**0.5 <= self._usual.lasting.reference

    @property
    def _corrected(self) -> list[int]:
        """A better correction is one of the same control. Another would be blamed for the usual errors."""
        gain, offset = self._evidence.correction
        return [control for control in self._controls if gain[control] != 1 or offset[control]] or self._controls

    def _near(self, onset: int) -> list[int]:
        """An onset is known to a block. While it is recent, the very step matters."""
        evidence = self._evidence
        shifts = (0, -1, -0.5, 0.5) if evidence.steps - onset < evidence.window else (0,)
        return list(dict.fromkeys(onset + round(shift * evidence.block) for shift in shifts))

    def _is_gone(self, steps: int, onset: int, misses: Array) -> bool:
        evidence = self._evidence
        is_as_at_first = evidence.predictor is evidence.first and evidence.correction is evidence.no_correction
        if is_as_at_first:
            return not np.array_equal(evidence.size, self._usual.size) and self.is_normal(misses)
        tries = (evidence.misses(steps, evidence.no_correction, each, evidence.first) for each in self._near(onset))
        plain = min(tries, key=sudden_score)
        level, now = sudden_score(plain), sudden_score(misses)
        is_no_worse = level <= (max(1.1 * now, self._usual.measured.sum()) if steps >= evidence.window else 0.5 * now)
        return (is_no_worse and self.is_normal(plain)) or level < 0.1 * now

    def _actuator(self, onset: int, lone: int | None, controls: Sequence[int]) -> Finding | None:
        evidence, steps = self._evidence, self.steps_since(onset, _ACTUATOR_WINDOWS)
        fits = {control: self._fit(control, steps, onset) for control in controls}
        control = min(fits, key=lambda control: fits[control].level)
        rough, near = evidence.correction.with_input(control, *fits[control][2:]), self._near(onset)
        best = min(near, key=lambda each: sudden_score(evidence.misses(steps, rough, each))) if near[1:] else onset
        fit = fits[control] if best == onset else self._fit(control, steps, best)
        reference, signals = self._usual.sudden.reference, self._usual.measured.sum()
        if fit.level > max(min(reference, 0.5 * fit.plain, 2 * signals), 0.1 * fit.plain):
            return None
        # Behind a delay a fault shows late, and one that is dated too late is taken for a larger one.
        while evidence.steps - best < evidence.window:
            earlier = best - max(evidence.block // 2, 1)
            if (other := self._fit(control, steps, earlier)).level > 0.9 * fit.level:
                break
            best, fit = earlier, other
        text = self._delivery(control, fit)
        if lone is not None:
            sensor = list(self._usual.signals)[lone]
            text += f" It cannot tell that from an unmeasured load, or from an error of the sensor of '{sensor}'."
        return Finding(Cause.ACTUATOR, text, 0, evidence.correction.with_input(control, fit.gain, fit.offset), best)

    def _delivery(self, control: int, fit: _Fit) -> str:
        name, scale = list(self._inputs.items())[control]
        shift = np.format_float_positional(abs(fit.offset), 2, fractional=False, trim="-") + in_unit(scale.unit)
        if fit.gain == 1:
            amount = f"{shift} {'more' if fit.offset > 0 else 'less'} than it is told to"
        else:
            amount = f"{fit.gain:.2f} times what it is told to"
            amount += f", {'plus' if fit.offset > 0 else 'less'} {shift}" if fit.offset else ""
        # What the fit leaves, or the errors of a healthy loop, may as well be part of what it explains.
        doubt = np.sqrt(max(fit.level, self._usual.sudden.reference) / max(fit.plain, 1e-9))
        rough = f"may be off by {5 * np.ceil(20 * doubt):.0f} %" if doubt < 0.95 else "is no more than a guess"
        return f"The actuator of '{name}' delivers {amount}. The size of that fault {rough}."

    def _fit(self, control: int, steps: int, onset: int) -> _Fit:
        """An offset, or a gain if that is clearly better, or both if that is far better still."""
        evidence, spread = self._evidence, list(self._inputs.values())[control].spread
        size = max(float(np.abs(evidence.rows(evidence.steps - steps).commanded[:, control]).max()), spread)

        def gain_and_offset(values: Array) -> tuple[float, float]:
            return float(np.clip(1 + values[1] * spread / size, *_GAINS)), float(values[0] * spread)

        def misses(values: Array) -> Array:
            correction = evidence.correction.with_input(control, *gain_and_offset(values))
            return evidence.misses(steps, correction, onset).clip(-1e6, 1e6)

        plain = misses(np.zeros(2))
        slopes = np.column_stack([(misses(probe) - plain).ravel() / _PROBE for probe in _PROBE * np.eye(2)])
        best, signals = _Fit(np.inf, sudden_score(plain), 1.0, 0.0), self._usual.measured.sum()
        for free, worth in (([0], 1.0), ([1], 0.8), ([0, 1], 0.25)):
            # Two free values would explain nearly anything in few blocks, or in one signal.
            if best.level <= signals or (len(free) > 1 and (steps < evidence.window or signals == 1)):
                break
            values, left = np.zeros(2), plain
            for _ in range(3):  # Gauss-Newton steps on the first slopes
                values[free] -= np.linalg.lstsq(slopes[:, free], left.ravel())[0]
                left = misses(values)
            if sudden_score(left) < worth * best.level:
                best = _Fit(sudden_score(left), best.plain, *gain_and_offset(values))
        return best
