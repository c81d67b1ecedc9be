"""The MPC component."""

import copy
import functools
import hashlib
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pydantic
import threadpoolctl

import cosim
from cosim_controllers.estimation.kalman import KalmanFilter, Noise
from cosim_controllers.models.gru import GruModel
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.mpc.sensitivity import Sensitivity
from cosim_controllers.mpc.sqp import Sqp
from cosim_controllers.mpc.tunable import Decision
from cosim_controllers.mpc.tuning import WEIGHTS, Parameter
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
    proposal: Array
    applied: Array
    imposed: bool


class Mpc(cosim.Controller):
    """Minimises an objective over a learned model, within the scenario's limits.

    It writes `controls`, which are inputs of the model. It reads the model's outputs, and forecasts of the rest.
    A supervisor acts on it through the `Tunable` interface.
    """

    def __init__(
        self,
        model: Path,
        objective: Objective,
        controls: list[str],
        horizon: pydantic.PositiveInt = 72,
        blocks: pydantic.PositiveInt = 3,
        penalty: pydantic.PositiveFloat = 100.0,
        solver: Literal["sqp", "ipopt"] = "sqp",
        max_iterations: pydantic.PositiveInt = 100,
        noise: Noise | None = None,
        parameters: dict[str, float | list[float] | list[list[float]]] | None = None,
    ) -> None:
        self._model = GruModel.load(model)
        if not 1 <= blocks <= horizon:
            raise cosim.InputError(f"blocks is {blocks}, but must lie between 1 and the horizon, {horizon}.")
        if not controls or len(set(controls)) < len(controls):
            raise cosim.InputError("controls must name one or more inputs of the model, each once.")
        for name in (name for name in controls if name not in self._model.inputs):
            raise cosim.InputError(
                f"controls: the model has no input '{name}'. {cosim.suggest(name, self._model.inputs)}"
            )
        self._objective, self._controls, self._noise = objective, controls, noise or Noise()
        self._horizon, self._blocks, self._penalty = horizon, blocks, penalty
        self._solver, self._max_iterations = solver, max_iterations
        self._first_values = parameters or {}
        self._resources = ExitStack()

    def setup(self, context: cosim.Context) -> None:
        model = self._model
        if not np.isclose(model.step, context.step, rtol=1e-9, atol=0):
            raise cosim.InputError(
                f"the model was trained for a step of {model.step:g} s, and the scenario's is {context.step:g} s. "
                "Change the step, or train a model for it with `cosim identify`."
            )
        self._event = context.event
        # On matrices this small, BLAS threads only wait for each other.
        self._resources.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        self._problem = problem = Problem(
            model, self._objective, context.limits, self._controls, self._horizon, self._blocks, self._penalty
        )
        self.inputs = {name: problem.units[name] for name in [*model.outputs, *problem.forecasts]}
        self.outputs = {
            **{name: cosim.Port(problem.units[name], "Set by the MPC", role="input") for name in self._controls},
            f"{context.name}.iterations": cosim.Port("1", "Iterations of the solver", dtype=int),
        }
        self._input_order = np.array([[*self._controls, *problem.forecasts].index(name) for name in model.inputs])
        self._filter = KalmanFilter(model, self._noise)
        self._configure(model, self._first_values)
        self._solvers: dict[str, Sqp | Ipopt] = (
            {"SQP": Sqp(problem, self._max_iterations)} if self._solver == "sqp" else {}
        )
        self._solvers["IPOPT"] = Ipopt(problem)
        self._plan: Array | None = None
        """The controls for each step ahead, from the last good solve."""
        self._imposed: Array | None = None
        self._sensitivity: Sensitivity | None = None

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        problem = self._problem
        measured = inputs.array[: len(self._model.outputs)]
        forecast = inputs.forecast(problem.forecasts, problem.horizon + 1)
        if self._plan is None:
            self._plan = self._start(measured, forecast)
        self._filter.correct(measured)

        situation = problem.situation(self._filter.state.copy(), forecast)
        solution = self._solve(situation, self._plan[problem.block_starts])
        plan = self._plan if solution.failure else solution.moves[problem.block_of_step[:-1]]
        bounds, imposed = (situation.lowest[0], situation.highest[0]), self._imposed
        proposal = plan[0].clip(*bounds) if solution.failure else plan[0]
        applied = proposal if imposed is None else imposed.clip(*bounds)
        fed = self._model_inputs(applied, forecast)
        self._last = _Step(situation, solution, fed, measured.copy(), proposal, applied, imposed is not None)

        self._plan = np.concatenate([plan[1:], plan[-1:]])
        self._filter.predict(fed)
        return np.array([*applied.tolist(), solution.iterations])

    def _start(self, measured: Array, forecast: Array) -> Array:
        """Settle the filter, and make a first plan: the constant controls that best explain the measurements."""
        situation = self._problem.situation(self._filter.state, forecast)
        spread = np.array([scale.spread for scale in self._model.outputs.values()])

        def misfit(controls: Array) -> float:
            at_rest = self._filter.resting_outputs(self._model_inputs(controls, forecast))
            return float(np.linalg.norm((at_rest - measured) / spread))

        controls = min(np.linspace(situation.lowest[0], situation.highest[0], 21), key=misfit)
        self._filter.settle(self._model_inputs(controls, forecast), measured)
        return np.tile(controls, (self._problem.horizon, 1))

    def _model_inputs(self, controls: Array, forecast: Array) -> Array:
        return np.asarray(np.concatenate([controls, forecast[0]])[self._input_order])

    def _solve(self, situation: Situation, guess: Array) -> Solution:
        """The first solver that succeeds, or else the last one's failure."""
        fallbacks = [*list(self._solvers)[1:], "the last good plan"]
        for (name, solver), fallback in zip(self._solvers.items(), fallbacks, strict=True):
            solution = solver.solve(situation, guess)
            if not solution.failure:
                break
            self._event("solver_failed", f"{name} failed: {solution.failure}. Falling back to {fallback}.")
        return solution

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self._problem.parameters

    @property
    def model(self) -> GruModel:
        return self._problem.model

    def decision(self) -> Decision:
        situation, solution, inputs, measured, proposal, applied, imposed = self._last
        cost, violation = self._problem.untuned(np.concatenate([measured, applied]), situation.forecast[0])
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
        self._configure(self.model, values)
        words = [
            f"{name} = {value:.4g}" if value.ndim == 0 else f"|{name}| = {np.linalg.norm(value):.3g}"
            for name, value in self._problem.values.items()
            if value.any()
        ]
        self._event("parameters_set", ", ".join(words) or "All are zero.")

    def replace_model(self, model: GruModel, inputs: Array, outputs: Array) -> None:
        def shape(of: GruModel) -> object:
            units = [(name, scale.unit) for name, scale in (of.inputs | of.outputs).items()]
            return of.step, units, list(of.cells.values())

        if shape(model) != shape(self.model):
            raise cosim.InputError("a model can be replaced only by one with the same step, signals and cells.")
        self._configure(model, self._problem.values)
        self._filter.reset()
        for applied, measured in zip(inputs, outputs, strict=True):
            self._filter.correct(measured)
            self._filter.predict(applied)
        self._event("model_set", f"The estimator found its state from the last {len(inputs)} steps.")

    def take_over(self, controls: Array | None) -> None:
        if (controls is None) != (self._imposed is None):
            self._event("input_released" if controls is None else "input_taken_over", ", ".join(self._controls))
        self._imposed = None if controls is None else np.array(controls, dtype=float)

    def _configure(self, model: GruModel, values: Mapping[str, object]) -> None:
        self._problem.configure(model, values)
        self._filter.configure(model, self._problem.weights)

    def get_state(self) -> dict[str, Any]:
        course = [self._identity(), self._plan, self._filter.state, self._filter.covariance]
        state = {
            "course": None if self._plan is None else course,
            "imposed": self._imposed,
            "parameters": self._problem.values,
            "model": None if self.model is self._model else self.model.to_json(),
        }
        return copy.deepcopy(state)

    def set_state(self, state: Mapping[str, Any]) -> None:
        """A branch may have another horizon, which the plan is fitted to, or another model, which starts afresh."""
        self._configure(GruModel.from_json(state["model"]) if state["model"] else self._model, state["parameters"])
        self._plan, self._imposed = None, state["imposed"]
        self._filter.reset()
        if state["course"] and state["course"][0] == self._identity():
            _, plan, self._filter.state[:], self._filter.covariance[:] = state["course"]
            self._plan = plan[np.minimum(np.arange(self._horizon), len(plan) - 1)]

    def _identity(self) -> list[str]:
        """What a plan and an estimate are of."""
        return [*self._controls, hashlib.sha256(self._problem.equations.pack(self.model).full().tobytes()).hexdigest()]

    def metadata(self) -> Mapping[str, str]:
        return {"weights_sha256": hashlib.sha256(self._problem.weights.tobytes()).hexdigest()}

    def close(self) -> None:
        self._resources.close()
