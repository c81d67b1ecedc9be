"""The parts of the field supervisor, joined to its controller and its monitor. `course` says when to use which."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import cosim
from cosim_controllers.models.base import units_of
from cosim_controllers.models.files import model_from_json
from cosim_controllers.monitoring.component import Monitor
from cosim_controllers.monitoring.diagnosis import Diagnosis
from cosim_controllers.monitoring.evidence import Correction, Evidence
from cosim_controllers.monitoring.sensors import Failure
from cosim_controllers.mpc.tunable import Correctable, Decision
from cosim_controllers.supervision.qlearning import Learning
from cosim_controllers.supervision.refitting import Refitter, scaled_to
from cosim_controllers.supervision.reidentification import Experiment, Identification, steps_in
from cosim_controllers.supervision.tuner import Tuner

_FALSE_ALARM_WINDOWS = 10_000
_LEAST_WINDOW = 12
_LEAST_MEMORY = 8
"""Windows."""


class Remedies:
    def __init__(
        self,
        controller: Correctable,
        monitor: Monitor,
        false_alarm_time: cosim.Duration | None,
        learning: Learning,
        identification: Identification,
        context: cosim.Context,
    ) -> None:
        self.controller, self.monitor, window, baseline = controller, monitor, monitor.window, monitor.baseline
        _check(controller, monitor, context.step)
        assert baseline.errors and baseline.alarm
        windows = (
            _FALSE_ALARM_WINDOWS if false_alarm_time is None else steps_in(false_alarm_time, context.step) / window
        )
        if windows < 1:
            least = cosim.format_duration(window * context.step)
            raise cosim.InputError(f"false_alarm_time must be longer than the monitor's window, {least}.")
        settings = scaled_to(window, context.step, identification)
        self.experiment = Experiment(settings, context)
        if min(3 * window, self.experiment.steps) * (1 - settings.held_out) <= settings.training.window:
            raise cosim.InputError(
                f"identification: training.window ({settings.training.window}) must be shorter than what is not held "
                "out of the experiment, and of three of the monitor's windows. Shorten it."
            )
        memory = max(steps_in(settings.memory, context.step), _LEAST_MEMORY * window, self.experiment.steps)
        # Three alarms share the rate.
        sizes = controller.controls, baseline.errors, window, memory, 3 * windows
        self.evidence = Evidence(controller.model, controller.unmeasured, *sizes, context.event)
        self.diagnose = Diagnosis(self.evidence, controller.controls)
        self.tuner = Tuner(controller, learning, window, context.event)
        self.refitter = Refitter(controller, self.evidence, settings, context)
        # One upset stays in T² for a whole window. With 1 more, none of up to four times the reference is an alarm.
        self._cusum, self._threshold = baseline.alarm, 1 + baseline.alarm.threshold(3 * windows)
        self._sum, self._deaf_until, self._set_aside = 0.0, 0, 0
        self._violation = 0.0
        """Its recent mean, outside an experiment."""
        self._offsets = np.zeros(len(controller.model.inputs))
        monitor.stand_ins = controller.stand_ins
        controller.offset_inputs(self._offsets)

    def take_step(self) -> Decision:
        decision, evidence = self.controller.decision(), self.evidence
        if evidence.take(decision.inputs, decision.outputs):
            self._estimate_again()
        self.tuner.observe(decision)
        if not self._is_exciting:
            self._violation += 2 * (decision.violation - self._violation) / evidence.window
        return decision

    def hand_over(self, decision: Decision) -> None:
        """Tell the controller what to believe in the next step, and what its inputs will lack."""
        evidence = self.evidence
        self.controller.believe(evidence.sensors.lowest, evidence.sensors.highest)
        if evidence.correction is not evidence.no_correction:
            self._offset_inputs(evidence.correction(decision.inputs) - decision.inputs)

    def score_block(self) -> None:
        evidence, verdict = self.evidence, self.monitor.verdict
        evidence.score_block()
        if self._set_aside != evidence.sensors.set_aside:
            self._set_aside = evidence.sensors.set_aside
            self.calm()
        if verdict and evidence.steps >= self._deaf_until:
            self._sum = self._cusum.add(self._sum, verdict.score.t2, evidence.block / evidence.window)
        if failure := evidence.biased_sensor():
            self.set_aside(failure)

    @property
    def is_degraded(self) -> bool:
        """Whether the sequential alarm on T² is on."""
        return self._sum > self._threshold

    @property
    def needs_diagnosis(self) -> bool:
        """Poor performance is not tuned away before the model's errors have had their say."""
        return self.evidence.is_alarmed or (self.is_degraded and self.evidence.is_uneasy)

    def exhausted_actuator(self) -> str | None:
        """One that stayed at its limit for the last window, and still delivered less than the MPC asked for."""
        evidence, decision = self.evidence, self.controller.decision()
        commanded, received, _ = evidence.rows(evidence.steps - evidence.window)
        for name, lowest, highest in zip(self.controller.controls, decision.lowest, decision.highest, strict=True):
            column, near = list(self.controller.model.inputs).index(name), 0.01 * (highest - lowest)
            told, got = commanded[:, column], received[:, column]
            is_short = ((told > highest - near) & (got < told)) | ((told < lowest + near) & (got > told))
            if np.isfinite(near) and is_short.mean() > 0.75:
                return name
        return None

    def calm(self) -> None:
        """A window that reaches back to before a remedy took effect says nothing of it."""
        self._sum, self._deaf_until = 0.0, self.evidence.steps + 3 * self.evidence.window // 2

    def set_aside(self, failure: Failure) -> None:
        self.evidence.set_aside(failure)
        self._estimate_again()
        self.calm()

    def correct(self, correction: Correction, since: int) -> None:
        self.evidence.correct(correction, since)
        inputs = self.controller.decision().inputs
        self._offset_inputs(correction(inputs) - inputs)

    def start_afresh(self) -> None:
        """After a remedy, the tuning that made up for its lack goes."""
        self.tuner.reset(self.refitter.margins())
        self.calm()

    def start_experiment(self) -> None:
        self.experiment.start(self.evidence.steps)
        self.tuner.hold(self.evidence.steps + self.experiment.steps + self.evidence.window)

    def excite(self, decision: Decision) -> bool:
        """Whether the experiment goes on."""
        # Its guard counts only what it adds. Otherwise a limit that is broken anyway would forbid all excitation.
        added = decision._replace(violation=max(decision.violation - 1.5 * self._violation, 0))
        self.controller.take_over(self.experiment.controls(self.evidence.steps, added) if self._is_exciting else None)
        return self._is_exciting

    @property
    def _is_exciting(self) -> bool:
        return bool(self.evidence.steps < self.experiment.state["end"])

    def tolerate(self) -> None:
        self.evidence.tolerate()
        self.calm()

    @property
    def how_it_corrects(self) -> str:
        if self.controller.summary().get("offset_free"):
            return "The MPC's offset-free control makes up for that, so only the supervisor's own model is corrected."
        return "The MPC now predicts with what the actuator delivers."

    def undo_all(self, since: int) -> None:
        evidence = self.evidence
        self.correct(evidence.no_correction, since)
        evidence.size = evidence.usual.size
        if evidence.predictor is not evidence.first:
            self.refitter.use(evidence.first.model)
        self.tuner.reset()
        self.calm()

    def _offset_inputs(self, offsets: Any) -> None:
        self._offsets = offsets
        self.controller.offset_inputs(offsets)

    def _estimate_again(self) -> None:
        commanded, _, outputs = self.evidence.rows(self.evidence.steps - 2 * self.evidence.window)
        self.controller.estimate_again(commanded, outputs)

    def get_state(self) -> dict[str, Any]:
        evidence = self.evidence
        return {
            "model": None if evidence.predictor is evidence.first else evidence.predictor.model.to_json(),
            "evidence": evidence.get_state(),
            "tuner": self.tuner.get_state(),
            "refitter": self.refitter.get_state(),
            "experiment": dict(self.experiment.state),
            "own": [self._sum, self._deaf_until, self._set_aside, self._violation, self._offsets.copy()],
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        evidence = self.evidence
        evidence.set_state(
            state["evidence"], model_from_json(state["model"]) if state["model"] else evidence.first.model
        )
        self.tuner.set_state(state["tuner"])
        self.refitter.set_state(state["refitter"])
        self.experiment.state = dict(state["experiment"])
        self._sum, self._deaf_until, self._set_aside, self._violation, offsets = state["own"]
        self._offset_inputs(offsets.copy())
        self.controller.believe(evidence.sensors.lowest, evidence.sensors.highest)


def _check(controller: Correctable, monitor: Monitor, step: float) -> None:
    if not np.allclose([controller.model.step, monitor.baseline.step], step, rtol=1e-9, atol=0):
        raise cosim.InputError(
            f"it must see each step of the MPC ({controller.model.step:g} s) and of the monitor "
            f"({monitor.baseline.step:g} s), and its own is {step:g} s. Give all three the same step."
        )
    errors, mend = (
        monitor.baseline.errors,
        "Make one with `cosim baseline PLAN SCENARIO`, from a scenario with this MPC",
    )
    if errors is None:
        raise cosim.InputError(
            f"the monitor's baseline does not have the model's prediction errors. {mend}, or from data with 'model' in "
            'the plan. The paper\'s algorithm, type = "supervisor", needs none.'
        )
    measured = [name not in controller.unmeasured for name in controller.model.outputs]
    if list(errors.signals.items()) != list(units_of(controller.model.outputs).items()) or (
        errors.measured.tolist() != measured
    ):
        raise cosim.InputError(f"the monitor's baseline is of a model with other measured outputs or units. {mend}.")
    if monitor.metadata()["mode"] != "calibrated":
        raise cosim.InputError('it needs the calibrated T². Remove the monitor\'s mode, or use type = "supervisor".')
    if monitor.window < _LEAST_WINDOW:
        raise cosim.InputError(
            f"the baseline's window is {monitor.window} steps, and it needs {_LEAST_WINDOW} or more. Make a baseline "
            "with a window of about twice the MPC's horizon."
        )
