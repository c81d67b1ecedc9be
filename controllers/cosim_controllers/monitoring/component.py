"""The monitor in a running loop."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim_controllers.monitoring.baseline import Baseline, Judge, Mode, Verdict
from cosim_controllers.monitoring.conditions import conditions_of, misfits
from cosim_controllers.support.arrays import Array

_MOST_SLICES = 4


class Monitor(cosim.Supervisor):
    """Scores the last window against a baseline at each step. Until the first window is full, all its signals are 0."""

    def __init__(self, baseline: Path, mode: Mode = "calibrated", false_alarm_rate: float = 0.05) -> None:
        self._judge = Judge(Baseline.load(baseline), mode, false_alarm_rate)
        self._definition, self._threshold = self._judge.baseline.definition, self._judge.threshold
        self.stand_ins: Callable[[], Mapping[str, tuple[float, str | None]]] = dict
        """Gives the value and the unit to use in place of each reading of this step that is not believed."""

    def setup(self, context: cosim.Context) -> None:
        if not np.isclose(self._judge.baseline.step, context.step, rtol=1e-9, atol=0):
            raise cosim.InputError(
                f"the baseline has a step of {self._judge.baseline.step:g} s, and the scenario {context.step:g} s. "
                "Change the step, or make a baseline for it with `cosim baseline`."
            )
        self._event = context.event
        if found := misfits(self.baseline.conditions, conditions_of(context, self._definition.signals)):
            self._event(
                "warning",
                f"The baseline was made with {', and with '.join(found)}, so its thresholds may not hold for this "
                "run. Make one from this scenario without its faults: `cosim baseline PLAN SCENARIO`.",
            )
        self._signals = {name: f"{context.name}.{name}" for name in self._definition.features}
        self.inputs = self._definition.signals
        self.outputs = {
            "T2": cosim.Port("1", "Distance from the baseline"),
            "T2_threshold": cosim.Port("1", "Threshold of T2"),
            "degraded": cosim.Port("1", "T2 is over its threshold", dtype=bool),
            "outside_baseline": cosim.Port("1", "The operating point is outside the baseline's range", dtype=bool),
            **{self._signals[name]: cosim.Port(None, f"Window {f.statistic} of {f.of}") for name, f in self._features},
        }
        self._window = np.full((len(self._signals), self._definition.window), np.nan)
        self._steps = 0
        self._last_seen: dict[str, int] = {}
        self.verdict: Verdict | None = None
        """On the window that ends at the current step."""

    @property
    def _features(self) -> Any:
        return self._definition.features.items()

    @property
    def baseline(self) -> Baseline:
        return self._judge.baseline

    @property
    def window(self) -> int:
        return self._definition.window

    def causes(self, verdict: Verdict) -> str:
        novelty = self._judge.novelty(verdict)
        return self._judge.causes(verdict) + (f". Also outside the baseline's range: {novelty}" if novelty else "")

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        signals = dict(zip(inputs, inputs.array, strict=True))
        for name, (value, unit) in self.stand_ins().items():
            if name in signals:
                factor, offset = cosim.conversion(unit, self._definition.signals[name])
                signals[name] = np.float64(value * factor + offset)
        sources = self._definition.sources(signals)
        self._window[:, self._steps % self.window] = sources
        self._steps += 1
        features = self._definition.of_window(self._window)
        has_score = np.isfinite(features).all()
        if not has_score and not np.isfinite(sources).all() and self._is_new("gap"):
            names = [
                feature.of
                for (_, feature), value in zip(self._features, sources, strict=True)
                if not np.isfinite(value)
            ]
            self._event("warning", f"'{names[0]}' is not finite, so the windows with this step have no score.")

        self.verdict = verdict = self._judge(features) if has_score else None
        if verdict is None:
            return np.concatenate([[0, self._threshold, 0, 0], np.zeros(len(features))])
        outside = verdict.outside.any()
        if verdict.degraded and self._is_new("degraded"):
            self._event("degraded", self._judge.causes(verdict))
        if outside and self._is_new("outside_baseline"):
            self._event("outside_baseline", self._judge.novelty(verdict))
        return np.concatenate([[verdict.score.t2, self._threshold, verdict.degraded, outside], features])

    def _is_new(self, condition: str) -> bool:
        """Whether a condition starts an episode: it did not hold within the last window's length."""
        before, self._last_seen[condition] = self._last_seen.get(condition), self._steps
        return before is None or self._steps - before > self.window

    def charts(self) -> list[cosim.Chart]:
        names, samples = list(self._signals), self._judge.baseline.samples
        across = names[self._definition.is_operating.argmax()]
        pairs = [
            (across, name) for name, sign in zip(names, self._definition.signs, strict=True) if sign and name != across
        ]
        slices = [
            cosim.Chart(
                f"Feature space: {y} against {x}",
                self._signals[y],
                x=self._signals[x],
                background=samples[:, [names.index(x), names.index(y)]].tolist(),
                first_row=self.window - 1,
            )
            for x, y in pairs[:_MOST_SLICES]
        ]
        return [cosim.Chart("T²", "T2", limit="T2_threshold", logarithmic=True, first_row=self.window - 1), *slices]

    def get_state(self) -> dict[str, Any]:
        return copy.deepcopy({"_window": self._window, "_steps": self._steps, "_last_seen": self._last_seen})

    def metadata(self) -> Mapping[str, str | float]:
        return {"mode": self._judge.mode, "threshold": self._threshold}
