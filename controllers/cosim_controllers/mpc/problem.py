"""The optimal control problem, as all solvers see it.

Minimise the stage costs of steps 0 to N - 1, the terminal cost, and `penalty` times each slack. A slack covers one
limited output, or one constraint of the objective, over the first third of steps 1 to N, and another over the rest:
with one for all, a violation planned for the far end would make one now free. The controls are constant within blocks.

Each term is a function of a step's point, of the forecast for the step before and the step itself, and of `theta`. The
point has the outputs, the controls, and then those of them that are `carried` over from the step before.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.models.base import Model, units_of
from cosim_controllers.mpc import tuning
from cosim_controllers.mpc.formulas import Formulas, Row, column, scalar
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.mpc.ranges import Ranges, block_starts
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import Buffered


class Situation(NamedTuple):
    """What changes from one solve to the next. Moves are arrays (block, control), in the units of the model."""

    state: Array
    """See `Problem.parts_of_state`."""
    forecast: Array
    """A row for each step from 0 to N, and a column for each of `Problem.forecasts`, then for any of its own."""
    lowest: Array
    highest: Array


@dataclass
class Solution:
    moves: Array
    cost: float
    iterations: int
    failure: str = ""
    """Why the moves must not be used; empty if they may."""
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    """Of the soft constraints, step by step."""


class Term(NamedTuple):
    value: ca.Function
    first: int
    last: int
    is_cost: bool = True


@dataclass(frozen=True)
class Options:
    block_growth: float = 1.0
    move_weights: Mapping[str, float] = field(default_factory=dict)
    biased: bool = False
    """The state says what to add to each input and output of the model."""
    unmeasured: Collection[str] = ()
    """Of the model's inputs, these are their bias alone."""
    step_outputs: Collection[str] = ()
    """Beside those that the model names."""


class Problem:
    def __init__(
        self,
        model: Model,
        objective: Objective,
        limits: Mapping[str, cosim.Limit],
        controls: Sequence[str],
        horizon: int,
        blocks: int,
        penalty: float,
        options: Options | None = None,
    ) -> None:
        self.model, self.equations, self.options = model, model.equations(), options or Options()
        self.controls, self.horizon, self.blocks, self.penalty = list(controls), horizon, blocks, penalty
        self.block_starts = block_starts(horizon, blocks, self.options.block_growth)
        self.block_of_step = np.searchsorted(self.block_starts, np.arange(horizon + 1), side="right") - 1

        self._varying, self.units = [*model.outputs, *controls], units_of({**model.inputs, **model.outputs})
        self.limits = own_limits = [
            (group, name, limit.to(self.units[name]))
            for group, limit in limits.items()
            for name in limit.signals
            if name in self._varying
        ]
        wanted = [*objective.inputs.items()]
        wanted += [(bound, limit.unit) for _, _, limit in own_limits for bound in limit.bound_signals]
        for name, unit in wanted:
            self.units.setdefault(name, unit)
        self.forecasts = [name for name in self.units if name not in (*self._varying, *self.options.unmeasured)]
        forecast_units = {name: self.units[name] for name in self.forecasts}
        self.ranges = Ranges(own_limits, self.controls, forecast_units, self.block_starts, model.step)

        of_step = [*model.step_outputs, *self.options.step_outputs]
        signals = list(model.outputs), self.controls, self.forecasts, of_step
        formulas = Formulas(objective, own_limits, self.units, *signals, model.step, penalty)
        self._assign_slacks(formulas.rows)
        self._state_terms(formulas, objective, formulas.move_cost(self.options.move_weights, limits))
        sizes = [model.states, *(self.options.biased * len(side) for side in (model.inputs, model.outputs))]
        ends = np.cumsum([0, *sizes, len(self.carried)]).tolist()
        self.parts_of_state = [slice(*pair) for pair in itertools.pairwise(ends)]
        """The model's own, the biases of its inputs and of its outputs, and the values carried into step 0."""
        self.configure(model, {})

    def configure(self, model: Model, values: Mapping[str, object]) -> None:
        """Take a model that differs only in its weights and scales, and tuning. Nothing is compiled again."""
        self.values = tuning.checked(self.parameters, values)
        self.model = model
        self.weights = self.equations.pack(model, ca.DM(self.values[tuning.WEIGHTS])).full().ravel()
        scales = [{**model.inputs, **model.outputs}[name] for name in self._varying]
        tuned = [value.ravel(order="F") for name, value in self.values.items() if name != tuning.WEIGHTS]
        self.theta = np.concatenate([*tuned, [s.mean for s in scales], [1 / s.spread for s in scales]])
        """The tuning parameters but the weights, then the scaling of v."""
        self.stage_is_tuned = any(self.values[name].any() for name in tuning.OF_STAGE)

    def _assign_slacks(self, rows: Sequence[Row]) -> None:
        self.first_late_step = self.horizon // 3 or self.horizon
        keys = [
            (row.slack, step if row.span == "step" else step >= self.first_late_step)
            for step in range(self.horizon)
            for row in rows
        ]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self.slacks, self.slack_of_constraint = len(numbers), np.array([numbers[key] for key in keys], dtype=int)
        self.labels = [row.label for row in rows]

    def _state_terms(self, formulas: Formulas, objective: Objective, move_cost: ca.SX) -> None:
        model, rows, steps, signals = self.model, formulas.rows, self.horizon, formulas.signals
        now, row = (column([formulas.now[name] for name in names]) for names in (self._varying, self.forecasts))
        self.untuned = Buffered([now, row], ca.vertcat(formulas.plain_stage, formulas.violation))
        """The objective's stage cost, and the summed distance beyond the limits."""

        means, gains = ca.SX.sym("mean", now.numel()), ca.SX.sym("gain", now.numel())
        extras = [scalar(name, value) for name, value in objective.tuning_signals(signals).items()]
        v = ca.vertcat((now - means) * gains, *extras)
        spreads = {row.limit: model.outputs[row.slack].spread for row in rows if row.limit}
        self.parameters = tuning.parameters_of(v.numel(), self.penalty / steps, spreads, self.equations.size)
        theta = tuning.symbols_of(self.parameters)
        ends = objective.terminal_signals or model.outputs
        for name in (name for name in ends if name not in model.outputs):
            raise cosim.InputError(f"terminal_signals: '{name}' is no output. {cosim.suggest(name, model.outputs)}")
        terminal = formulas.terminal + tuning.terminal_cost(theta, [v[self._varying.index(name)] for name in ends])
        terms = {
            "stage": (formulas.stage + move_cost, 0, steps - 1),
            **({} if formulas.late_stage is None else {"late_stage": (formulas.late_stage, 1, steps)}),
            "terminal": (terminal, steps, steps),
            "excess": (column([row.value + theta.get(f"back_off_{row.limit}", 0) for row in rows]), 1, steps),
            "tuned_stage": (tuning.stage_cost(theta, v), 0, steps - 1),  # last, so that it can be left out
        }

        everything = column([value for value, *_ in terms.values()])
        self.carried = [i for i, name in enumerate(self._varying) if ca.depends_on(everything, formulas.before[name])]
        held = np.diff(self.block_starts, prepend=-1)[self.block_of_step]
        own = [(formulas.steps_held, held), (formulas.is_last, np.arange(steps + 1) == steps)]
        own = [(symbol, values) for symbol, values in own if ca.depends_on(everything, symbol)]
        self._own_columns, self.columns = [values for _, values in own], len(self.forecasts) + len(own)
        before = [*(formulas.before[name] for name in self.forecasts), ca.SX.sym("unused", len(own))]
        arguments = [
            ca.vertcat(now, *(formulas.before[self._varying[index]] for index in self.carried)),
            column([*before, row, *(symbol for symbol, _ in own)]),
            ca.veccat(*theta.values(), means, gains),
        ]
        self.terms = [
            Term(ca.Function(name, arguments, [ca.densify(value)]), first, last, name != "excess")
            for name, (value, first, last) in terms.items()
        ]

    def is_quadratic(self) -> bool:
        """Whether the costs are quadratic, and the constraints linear, in the points and the forecast together."""
        point, rows, _ = self.terms[0].value.sx_in()
        return all(
            (ca.is_quadratic if term.is_cost else ca.is_linear)(
                term.value(point, rows, self.theta), ca.vertcat(point, rows)
            )
            for term in self.terms
        )

    def model_inputs(self, control: Any, row: Any, state: Any = None) -> Any:
        """The model's inputs from the controls and a row of the forecast; those two may have several columns."""
        names, sources = [*self.controls, *self.forecasts], ca.vertcat(control, row, ca.DM(1, control.size2()))
        inputs = sources[[names.index(name) if name in names else -1 for name in self.equations.inputs], :]
        return inputs + ca.repmat(state[self.parts_of_state[1]], 1, control.size2()) if self.options.biased else inputs

    def symbols(self, kind: Any = ca.MX) -> tuple[Any, Any, Any, Any]:
        """For the state, the moves, the forecast and `theta`."""
        return (
            kind.sym("state", self.parts_of_state[-1].stop),
            kind.sym("moves", len(self.controls), self.blocks),
            kind.sym("forecast", self.columns, self.horizon + 1),
            kind.sym("theta", len(self.theta)),
        )

    def shoot(self, state: ca.MX, moves: ca.MX, forecast: ca.MX, theta: ca.MX, weights: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The cost without slacks, and the excess at steps 1 to N, in single shooting, for CasADi to differentiate."""
        equations, controls = self.equations, moves[:, self.block_of_step.tolist()]
        x, v = ca.MX.sym("x", equations.states), ca.MX.sym("v", len(equations.inputs))
        own = [] if weights.is_constant() else [ca.MX.sym("w", equations.size)]
        w = own[0] if own else weights
        step = ca.Function("step", [x, v, *own], [equations.advance(x, v, w), equations.output(x, w)])
        inputs = self.model_inputs(controls, forecast, state)
        _, outputs = step.mapaccum(self.horizon + 1)(state[self.parts_of_state[0]], inputs, *[weights] * len(own))
        if self.options.biased:
            outputs += ca.repmat(state[self.parts_of_state[2]], 1, self.horizon + 1)
        points = ca.vertcat(outputs, controls)
        if self.carried:
            points = ca.vertcat(points, ca.horzcat(state[self.parts_of_state[3]], points[self.carried, :-1]))
        rows = ca.vertcat(forecast[:, [0, *range(self.horizon)]], forecast)
        cost = 0
        for function, first, last, is_cost in self.terms:
            values = function.map(last + 1 - first)(points[:, first : last + 1], rows[:, first : last + 1], theta)
            if is_cost:
                cost += ca.sum2(values)
            else:
                excess = values
        return cost, excess

    def situation(self, state: Array, forecast: Array, last: Array | None = None) -> Situation:
        """`state` comes without the carried values, and `last` has the controls of the step before."""
        bounds = self.ranges(forecast, last)
        if self.carried:
            # No term reads a carried output at step 0.
            outputs, values = len(self.model.outputs), [0.0] * len(self.controls) if last is None else last.tolist()
            state = np.concatenate([state, [values[i - outputs] if i >= outputs else 0 for i in self.carried]])
        return Situation(
            state, np.column_stack([forecast, *self._own_columns]) if self._own_columns else forecast, *bounds
        )
