"""The state machine of the field supervisor, which is reviewed twelve times in each of the monitor's windows.

An alarm leads by its diagnosis to:  diagnosing (it cannot tell yet)
                                     correcting (an actuator)
                                     learning (the model) -> identifying -> resigned
                                     tuning (the model is right) -> holding, or resigned
Each leads back to watching when its cause is mended or gone.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim_controllers.monitoring.diagnosis import Cause, Finding
from cosim_controllers.supervision.remedies import Remedies

State = enum.IntEnum("State", "WATCHING TUNING IDENTIFYING RESIGNED DIAGNOSING CORRECTING LEARNING HOLDING", start=0)
_OF_TUNER = {"idle": State.WATCHING, "tuning": State.TUNING, "holding": State.HOLDING}
_MOST_RELAPSES, _MOST_FITS = 4, 3


@dataclass
class Case:
    state: int = State.WATCHING
    onset: int = 0
    first_onset: int = 0
    """The steps at which the trouble began, and the first that was taken for an actuator's."""
    relapses: int = 0
    relapsed_at: int = 0
    due: float = np.inf
    cause: str = ""
    fits: int = 0
    excited: bool = False
    exhausted: str | None = None
    """The actuator that was last told to be at its limit."""

    @property
    def is_open(self) -> bool:
        """Whether the model's errors are known to be too large, so that they raise no further alarm."""
        return self.state in (State.DIAGNOSING, State.LEARNING)


class Course:
    def __init__(self, loop: Remedies, cannot_fit: str | None, event: Callable[[str, str], None]) -> None:
        self._loop, self._cannot_fit, self._event = loop, cannot_fit, event
        self._evidence, self._window, self.case = loop.evidence, loop.evidence.window, Case()

    def step(self) -> int:
        loop, decision, step = self._loop, self._loop.take_step(), self._evidence.steps
        if self.case.state == State.IDENTIFYING:
            if not loop.excite(decision):
                self._learn(step)
        elif self._evidence.is_block_over:
            loop.score_block()
            self._review_model(step)
            self._review_performance(step)
        loop.hand_over(decision)
        return self.case.state or _OF_TUNER[loop.tuner.phase]

    def _review_model(self, step: int) -> None:
        case, evidence, loop = self.case, self._evidence, self._loop
        is_due = step >= case.due
        if (is_due or evidence.is_startled) and loop.refitter.fails_trial(is_due):
            loop.start_afresh()
            case.due = step + 2 * self._window
        elif loop.needs_diagnosis and not case.is_open:
            if step - (onset := evidence.onset()) >= 3 * evidence.block:
                self._alarm(step, onset)
        elif is_due:
            finding = loop.diagnose([case.onset], case.relapses < _MOST_RELAPSES)
            is_news = case.is_open and finding.cause.name != case.cause
            if case.is_open or finding.cause is Cause.GONE or (finding.correction and case.state == State.CORRECTING):
                self._act(step, finding, "diagnosis" if is_news else None)
            else:
                case.due = step + min(step - case.onset, 2 * self._window)

    def _alarm(self, step: int, onset: int) -> None:
        """If a correction does not hold, the same fault may need a better one. Or it was no actuator's at all."""
        case, loop = self.case, self._loop
        if case.state != State.CORRECTING:
            self.case = Case(onset=onset)
            self._act(step, loop.diagnose([onset]), "alarm")
            return
        case.relapses = 1 + (case.relapses if step - case.relapsed_at < 4 * self._window else 0)
        case.relapsed_at, finding = step, loop.diagnose([case.onset, onset])
        if case.relapses >= _MOST_RELAPSES and finding.cause not in (Cause.GONE, Cause.NONE):
            loop.correct(self._evidence.no_correction, case.first_onset)
            case.onset, finding = case.first_onset, loop.diagnose([case.first_onset], may_correct=False)
        elif not finding.correction and finding.cause is not Cause.NONE:
            case.onset = onset
        self._act(step, finding, "alarm" if case.onset == onset else "diagnosis")

    def _act(self, step: int, finding: Finding, event: str | None) -> None:
        case, loop, cause, age = self.case, self._loop, finding.cause, step - self.case.onset
        if finding.text and event:
            self._event(event, finding.text)
        was, case.cause, case.due = case.state, cause.name, step + min(age, self._window)
        if cause is Cause.GONE:
            self._event("let_go", "The first model predicts well again, so all corrections and tuning are taken back.")
            loop.undo_all(finding.since)
            self.case = Case()
        elif cause is Cause.NONE:
            self._evidence.calm()
            if case.is_open and age >= 2 * self._window:
                self._event("recovered", "The model's errors are as small as in the baseline.")
                case.state = State.WATCHING
        elif finding.correction:
            loop.correct(finding.correction, finding.since)
            case.state, case.onset = State.CORRECTING, finding.since
            if was != State.CORRECTING:
                case.first_onset = finding.since
                self._event("input_corrected", loop.how_it_corrects)
            if event:
                loop.start_afresh()
        elif cause is Cause.SENSOR and age >= 4 * self._window:
            loop.set_aside(self._evidence.bias_of(finding.signal, "offset", age))
            case.state = State.WATCHING
        elif cause in (Cause.SENSOR, Cause.SENSOR_OR_PLANT):
            case.state = State.DIAGNOSING
        elif age < 3 * self._window:
            case.state, case.due = State.LEARNING, min(case.due, case.onset + 3 * self._window)
        else:
            self._learn(step)

    def _learn(self, step: int) -> None:
        case, loop, was_excited = self.case, self._loop, self.case.state == State.IDENTIFYING
        may_fit, case.fits = not self._cannot_fit and (was_excited or case.fits < _MOST_FITS), case.fits + 1
        if may_fit and loop.refitter.refit(case.onset, was_excited):
            case.state, case.due = State.LEARNING, step + 2 * self._window
            loop.start_afresh()
        else:
            self._escalate(step)

    def _escalate(self, step: int) -> None:
        """The loop's own data has not mended the model. Only a loop that needs tuning is worth an experiment."""
        case, loop = self.case, self._loop
        if loop.tuner.phase != "idle" and not (case.excited or self._cannot_fit):
            self._event("identification_started", "The loop's own data is not enough, so it excites the plant.")
            case.state, case.excited = State.IDENTIFYING, True
            loop.start_experiment()
            return
        reason = f" It cannot be fitted again, since {self._cannot_fit}" if self._cannot_fit else ""
        if loop.tuner.phase == "idle":
            self._event("tolerated", f"The model stays as it is, since the loop performs acceptably.{reason}")
        else:
            self._event("gave_up", f"The model stays as it is, and only tuning makes up for it.{reason}")
        case.state, case.due = State.RESIGNED, step + 2 * self._window
        loop.tolerate()

    def _review_performance(self, step: int) -> None:
        loop, verdict = self._loop, self._loop.monitor.verdict
        is_open = self.case.is_open
        if self.case.state == State.IDENTIFYING or verdict is None or (loop.needs_diagnosis and not is_open):
            return
        if loop.is_degraded and loop.tuner.may_start and (name := loop.exhausted_actuator()):
            if name != self.case.exhausted:
                text = (
                    f"'{name}' is at its limit, and cannot make up for its fault. No tuning helps: mend the actuator."
                )
                self._event("diagnosis", f"Performance is degraded, since {text} {loop.monitor.causes(verdict)}.")
            self.case.exhausted = name
            loop.calm()
        elif loop.is_degraded and loop.tuner.may_start:
            is_explained = self.case.state != State.WATCHING
            text = "Performance is degraded" + ("" if is_explained else ", and the model's errors show no cause")
            self._event("diagnosis" if is_explained else "alarm", f"{text}. {loop.monitor.causes(verdict)}.")
            loop.tuner.start(step)
        elif loop.tuner.review(step, verdict, loop.is_degraded):
            loop.calm()
