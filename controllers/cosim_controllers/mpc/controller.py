"""The MPC component."""

import copy
import functools
import hashlib
import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pydantic
import threadpoolctl

import cosim
from cosim_controllers.estimation.kalman import KalmanFilter, kalman_filter
from cosim_controllers.estimation.moving_horizon import MovingHorizon
from cosim_controllers.estimation.process import Noise, Process
from cosim_controllers.models.base import Model, means_and_spreads, units_of
from cosim_controllers.models.files import load_model, model_from_json
from cosim_controllers.models.gru import GruModel
from cosim_controllers.models.quality import doubt
from cosim_controllers.mpc.discrete import Discrete, Switching, discrete_controls
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.mpc.problem import Options, Problem, Situation, Solution
from cosim_controllers.mpc.sensitivity import Sensitivity
from cosim_controllers.mpc.solvers import Choice, Solvers
from cosim_controllers.mpc.tracking import out_of_reach
from cosim_controllers.mpc.tunable import Decision
from cosim_controllers.mpc.tuning import WEIGHTS, Parameter
from cosim_controllers.mpc.watch import LimitWatch
from cosim_controllers.support.arrays import Array


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """Found once, since each search remembers every loaded library's path for good, and an FMU's is new each run."""
    return threadpoolctl.ThreadpoolController()


class _Step(NamedTuple):
    situation: Situation
    solution: Solution
    inputs: Array
    measured: Array
    filled: Array
    """The measurements, with estimates for the missing ones."""
    proposal: Array
    imposed: bool


class Mpc(cosim.Controller):
    """Minimises an objective over a prediction model, within the scenario's limits.

    It writes `controls`, which are inputs of the model. It reads the model's outputs, and forecasts of the rest.
    A supervisor acts on it through the interfaces `Tunable` and `Correctable`.
    """

    def __init__(
        self,
        model: Path | Model,
        objective: Objective,
        controls: list[str],
        horizon: pydantic.PositiveInt = 72,
        blocks: pydantic.PositiveInt = 3,
        penalty: pydantic.PositiveFloat = 100.0,
        solver: Choice = "sqp",
        max_iterations: pydantic.PositiveInt = 100,
        noise: Noise | None = None,
        parameters: dict[str, float | list[float] | list[list[float]]] | None = None,
        offset_free: bool = False,
        move_weights: dict[str, pydantic.NonNegativeFloat] | None = None,
        block_growth: Annotated[float, pydantic.Field(ge=1)] = 1.0,
        discrete: dict[str, Discrete] | None = None,
        estimator: Literal["kalman", "mhe"] = "kalman",
        estimator_window: pydantic.PositiveInt = 10,
        unmeasured: list[str] | None = None,
        step_outputs: list[str] | None = None,
    ) -> None:
        cosim.check_size("HORIZON", horizon, "The horizon")
        cosim.check_size("HORIZON", estimator_window, "The estimator_window")
        self._model = model = model if isinstance(model, Model) else load_model(model, objective.inputs)
        if not 1 <= blocks <= horizon:
            raise cosim.InputError(f"blocks is {blocks}, but must lie between 1 and the horizon, {horizon}.")
        if not controls or len(set(controls)) < len(controls):
            raise cosim.InputError("controls must name one or more inputs of the model, each once.")
        others = [name for name in (*model.inputs, *model.outputs) if name not in controls]
        _check_names("controls", controls, model.inputs, "the model has no input")
        _check_names("move_weights", move_weights, controls, "there is no control")
        _check_names("discrete", discrete, controls, "there is no control")
        _check_names("unmeasured", unmeasured, others, "beside the controls, the model has no signal")
        _check_names("step_outputs", step_outputs, model.outputs, "the model has no output")
        self._objective, self._controls, self._noise = objective, controls, noise
        self._horizon, self._blocks, self._penalty = horizon, blocks, penalty
        self._solver, self._max_iterations = solver, max_iterations
        self._first_values, self._discrete, self._offset_free = parameters or {}, discrete or {}, offset_free
        self._window = estimator_window if estimator == "mhe" else None
        self._unmeasured = unmeasured or []
        hidden = [name for name in self._unmeasured if name in model.inputs]
        self._options = Options(
            block_growth, move_weights or {}, offset_free or bool(hidden), hidden, step_outputs or []
        )
        self._resources = ExitStack()
        self._sensitivity: Sensitivity | None = None

    def setup(self, context: cosim.Context) -> None:
        self._model = model = self._model.at_step(context.step)
        self._event = context.event
        if complaint := doubt(model):
            context.event("warning", complaint)
        # On matrices this small, BLAS threads only wait for each other.
        self._resources.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        self._whole, dtypes, self._limits = discrete_controls(self._controls, self._discrete, context)
        self._sensor_noise = {name: context.sensor_noise(name, s.unit, s.mean) for name, s in model.outputs.items()}
        self._pose(model, self._first_values)
        if complaint := self._estimator.process.misfit(self._sensor_noise):
            context.event("warning", complaint)
        if complaint := out_of_reach(self._objective, [*model.outputs, *self._controls]):
            context.event("warning", complaint)
        problem, units = self._problem, self._problem.units
        self._watch = LimitWatch(problem, context.event)
        self._switching = Switching(problem, self._whole, self._max_iterations) if self._whole else None

        self._seen = [index for index, name in enumerate(model.outputs) if name not in self._unmeasured]
        read = [name for name in [*model.outputs, *problem.forecasts] if name not in self._unmeasured]
        self.inputs = {name: units[name] for name in read}
        self.outputs = {
            **{n: cosim.Port(units[n], "Set by the MPC", role="input", dtype=dtypes[n]) for n in self._controls},
            f"{context.name}.iterations": cosim.Port("1", "Iterations of the solver", dtype=int),
        }
        sources = [*self._controls, *problem.forecasts, *self._options.unmeasured]
        self._input_order = np.array([sources.index(name) for name in model.inputs])
        self._control_at = [list(model.inputs).index(name) for name in self._controls]
        self._usual = np.array([model.inputs[name].mean for name in self._options.unmeasured])
        self._shifted = problem.block_of_step[1:]
        self._plan: Array | None = None
        """The controls for each step ahead, from the last good solve."""
        self._imposed: Array | None = None
        self._applied = self._ages = np.full(len(self._controls), np.inf)
        """The last controls, and for how many steps each has been on or off."""
        self._known = np.array([model.inputs[n].mean if n in model.inputs else np.nan for n in problem.forecasts])
        """The last values of the forecast signals."""
        self._believed: tuple[Array, Array] | None = None
        self._input_offsets: Array | None = None
        """A supervisor gives these two, and keeps them in its own state."""

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        problem, estimator = self._problem, self._estimator
        measured, forecast = (
            inputs.array[: len(self._seen)].copy(),
            inputs.forecast(problem.forecasts, self._horizon + 1),
        )
        if has_gaps := bool(self._unmeasured) or math.isnan(sum(inputs.array.tolist())):
            measured = self._bridge_gaps(measured, forecast)
        used = measured
        if self._believed and (is_wrong := (measured < self._believed[0]) | (measured > self._believed[1])).any():
            used, has_gaps = np.where(is_wrong, np.nan, measured), True
        if self._plan is None:
            self._plan = self._start(used, forecast)
        estimator.correct(used)
        filled = np.where(np.isnan(used), estimator.outputs(), used) if has_gaps else used

        situation, guess = self._situation(forecast), self._plan.take(problem.block_starts, 0)
        if switching := self._switching:
            situation = switching.restrict(situation, self._applied, self._ages)
            solution = switching.solve(self._solvers, situation, guess)
        else:
            solution = self._solvers.solve(situation, guess)
        self._watch(solution)
        if solution.failure:
            proposal, self._plan = self._allowed(self._plan[0], situation), np.vstack([self._plan[1:], self._plan[-1]])
        else:
            proposal, self._plan = solution.moves[0], solution.moves.take(self._shifted, 0)
        applied = proposal if self._imposed is None else self._allowed(self._imposed, situation)

        if switching:
            self._ages = np.where((applied > 0.5) == (self._applied > 0.5), self._ages + 1, 1)
        self._applied, self._known = applied, forecast[0]
        fed = self._model_inputs(applied, forecast)
        self._last = _Step(situation, solution, fed, measured, filled, proposal, self._imposed is not None)
        estimator.predict(self._as_received(fed))
        return np.array([*applied.tolist(), solution.iterations])

    def _bridge_gaps(self, seen: Array, forecast: Array) -> Array:
        """All outputs, with NaN for those not measured. A forecast signal that is missing keeps its last value."""
        if math.isnan(sum(forecast[0].tolist())):
            np.copyto(forecast, self._known, where=np.isnan(forecast))
            np.copyto(forecast[0], forecast[1], where=np.isnan(forecast[0]))
            for column in np.flatnonzero(np.isnan(forecast[0])):
                raise cosim.RunError(f"'{self._problem.forecasts[column]}' is missing, and has had no value yet.")
        measured = np.full(len(self._model.outputs), np.nan)
        measured[self._seen] = seen
        return measured

    def _start(self, measured: Array, forecast: Array) -> Array:
        """Start the estimator, and make a first plan: the constant controls that best explain the measurements."""
        lowest, highest = (bounds[0] for bounds in self._problem.ranges(forecast, None))
        inputs = self._model_inputs(lowest, forecast)
        controls = self._estimator.start(inputs, self._control_at, lowest, highest, measured)
        if not np.isfinite(self._applied).all():
            self._applied = self._switching.rounded(controls) if self._switching else controls
        return np.tile(controls, (self._horizon, 1))

    def _situation(self, forecast: Array) -> Situation:
        state = self._estimator.state
        state = self._estimator.process.with_biases(state) if self._options.biased else state.copy()
        if self._options.unmeasured:
            state += self._resting_biases
        if self._input_offsets is not None:
            state[self._problem.parts_of_state[1]] += self._input_offsets
        return self._problem.situation(state, forecast, self._applied)

    def _allowed(self, controls: Array, situation: Situation) -> Array:
        controls = controls.clip(situation.lowest[0], situation.highest[0])
        return self._switching.rounded(controls) if self._switching else controls

    def _model_inputs(self, controls: Array, forecast: Array) -> Array:
        return np.concatenate([controls, forecast[0], self._usual]).take(self._input_order)

    def _as_received(self, inputs: Array) -> Array:
        return inputs if self._input_offsets is None else inputs + self._input_offsets

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self._problem.parameters

    @property
    def model(self) -> Model:
        return self._problem.model

    def decision(self) -> Decision:
        situation, solution, inputs, measured, filled, proposal, imposed = self._last
        cost, violation = self._problem.untuned(np.concatenate([filled, self._applied]), self._known)
        bounds = situation.lowest[0].copy(), situation.highest[0].copy()
        value = None if imposed or solution.failure else solution.cost
        return Decision(inputs, measured, proposal, *bounds, float(cost), float(violation), value)

    def value_gradient(self, names: Collection[str]) -> dict[str, Array]:
        known = self._sensitivity
        if known is None or known.model is not self.model or known.with_weights != (WEIGHTS in names):
            known = self._sensitivity = Sensitivity(self._problem, WEIGHTS in names)
        gradient = known(self._last.situation, self._last.solution)
        return {name: gradient[name] for name in names}

    def get_parameters(self) -> dict[str, Array]:
        return {name: value.copy() for name, value in self._problem.values.items()}

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        estimate = self._estimator.get_state()
        self._configure(self.model, values)
        self._estimator.set_state(estimate)
        words = [
            f"{name} = {value:.4g}" if value.ndim == 0 else f"|{name}| = {np.linalg.norm(value):.3g}"
            for name, value in self._problem.values.items()
            if value.any()
        ]
        self._event("parameters_set", ", ".join(words) or "All are zero.")

    def replace_model(self, model: Model, inputs: Array, outputs: Array) -> None:
        def signals(of: Model) -> object:
            return [list(units_of(side).items()) for side in (of.inputs, of.outputs)]

        if signals(model) != signals(self.model):
            raise cosim.InputError("a model can be replaced only by one with the same step and signals.")
        values = dict(self._problem.values)
        if not _differ_in_weights(model, self.model):
            del values[WEIGHTS]
        self._configure(model.at_step(self.model.step), values)
        self.estimate_again(inputs, outputs)
        self._event("model_set", f"The estimator found its state from the last {len(inputs)} steps.")

    def take_over(self, controls: Array | None) -> None:
        if (controls is None) != (self._imposed is None):
            self._event("input_released" if controls is None else "input_taken_over", ", ".join(self._controls))
        self._imposed = None if controls is None else np.array(controls, dtype=float)

    @property
    def controls(self) -> list[str]:
        return list(self._controls)

    @property
    def unmeasured(self) -> list[str]:
        return list(self._unmeasured)

    def summary(self) -> dict[str, str | float]:
        settings = {"horizon": self._horizon, "blocks": self._blocks, "penalty": self._penalty}
        return {"model": self._digest[:12], **settings, "offset_free": self._offset_free}

    def believe(self, lowest: Array, highest: Array) -> None:
        self._believed = lowest, highest

    def stand_ins(self) -> dict[str, tuple[float, str | None]]:
        measured, filled = self._last.measured, self._last.filled
        if filled is measured:
            return {}
        outputs = zip(self.model.outputs.items(), measured.tolist(), filled.tolist(), strict=True)
        return {
            name: (value, scale.unit)
            for (name, scale), reading, value in outputs
            if reading != value and name not in self._unmeasured
        }

    def offset_inputs(self, offsets: Array) -> None:
        if not self._options.biased:
            self._options = replace(self._options, biased=True)
            self._pose_again(self.model, self._problem.values)
        self._input_offsets = None if self._offset_free else offsets.copy()

    def estimate_again(self, inputs: Array, outputs: Array) -> None:
        self._estimator.reset()
        for applied, measured in zip(inputs, outputs, strict=True):
            self._estimator.correct(measured)
            self._estimator.predict(self._as_received(applied))

    def _pose_again(self, model: Model, values: Mapping[str, object]) -> None:
        self._pose(model, values)
        self._watch.problem = self._problem
        self._switching = Switching(self._problem, self._whole, self._max_iterations) if self._whole else None

    def _pose(self, model: Model, values: Mapping[str, object]) -> None:
        sizes = self._horizon, self._blocks, self._penalty
        self._problem = problem = Problem(model, self._objective, self._limits, self._controls, *sizes, self._options)
        problem.configure(model, values)
        self._make_estimator()
        growth = 1.0 if isinstance(model, GruModel) else self._estimator.process.growth
        self._solvers = Solvers(problem, self._solver, self._max_iterations, growth, self._event)
        self._sensitivity = None

    def _configure(self, model: Model, values: Mapping[str, object]) -> None:
        """The estimator starts afresh."""
        if model is not self.model and not _differ_in_weights(model, self.model):
            self._pose_again(model, values)
            return
        old, theta, weights = self.model, self._problem.theta, self._problem.weights
        self._problem.configure(model, values)
        if model is not old or not np.array_equal(weights, self._problem.weights):
            self._make_estimator()
        self._estimator.reset()
        if not np.array_equal(theta, self._problem.theta):
            self._solvers.retune()

    def _make_estimator(self) -> None:
        model = self.model
        self._digest = _digest(model)
        process = Process(
            model,
            self._noise,
            weights=self._problem.weights,
            horizon=self._horizon,
            offset_free=self._offset_free,
            controls=self._controls,
            unmeasured=self._unmeasured,
            scenario_noise=self._sensor_noise,
        )
        self._estimator: KalmanFilter | MovingHorizon = (
            MovingHorizon(process, self._window) if self._window else kalman_filter(process)
        )
        usual = means_and_spreads(self._model.inputs)[0] * [name in self._unmeasured for name in model.inputs]
        self._resting_biases = np.pad(usual, (model.states, len(model.outputs)))

    def get_state(self) -> dict[str, Any]:
        state = {
            "course": None if self._plan is None else [self._identity(), self._plan, *self._estimator.get_state()],
            "imposed": self._imposed,
            "parameters": self._problem.values,
            "model": None if self.model is self._model else self.model.to_json(),
            "past": [self._controls, self._applied, self._ages, self._known, self._watch.counts],
        }
        return copy.deepcopy(state)

    def set_state(self, state: Mapping[str, Any]) -> None:
        """A branch may have another horizon, which the plan is fitted to, or another model, which starts afresh."""
        model, values = model_from_json(state["model"]) if state["model"] else self._model, dict(state["parameters"])
        if np.size(values.get(WEIGHTS, ())) != (model.equations().size if isinstance(model, GruModel) else 0):
            values.pop(WEIGHTS, None)
        self._configure(model, values)
        self._plan, self._imposed = None, state["imposed"]
        if state["course"] and state["course"][0] == self._identity():
            _, plan, *estimate = state["course"]
            self._estimator.set_state(copy.deepcopy(estimate))
            self._plan, self._applied = plan[np.minimum(np.arange(self._horizon), len(plan) - 1)], plan[0]
        if (past := copy.deepcopy(state.get("past"))) and past[0] == self._controls:
            _, self._applied, self._ages, known, self._watch.counts = past
            self._known = known if known.shape == self._known.shape else self._known

    def _identity(self) -> list[str]:
        """What a plan and an estimate are of."""
        process, words = self._estimator.process, [*self._controls, self._digest]
        if process.size > self.model.states:
            words.append(f"disturbances on {process.disturbed_inputs} and {process.disturbed_outputs}")
        return [*words, "mhe"] if self._window else words

    def metadata(self) -> Mapping[str, str]:
        weights = self._problem.weights
        return {"weights_sha256": hashlib.sha256(weights.tobytes()).hexdigest() if weights.size else self._digest}

    def close(self) -> None:
        self._resources.close()


def _check_names(key: str, names: Iterable[str] | None, known: Collection[str], lack: str) -> None:
    for name in (name for name in names or () if name not in known):
        raise cosim.InputError(f"{key}: {lack} '{name}'. {cosim.suggest(name, known)}")


def _differ_in_weights(one: Model, other: Model) -> bool:
    both = isinstance(one, GruModel) and isinstance(other, GruModel)
    return both and list(one.cells.values()) == list(other.cells.values())  # type: ignore[attr-defined]


def _digest(model: Model) -> str:
    """Of a GRU's weights. Any other model is known by what it predicts."""
    if isinstance(model, GruModel):
        return hashlib.sha256(model.equations().pack(model).full().tobytes()).hexdigest()
    means, spreads = means_and_spreads(model.inputs)
    predicted = model.predict(means + spreads * np.cos(np.arange(8 * len(means))).reshape(8, -1))
    return hashlib.sha256(f"{model.states} {predicted.astype(np.float32).tolist()}".encode()).hexdigest()
