"""The supervisor of Mallick et al., Algorithm 1, as a state machine that is reviewed once each period.

watching -> (persistent alarm) -> tuning -> (acceptable) -> watching
                                  tuning -> (stalled) -> identifying -> watching
                                  tuning -> (stalled, and identification is spent) -> resigned
"""

import copy
import enum
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pydantic

import cosim
from cosim_controllers.identification.data import Series
from cosim_controllers.models.base import Model
from cosim_controllers.models.files import model_from_json
from cosim_controllers.monitoring.component import Monitor
from cosim_controllers.mpc.tunable import Decision, Tunable
from cosim_controllers.supervision.qlearning import Learning, QLearner
from cosim_controllers.supervision.reidentification import (
    Experiment,
    Identification,
    obstacle,
    retrain,
    save_beside,
    series_of_logs,
    steps_in,
)
from cosim_controllers.support.arrays import Array


class State(enum.IntEnum):
    WATCHING = 0
    TUNING = 1
    IDENTIFYING = 2
    RESIGNED = 3


class Rules(cosim.Settings):
    period: cosim.Duration = "1d"
    persistence: pydantic.NonNegativeInt = 3
    """Bad periods in a row that make an alarm. With 0 it tunes all the time, whatever the monitor says."""
    alarm_share: float = pydantic.Field(default=0.3, gt=0, le=1)
    """A period is bad if this share of its windows is degraded, and acceptable otherwise."""
    stall: pydantic.PositiveInt = 3
    """Updates in a row that gain less than `min_gain`, after which tuning has stalled."""
    min_gain: float = pydantic.Field(default=0.03, ge=0)
    """A share of the mean stage cost. An update that loses more than this is rolled back."""
    max_updates: pydantic.NonNegativeInt = 8


@dataclass
class _Period:
    steps: int = 0
    cost: float = 0.0
    scored: int = 0
    degraded: int = 0
    worst_t2: float = -1.0
    causes: str = ""


@dataclass
class _Episode:
    """From an alarm to the recovery, however many stages that takes."""

    onset: int
    """The step at which the bad periods began."""
    identified: bool = False
    updates: int = 0
    fruitless: int = 0
    base: dict[str, Any] = field(default_factory=dict)
    """The parameters that the last update started from, their cost, and its change."""
    best: dict[str, Any] = field(default_factory=dict)
    """The cheapest period so far, with its parameters and model."""


class AdaptiveSupervisor(cosim.Supervisor):
    """Retunes a controller when a monitor finds it degraded, and re-identifies its model if that stalls."""

    def __init__(
        self,
        controller: str = "controller",
        monitor: str = "monitor",
        rules: Rules | None = None,
        learning: Learning | None = None,
        identification: Identification | None = None,
        identify: bool = True,
    ) -> None:
        self._names = controller, monitor
        self._rules, self._learning = rules or Rules(), learning or Learning()
        self._identification, self._identify = identification or Identification(), identify

    def setup(self, context: cosim.Context) -> None:
        self._context, self._event = context, context.event
        self._controller: Tunable = find_component(context, self._names[0], Tunable, "a controller that can be tuned")
        self._monitor: Monitor = find_component(context, self._names[1], Monitor, "a monitor")
        self.inputs = {"degraded": cosim.Port(dtype=bool)}  # so that it runs after the monitor
        states = ", ".join(f"{state.value} {state.name.lower()}" for state in State)
        self.outputs = {f"{context.name}.state": cosim.Port("1", f"Supervisor: {states}", dtype=int)}

        self._period_steps = steps_in(self._rules.period, context.step)
        self._learner = QLearner(self._controller, self._learning)
        self._experiment = Experiment(self._identification, context)
        self._logged = series_of_logs(self._identification.logs, self._controller.model)
        self._check_identification()
        memory = max(steps_in(self._identification.memory, context.step), self._experiment.steps)
        self._rows: deque[Array] = deque(maxlen=memory)
        self._first_rows: list[Array] = []
        """The rows that `_rows` dropped first, which show the plant as it was."""
        self._state, self._step, self._bad_periods = State.WATCHING, 0, 0
        self._period, self._episode = _Period(), _Episode(0) if self._rules.persistence == 0 else None

    def _check_identification(self) -> None:
        training = self._identification.training
        if self._identify and self._experiment.steps - self._experiment.held_out <= training.window:
            raise cosim.InputError(
                f"identification: its {self._experiment.steps} steps, less those held out, must be more than "
                f"training.window ({training.window}). Lengthen the duration, or shorten the window."
            )
        if self._identify and (reason := obstacle(self._controller.model)):
            self._identify = False
            self._event("warning", f"It can tune but not identify, since {reason}")

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        decision = self._controller.decision()
        self._remember(decision)
        if self._state is State.IDENTIFYING:
            self._excite(decision)
        else:
            self._observe(decision)
            if self._period.steps == self._period_steps:
                period, self._period = self._period, _Period()
                self._review(period)
                self._learner.clear()
        self._step += 1
        return np.array([self._state], dtype=float)

    def _remember(self, decision: Decision) -> None:
        if len(self._rows) == self._rows.maxlen and len(self._first_rows) < len(self._rows):
            self._first_rows.append(self._rows[0])
        self._rows.append(np.concatenate([decision.inputs, decision.outputs]))

    def _observe(self, decision: Decision) -> None:
        period, verdict = self._period, self._monitor.verdict
        period.steps += 1
        period.cost += self._learner.stage_cost(decision) / self._period_steps
        # A window that reaches back into the experiment says nothing of the controller.
        if verdict is not None and self._step >= self._experiment.state["end"] + self._monitor.window:
            period.scored += 1
            period.degraded += verdict.degraded
            if verdict.degraded and verdict.score.t2 > period.worst_t2:
                period.worst_t2, period.causes = verdict.score.t2, self._monitor.causes(verdict)
        alarm_may_come = self._state is State.WATCHING and self._bad_periods + 1 >= self._rules.persistence
        if self._state is State.TUNING or alarm_may_come:
            self._learner.observe(decision)

    def _review(self, period: _Period) -> None:
        rules, share = self._rules, period.degraded / max(period.scored, 1)
        acceptable = period.scored > 0 and share < rules.alarm_share
        self._bad_periods = self._bad_periods + 1 if share >= rules.alarm_share else 0
        if self._episode:
            self._note_trial(self._episode, period.cost)
        if self._episode and rules.persistence == 0:
            self._state = State.TUNING
            self._update(self._episode, period.cost)
        elif self._episode and acceptable:
            self._event(
                "recovered", f"{share:.0%} of the last period was degraded, at a stage cost of {period.cost:.4g}."
            )
            self._state, self._episode = State.WATCHING, None
        elif self._episode and self._state is State.TUNING:
            self._tune(self._episode, period.cost)
        elif self._state is State.WATCHING and self._bad_periods >= rules.persistence:
            self._alarm(period)

    def _alarm(self, period: _Period) -> None:
        self._event("alarm", f"Degraded for {self._bad_periods} periods. At the worst of the last, {period.causes}.")
        episode = self._episode = self._episode or _Episode(self._step + 1 - self._bad_periods * self._period_steps)
        episode.updates, episode.fruitless, episode.base = 0, 0, {}
        self._learner.trust = 1.0
        self._note_trial(episode, period.cost)
        if self._rules.max_updates:
            self._state = State.TUNING
            self._event("tuning_started", f"By {self._learning.method} steps, from a stage cost of {period.cost:.4g}.")
        self._tune(episode, period.cost)

    def _note_trial(self, episode: _Episode, cost: float) -> None:
        if cost < episode.best.get("cost", np.inf):
            controller = self._controller
            episode.best = {
                "cost": cost,
                "parameters": controller.get_parameters(),
                "model": controller.model.to_json(),
            }

    def _tune(self, episode: _Episode, cost: float) -> None:
        rules, base = self._rules, episode.base
        if base:
            gained = cost < base["cost"] - rules.min_gain * abs(base["cost"])
            episode.fruitless = 0 if gained else episode.fruitless + 1
        if episode.fruitless < rules.stall and episode.updates < rules.max_updates:
            self._update(episode, cost)
            return
        if episode.updates:
            self._roll_back_if_worse(episode, cost)
            self._event(
                "tuning_stalled", f"Still degraded after {episode.updates} updates, at a stage cost of {cost:.4g}."
            )
        if self._identify and not episode.identified:
            self._start_experiment(episode)
        else:
            self._resign(episode)

    def _roll_back_if_worse(self, episode: _Episode, cost: float) -> bool:
        base = episode.base
        if not base or cost <= base["cost"] + self._rules.min_gain * abs(base["cost"]):
            return False
        self._event(
            "tuning_rolled_back", f"The last update raised the stage cost from {base['cost']:.4g} to {cost:.4g}."
        )
        self._controller.set_parameters(base["parameters"])
        return True

    def _update(self, episode: _Episode, cost: float) -> None:
        episode.updates += 1
        if self._roll_back_if_worse(episode, cost):
            # The next period measures the old parameters afresh, so that one lucky period cannot veto all updates.
            episode.base = {}
            self._learner.trust /= 2
            return
        change, values = self._learner.step(), self._controller.get_parameters()
        if change is None:
            self._event("warning", "No update: too few solves succeeded in the last period.")
            return
        episode.base = {"cost": cost, "parameters": values}
        self._event("tuning_update", f"Update {episode.updates}, from a stage cost of {cost:.4g}.")
        self._controller.set_parameters(self._learner.moved(values, change))

    def _start_experiment(self, episode: _Episode) -> None:
        self._state, episode.identified = State.IDENTIFYING, True
        self._experiment.start(self._step)
        duration = cosim.format_duration(self._experiment.steps * self._context.step)
        self._event("identification_started", f"Exciting the plant for {duration}.")
        self._controller.take_over(self._experiment.controls(self._step, self._controller.decision()))

    def _excite(self, decision: Decision) -> None:
        if self._step < self._experiment.state["end"]:
            self._controller.take_over(self._experiment.controls(self._step, decision))
        elif self._episode:
            self._controller.take_over(None)
            self._identify_model(self._episode)

    def _identify_model(self, episode: _Episode) -> None:
        model, settings = self._controller.model, self._identification
        width, since_onset = len(model.inputs), self._step + 1 - episode.onset

        def series(rows: list[Array]) -> Series:
            table = np.reshape(rows, (len(rows), width + len(model.outputs)))
            return Series(table[:, :width], table[:, width:])

        rows = list(self._rows)
        earlier, recent = (
            [*self._logged, series(self._first_rows), series(rows[:-since_onset])],
            series(rows[-since_onset:]),
        )
        random = self._context.random(self._step, 0)
        candidate = retrain(model, earlier, recent, self._experiment.held_out, settings.training, random)
        errors = f"{candidate.new_error:.3g} against the old model's {candidate.old_error:.3g}"
        if not candidate.new_error < (1 - settings.min_gain) * candidate.old_error:
            self._event("model_rejected", f"The new model's error on unseen data is {errors}.")
            self._resign(episode)
            return
        self._event("model_replaced", f"Its error on unseen data is {errors}. The tuning is reset.")
        self._use(candidate.model, {})
        if settings.output:
            self._event("note", f"The new model is in {save_beside(candidate.model, settings.output)}.")
        self._state, self._bad_periods = State.WATCHING, 0

    def _use(self, model: Model | None, parameters: Mapping[str, Array]) -> None:
        self._controller.set_parameters(parameters)
        if model:
            rows = np.array(list(self._rows)[-self._identification.training.window :])
            self._controller.replace_model(model, rows[:, : len(model.inputs)], rows[:, len(model.inputs) :])

    def _resign(self, episode: _Episode) -> None:
        best, self._state = episode.best, State.RESIGNED
        self._event(
            "gave_up",
            f"Nothing restored performance. Keeping the best controller, at a stage cost of {best['cost']:.4g}.",
        )
        in_use = best["model"] == self._controller.model.to_json()
        self._use(None if in_use else model_from_json(best["model"]), best["parameters"])

    def get_state(self) -> dict[str, Any]:
        state = {
            "counters": [int(self._state), self._step, self._bad_periods],
            "period": asdict(self._period),
            "episode": self._episode and asdict(self._episode),
            "rows": [np.array(self._first_rows), np.array(self._rows)],
            "learner": [self._learner.batch, self._learner.trust],
            "experiment": self._experiment.state,
        }
        return copy.deepcopy(state)

    def set_state(self, state: Mapping[str, Any]) -> None:
        state = copy.deepcopy(state)
        number, self._step, self._bad_periods = state["counters"]
        self._state, self._period = State(number), _Period(**state["period"])
        self._episode = state["episode"] and _Episode(**state["episode"])
        self._first_rows, self._rows = list(state["rows"][0]), deque(state["rows"][1], self._rows.maxlen)
        self._learner.batch, self._learner.trust = state["learner"]
        self._experiment.state = state["experiment"]


def find_component(context: cosim.Context, name: str, kind: type, what: str) -> Any:
    if name not in context.components:
        raise cosim.InputError(f"there is no component '{name}'. {cosim.suggest(name, context.components)}")
    if not isinstance(context.components[name], kind):
        raise cosim.InputError(f"'{name}' is not {what}.")
    return context.components[name]
