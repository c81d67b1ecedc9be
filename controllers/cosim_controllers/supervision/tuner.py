"""Tuning while the monitor finds the loop degraded, and taking the tuning back once the loop can do without."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cosim_controllers.monitoring.baseline import Verdict
from cosim_controllers.mpc.tunable import Decision, Tunable
from cosim_controllers.supervision.qlearning import Learning, QLearner
from cosim_controllers.support.arrays import Array

_BAD_SHARE = 0.3
_STALL = 3
_MOST_UPDATES = 12
_FIRST_WAIT, _LONGEST_WAIT = 2, 5
"""Windows between two steps of letting go."""


@dataclass
class _Course:
    phase: str = "idle"
    """Then tuning, and then holding what it has learned."""
    due: int = 0
    verdicts: list[bool] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    """T² at each update."""
    parameters: dict[str, Array] = field(default_factory=dict)
    """While tuning, those before the last update. While holding, those that were learned."""
    share: float = 1.0
    """Of the learned tuning, that is in use."""
    wait: int = _FIRST_WAIT
    has_stalled: bool = False


class Tuner:
    """An update is judged by T² one window later, which allows for the operating point where a stage cost would not."""

    def __init__(self, controller: Tunable, settings: Learning, window: int, event: Callable[[str, str], None]) -> None:
        self._controller, self._window, self._event = controller, window, event
        self._learner, self._course = QLearner(controller, settings), _Course()
        self._own = self._rest = controller.get_parameters()
        """The parameters that the user gave, and those to return to."""

    @property
    def phase(self) -> str:
        return self._course.phase

    @property
    def is_letting_go(self) -> bool:
        return self._course.share < 1

    @property
    def may_start(self) -> bool:
        return self.phase != "tuning" and not self.is_letting_go and not self._course.has_stalled

    def hold(self, until: int) -> None:
        """Keep the tuning as it is."""
        self._course = _Course("holding", until, parameters=self._controller.get_parameters())

    def start(self, step: int) -> None:
        now = self._controller.get_parameters()
        self._course = _Course("tuning", step + self._window // 2, parameters=now, wait=self._course.wait)
        self._learner.trust = 1.0
        self._learner.clear()
        self._event("tuning_started", "It tunes the MPC by Q-learning, with an update in each window.")

    def reset(self, margins: Mapping[str, float] | None = None) -> None:
        """Drop what was learned, and rest at the user's parameters with these added."""
        self._rest = {name: value + (margins or {}).get(name, 0) for name, value in self._own.items()}
        self._course = _Course()
        self._set(self._rest)

    def observe(self, decision: Decision) -> None:
        if self._course.phase == "tuning":
            self._learner.observe(decision)

    def review(self, step: int, verdict: Verdict | None, is_alarmed: bool) -> bool:
        """Whether it has done something that the alarm on T² should start afresh after."""
        course = self._course
        if course.phase == "idle" or verdict is None:
            return False
        course.verdicts.append(bool(verdict.degraded))
        if step < course.due and not (is_alarmed and self.is_letting_go):
            return False
        verdicts, course.verdicts = course.verdicts, []
        if course.phase == "holding":
            return self._loosen(step, is_alarmed or sum(verdicts) >= _BAD_SHARE * len(verdicts))
        if any(verdicts[-len(verdicts) // 4 :]):
            return self._update(step, verdict.score.t2)
        if self._differs_from(self._rest):
            self._event("recovered", f"With the tuning, T² is down to {verdict.score.t2:.1f}.")
            self._hold(step, self._controller.get_parameters())
        else:
            self._event("recovered", f"T² is down to {verdict.score.t2:.1f} by itself.")
            self._course = _Course()
        return True

    def _update(self, step: int, t2: float) -> bool:
        """One window may be lucky, so only a T² far above all earlier ones undoes an update, and three tell a stall."""
        course, values = self._course, self._controller.get_parameters()
        worst, scores = max(course.scores, default=np.inf), course.scores
        scores.append(t2)
        first, earlier, last = (
            sum(part) for part in (scores[:_STALL], scores[-2 * _STALL : -_STALL], scores[-_STALL:])
        )
        if len(scores) > _MOST_UPDATES or (len(scores) >= 2 * _STALL and last > 0.9 * earlier):
            fate = "stays, since it has helped" if last < 0.9 * first else "has not helped, and is taken back"
            self._event("tuning_stalled", f"Still degraded after {len(scores) - 1} updates. The tuning {fate}.")
            self._hold(step, values if last < 0.9 * first else self._rest)
            course.has_stalled = True
            return True
        change, course.due = self._learner.step(), step + self._window
        if t2 > 2 * worst and self._differs_from(course.parameters):
            self._event("tuning_rolled_back", f"T² rose from {scores[-2]:.1f} to {t2:.1f}.")
            self._set(course.parameters)
            self._learner.trust /= 2 if len(scores) > 2 else 1  # the first window may have begun before the trouble
        elif change is not None:
            self._event("tuning_update", f"Update {len(scores)}, from T² = {t2:.1f}.")
            self._set(self._learner.moved(values, change))
            course.parameters = values
        self._learner.clear()
        return False

    def _hold(self, step: int, values: dict[str, Array]) -> None:
        course = self._course
        course.phase, course.due, course.parameters = "holding", step + course.wait * self._window, values
        self._set(values)

    def _loosen(self, step: int, is_degraded: bool) -> bool:
        course = self._course
        if not is_degraded and course.share == 0:
            self._course = _Course()
            self._event("let_go", "The loop does well without the tuning, which is back at zero.")
            return False
        if is_degraded and self.is_letting_go:
            course.share, course.wait = course.share + 0.5, min(2 * course.wait, _LONGEST_WAIT)
            course.due = step + course.wait * self._window
        else:
            course.share -= 0.0 if is_degraded else 0.5
            course.has_stalled &= is_degraded
            course.due = step + _FIRST_WAIT * self._window
        learned = course.parameters
        self._set({name: rest + course.share * (learned[name] - rest) for name, rest in self._rest.items()})
        return is_degraded

    def _differs_from(self, values: Mapping[str, Array]) -> bool:
        return any(not np.array_equal(now, values[name]) for name, now in self._controller.get_parameters().items())

    def _set(self, values: Mapping[str, Array]) -> None:
        if self._differs_from(values):
            self._controller.set_parameters(values)

    def get_state(self) -> dict[str, Any]:
        learner = [self._learner.batch, self._learner.trust]
        return copy.deepcopy({"course": asdict(self._course), "rest": self._rest, "learner": learner})

    def set_state(self, state: Mapping[str, Any]) -> None:
        state = copy.deepcopy(state)
        self._course, self._rest = _Course(**state["course"]), state["rest"]
        self._learner.batch, self._learner.trust = state["learner"]
