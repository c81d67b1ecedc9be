"""The optimal control problem, in single shooting, as both solvers see it.

Minimise the stage costs of steps 0 to N - 1, the terminal cost, and `penalty` times each slack. A slack covers one
limited output, or one constraint of the objective, over the first third of steps 1 to N, and another over the rest:
with one for all, a violation planned for the far end would make one now free. The controls are constant within blocks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.models.gru import GruEquations, GruModel
from cosim_controllers.mpc import tuning
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import Buffered


class Situation(NamedTuple):
    """What changes from one solve to the next. Moves are arrays (block, control), in the units of the model."""

    state: Array
    forecast: Array
    """A row for each step from 0 to N, and a column for each of `Problem.forecasts`."""
    lowest: Array
    highest: Array


@dataclass(frozen=True)
class Solution:
    moves: Array
    cost: float
    iterations: int
    failure: str = ""
    """Why the moves must not be used; empty if they may."""
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    """Of the soft constraints, step by step."""


class Problem:
    def __init__(
        self,
        model: GruModel,
        objective: Objective,
        limits: Mapping[str, cosim.Limit],
        controls: Sequence[str],
        horizon: int,
        blocks: int,
        penalty: float,
    ) -> None:
        self.equations = GruEquations(model)
        self.controls, self.horizon, self.blocks, self.penalty = list(controls), horizon, blocks, penalty
        self.block_of_step = np.minimum(np.arange(horizon + 1) * blocks // horizon, blocks - 1)
        self.block_starts = np.searchsorted(self.block_of_step, np.arange(blocks))

        self.units = {name: scale.unit for name, scale in (model.inputs | model.outputs).items()}
        self._varying = [*model.outputs, *controls]
        self._limits = [
            (group, name, limit.to(self.units[name]))
            for group, limit in limits.items()
            for name in limit.signals
            if name in self._varying
        ]
        wanted = [*objective.inputs.items()]
        wanted += [(bound, limit.unit) for _, _, limit in self._limits for bound in limit.bound_signals]
        for name, unit in wanted:
            self.units.setdefault(name, unit)
        self.forecasts = [name for name in self.units if name not in self._varying]
        self._bounds = [(self.controls.index(name), limit) for _, name, limit in self._limits if name in controls]
        self._check_control_limits()
        varies = any(limit.bound_signals for _, limit in self._bounds)
        self._fixed_range = None if varies else self._range_of_moves(np.empty(0))
        self._state_terms(objective, model)
        self.configure(model, {})

    def configure(self, model: GruModel, values: Mapping[str, object]) -> None:
        """Take a model of the same shape, and values of the tuning parameters. Nothing is compiled again."""
        self.values = tuning.checked(self.parameters, values)
        self.model = model
        self.weights = self.equations.pack(model, ca.DM(self.values[tuning.WEIGHTS])).full().ravel()
        scales = [(model.inputs | model.outputs)[name] for name in self._varying]
        tuned = [value.ravel(order="F") for name, value in self.values.items() if name != tuning.WEIGHTS]
        self.theta = np.concatenate([*tuned, [s.mean for s in scales], [1 / s.spread for s in scales]])
        """The tuning parameters but the weights, then the scaling of v."""
        self.stage_is_tuned = any(self.values[name].any() for name in tuning.OF_STAGE)

    def _check_control_limits(self) -> None:
        for index, name in enumerate(self.controls):
            own = [limit for control, limit in self._bounds if control == index]
            if all(limit.min is None for limit in own) or all(limit.max is None for limit in own):
                raise cosim.InputError(f"the control '{name}' needs a min and a max in the scenario's [limits].")
            for bound in (bound for limit in own for bound in limit.bound_signals if bound not in self.forecasts):
                raise cosim.InputError(f"'{name}' cannot be limited by '{bound}'. Use the objective's constraints.")

    def _state_terms(self, objective: Objective, model: GruModel) -> None:
        """Make the functions of one step: of `point` (the outputs, then the controls), its forecast, and `theta`."""
        point, row = ca.SX.sym("point", len(self._varying)), ca.SX.sym("row", len(self.forecasts))
        symbols = dict(zip([*self._varying, *self.forecasts], [*ca.vertsplit(point), *ca.vertsplit(row)], strict=True))

        def read(name: str, unit: str | None) -> ca.SX:
            factor, offset = self._conversion(name, unit)
            return symbols[name] * factor + offset

        signals = _Signals({name: read(name, unit) for name, unit in objective.inputs.items()})
        stage = _scalar("stage", objective.stage(signals, model.step))
        terminal = _scalar("terminal", objective.terminal(signals))
        rows = [("", f"constraint {name}", _scalar(name, c)) for name, c in objective.constraints(signals).items()]
        for group, name, limit in self._limits:
            for bound, sign in ((limit.min, -1), (limit.max, 1)):
                if bound is not None and name not in self.controls:
                    level = read(bound, limit.unit) if isinstance(bound, str) else bound
                    rows.append((group, name, sign * (symbols[name] - level)))
        slacks = list(dict.fromkeys(name for _, name, _ in rows))
        owners = np.array([slacks.index(name) for _, name, _ in rows], dtype=int)
        is_late = np.arange(self.horizon) >= (self.horizon // 3 or self.horizon)
        self.slacks = len(slacks) * (1 + int(is_late.any()))
        self.slack_of_constraint = (owners + len(slacks) * is_late[:, None]).ravel()
        excess = ca.vertcat(ca.SX(0, 1), *(value for _, _, value in rows))
        self.untuned = Buffered([point, row], ca.vertcat(stage, ca.sum1(ca.fmax(excess, 0))))
        """The objective's stage cost, and the summed distance beyond the limits."""

        means, gains = ca.SX.sym("mean", point.numel()), ca.SX.sym("gain", point.numel())
        extras = [_scalar(name, value) for name, value in objective.tuning_signals(signals).items()]
        v = ca.vertcat((point - means) * gains, *extras)
        spreads = {group: model.outputs[name].spread for group, name, _ in rows if group}
        self.parameters = tuning.parameters_of(v.numel(), self.penalty / self.horizon, spreads, self.equations.size)
        theta = tuning.symbols_of(self.parameters)
        ends = objective.terminal_signals or model.outputs
        for name in (name for name in ends if name not in model.outputs):
            raise cosim.InputError(f"terminal_signals: '{name}' is no output. {cosim.suggest(name, model.outputs)}")
        terms = {
            "stage": stage,
            "tuned_stage": tuning.stage_cost(theta, v),
            "terminal": terminal + tuning.terminal_cost(theta, [v[self._varying.index(name)] for name in ends]),
            "excess": excess + ca.vertcat(ca.SX(0, 1), *(theta.get(f"back_off_{group}", 0) for group, _, _ in rows)),
        }
        arguments = [point, row, ca.veccat(*theta.values(), means, gains)]
        self.stage, self.tuned_stage, self.terminal, self.excess = (
            ca.Function(name, arguments, [ca.densify(term)]) for name, term in terms.items()
        )

    def _conversion(self, name: str, unit: str | None) -> tuple[float, float]:
        try:
            return cosim.conversion(self.units[name], unit)
        except cosim.InputError as error:
            raise cosim.InputError(f"'{name}': {error} Correct its unit in the objective or the limit.") from error

    def model_inputs(self, control: ca.MX, row: ca.MX) -> ca.MX:
        """The model's inputs from the controls and a row of the forecast; either may have several columns."""
        names = [*self.controls, *self.forecasts]
        return ca.vertcat(control, row)[[names.index(name) for name in self.equations.inputs], :]

    def symbols(self) -> tuple[ca.MX, ca.MX, ca.MX, ca.MX]:
        """For the state, the moves, the forecast and `theta`."""
        return (
            ca.MX.sym("x", self.equations.states),
            ca.MX.sym("moves", len(self.controls), self.blocks),
            ca.MX.sym("forecast", len(self.forecasts), self.horizon + 1),
            ca.MX.sym("theta", len(self.theta)),
        )

    def shoot(self, x: ca.MX, moves: ca.MX, forecast: ca.MX, theta: ca.MX, weights: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The cost without slacks, and the excess at steps 1 to N, for CasADi to differentiate."""
        equations, steps = self.equations, self.horizon
        v, own = (
            ca.MX.sym("v", len(equations.inputs)),
            [] if weights.is_constant() else [ca.MX.sym("w", equations.size)],
        )
        w = own[0] if own else weights
        step = ca.Function("step", [x, v, *own], [equations.advance(x, v, w), equations.output(x, w)])
        controls = moves[:, self.block_of_step.tolist()]
        _, outputs = step.mapaccum(steps + 1)(x, self.model_inputs(controls, forecast), *[weights] * len(own))
        points = ca.vertcat(outputs, controls)
        cost = self.terminal(points[:, -1], forecast[:, -1], theta)
        for stage in (self.stage, self.tuned_stage):
            cost += ca.sum2(stage.map(steps)(points[:, :-1], forecast[:, :-1], theta))
        return cost, self.excess.map(steps)(points[:, 1:], forecast[:, 1:], theta)

    def situation(self, state: Array, forecast: Array) -> Situation:
        return Situation(state, forecast, *(self._fixed_range or self._range_of_moves(forecast)))

    def _range_of_moves(self, forecast: Array) -> tuple[Array, Array]:
        shape = (self.horizon, len(self.controls))
        lowest, highest = np.full(shape, -np.inf), np.full(shape, np.inf)
        for control, limit in self._bounds:
            for bound, tighten, bounds in ((limit.min, np.maximum, lowest), (limit.max, np.minimum, highest)):
                if isinstance(bound, str):
                    factor, offset = self._conversion(bound, limit.unit)
                    levels = forecast[:-1, self.forecasts.index(bound)] * factor + offset
                    tighten(bounds[:, control], levels, out=bounds[:, control])
                elif bound is not None:
                    tighten(bounds[:, control], bound, out=bounds[:, control])
        low, high = np.maximum.reduceat(lowest, self.block_starts), np.minimum.reduceat(highest, self.block_starts)
        # Where no one value suits a whole block, the limits of its first step count: those are the ones applied.
        clash = low > high
        return np.where(clash, lowest[self.block_starts], low), np.where(clash, highest[self.block_starts], high)


def _scalar(name: str, value: object) -> ca.SX:
    term = ca.SX(value)
    if not term.is_scalar():
        raise cosim.InputError(f"the objective's {name} must be one number, not of shape {term.shape}.")
    return term


class _Signals(dict[str, ca.SX]):
    def __missing__(self, name: str) -> ca.SX:
        raise cosim.InputError(f"the objective reads '{name}', which is not in its inputs. {cosim.suggest(name, self)}")
