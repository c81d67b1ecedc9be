"""The optimal control problem, in single shooting, as both solvers see it.

Minimise the stage costs of steps 0 to N - 1, the terminal cost, and `penalty` times each slack. A slack covers one
limited output, or one constraint of the objective, over steps 1 to N. The controls are constant within blocks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.gru import Array, GruEquations, GruModel
from cosim_controllers.mpc.objective import Objective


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
        self.weights = self.equations.pack(model)
        self.controls, self.horizon, self.blocks, self.penalty = list(controls), horizon, blocks, penalty
        self.block_of_step = np.minimum(np.arange(horizon + 1) * blocks // horizon, blocks - 1)
        self.block_starts = np.searchsorted(self.block_of_step, np.arange(blocks))

        self.units = {name: scale.unit for name, scale in (model.inputs | model.outputs).items()}
        self.limits = [
            (name, limit.to(self.units[name]))
            for limit in limits.values()
            for name in limit.signals
            if name in model.outputs or name in controls
        ]
        wanted = [*objective.inputs.items()]
        wanted += [(bound, limit.unit) for _, limit in self.limits for bound in limit.bound_signals]
        for name, unit in wanted:
            self.units.setdefault(name, unit)
        self.forecasts = [name for name in self.units if name not in model.outputs and name not in controls]
        self._bounds = [(self.controls.index(name), limit) for name, limit in self.limits if name in controls]
        self._check_control_limits()
        self._state_terms(objective, model.step)

    def _check_control_limits(self) -> None:
        for index, name in enumerate(self.controls):
            own = [limit for control, limit in self._bounds if control == index]
            if all(limit.min is None for limit in own) or all(limit.max is None for limit in own):
                raise cosim.InputError(f"the control '{name}' needs a min and a max in the scenario's [limits].")
            for bound in (bound for limit in own for bound in limit.bound_signals if bound not in self.forecasts):
                raise cosim.InputError(f"'{name}' cannot be limited by '{bound}'. Use the objective's constraints.")

    def _state_terms(self, objective: Objective, step: float) -> None:
        """Make the functions of one step, over `point` (the outputs, then the controls) and its row of the forecast."""
        varying = [*self.equations.outputs, *self.controls]
        point, row = ca.SX.sym("point", len(varying)), ca.SX.sym("row", len(self.forecasts))
        symbols = dict(zip([*varying, *self.forecasts], [*ca.vertsplit(point), *ca.vertsplit(row)], strict=True))

        def read(name: str, unit: str | None) -> ca.SX:
            factor, offset = self._conversion(name, unit)
            return symbols[name] * factor + offset

        signals = _Signals({name: read(name, unit) for name, unit in objective.inputs.items()})
        rows = [(f"constraint {name}", ca.SX(excess)) for name, excess in objective.constraints(signals).items()]
        for name, limit in self.limits:
            for bound, sign in ((limit.min, -1), (limit.max, 1)):
                if bound is not None and name not in self.controls:
                    rows.append(
                        (name, sign * (symbols[name] - (read(bound, limit.unit) if isinstance(bound, str) else bound)))
                    )
        slacks = list(dict.fromkeys(name for name, _ in rows))
        self.slacks = len(slacks)
        self.slack_of_row = np.array([slacks.index(name) for name, _ in rows], dtype=int)

        terms = {"stage": ca.SX(objective.stage(signals, step)), "terminal": ca.SX(objective.terminal(signals))}
        for name, term in [*terms.items(), *rows]:
            if not term.is_scalar():
                raise cosim.InputError(f"the objective's {name} must be one number, not of shape {term.shape}.")
        self.stage, self.terminal = (ca.Function(name, [point, row], [term]) for name, term in terms.items())
        self.excess = ca.Function("excess", [point, row], [ca.vertcat(ca.SX(0, 1), *(excess for _, excess in rows))])

    def _conversion(self, name: str, unit: str | None) -> tuple[float, float]:
        try:
            return cosim.conversion(self.units[name], unit)
        except cosim.InputError as error:
            raise cosim.InputError(f"'{name}': {error} Correct its unit in the objective or the limit.") from error

    def model_inputs(self, control: ca.MX, row: ca.MX) -> ca.MX:
        """The model's inputs from the controls and a row of the forecast; either may have several columns."""
        names = [*self.controls, *self.forecasts]
        return ca.vertcat(control, row)[[names.index(name) for name in self.equations.inputs], :]

    def situation(self, state: Array, forecast: Array) -> Situation:
        shape = (self.horizon, len(self.controls))
        lowest, highest = np.full(shape, -np.inf), np.full(shape, np.inf)
        for control, limit in self._bounds:
            for bound, tighten, bounds in ((limit.min, np.maximum, lowest), (limit.max, np.minimum, highest)):
                if isinstance(bound, str):
                    factor, offset = self._conversion(bound, limit.unit)
                    tighten(
                        bounds[:, control],
                        forecast[:-1, self.forecasts.index(bound)] * factor + offset,
                        out=bounds[:, control],
                    )
                elif bound is not None:
                    tighten(bounds[:, control], bound, out=bounds[:, control])
        low, high = np.maximum.reduceat(lowest, self.block_starts), np.minimum.reduceat(highest, self.block_starts)
        # Where no one value suits a whole block, the limits of its first step count: those are the ones applied.
        clash = low > high
        low, high = np.where(clash, lowest[self.block_starts], low), np.where(clash, highest[self.block_starts], high)
        return Situation(state, forecast, low, high)

    def worst_excess(self, excess: Array) -> Array:
        """The least slacks that cover `excess` (step, row)."""
        slacks = np.zeros(self.slacks)
        np.maximum.at(slacks, self.slack_of_row, excess.max(axis=0))
        return slacks


class _Signals(dict[str, ca.SX]):
    def __missing__(self, name: str) -> ca.SX:
        raise cosim.InputError(f"the objective reads '{name}', which is not in its inputs. {cosim.suggest(name, self)}")
