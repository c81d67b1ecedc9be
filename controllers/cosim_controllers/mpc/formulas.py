"""The costs and the soft constraints of one step, as CasADi expressions of this step and of the one before."""

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

import casadi as ca

import cosim
from cosim_controllers.mpc.kinks import pieces, without_kinks
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.mpc.ranges import NamedLimit, conversion


class Row(NamedTuple):
    """An expression to keep at or below its slack, at steps 1 to N."""

    value: ca.SX
    slack: str
    """Rows of one name share their slacks."""
    label: str = ""
    """What to call it if it cannot be met."""
    limit: str = ""
    """The limit on an output that it comes from, which a supervisor may tighten."""
    span: Literal["third", "step"] = "third"
    """For how long one slack serves."""


class Formulas:
    def __init__(
        self,
        objective: Objective,
        limits: Sequence[NamedLimit],
        units: Mapping[str, str | None],
        outputs: Sequence[str],
        controls: Sequence[str],
        forecasts: Sequence[str],
        step_outputs: Collection[str],
        step: float,
        penalty: float,
    ) -> None:
        names = [*outputs, *controls, *forecasts]
        self.now, self.before = ({name: ca.SX.sym("signal") for name in names} for _ in range(2))
        self.steps_held, self.is_last = ca.SX.sym("steps_held"), ca.SX.sym("is_last")
        """For how long the move before this one was held, and whether this is step N."""
        self._units, self._limits, self._controls, self._step = units, limits, controls, step
        self._varying = column([self.now[name] for name in (*outputs, *controls)])
        self._of_step = [name for name in outputs if name in step_outputs]

        self.signals = signals = _Signals({name: self._read(name, unit) for name, unit in objective.inputs.items()})
        self.plain_stage = scalar("stage", objective.stage(signals, step))
        stage, of_stage = without_kinks(self.plain_stage, self._varying)
        self.terminal, of_terminal = without_kinks(scalar("terminal", objective.terminal(signals)), self._varying)
        waits = self._depends(stage, self._of_step)
        self.stage: ca.SX = ca.SX(0) if waits else stage
        self.late_stage: ca.SX | None = self._of_last_step(stage) if waits else None
        """The cost of the step that starts here, and that of the step that ends here."""

        constraints = {name: scalar(name, value) for name, value in objective.constraints(signals).items()}
        bounds = self._bounds()
        self.violation = ca.sum1(ca.fmax(column([*constraints.values(), *(row.value for row in bounds)]), 0))
        self.rows = [
            Row(self._as_applied(piece), f"constraint {name}", f"the objective's constraint '{name}'")
            for name, value in constraints.items()
            for piece in pieces(value)
        ]
        self.rows += bounds + self._rates()
        for number, group in enumerate(of_stage):
            self.rows += [Row(self._of_last_step(piece) / penalty, f"kink {number}", span="step") for piece in group]
        for number, group in enumerate(of_terminal):
            self.rows += [Row(self.is_last * (piece / penalty + 1) - 1, f"last kink {number}") for piece in group]

    def move_cost(self, weights: Mapping[str, float], limits: Mapping[str, cosim.Limit]) -> ca.SX:
        """Each weight counts in the unit of its control's first limit."""
        cost = ca.SX(0)
        for name, weight in weights.items():
            unit = next((limit.unit for limit in limits.values() if name in limit.signals), None)
            cost += weight * (conversion(name, self._units[name], unit)[0] * (self.now[name] - self.before[name])) ** 2
        return cost

    def _read(self, name: str, unit: str | None) -> ca.SX:
        if name not in self.now:
            raise cosim.InputError(f"'{name}' is unmeasured, so neither the objective nor a limit can read it.")
        factor, offset = conversion(name, self._units[name], unit)
        return self.now[name] * factor + offset

    def _depends(self, value: ca.SX, names: Sequence[str]) -> bool:
        return any(ca.depends_on(value, self.now[name]) for name in names)

    def _of_last_step(self, value: ca.SX) -> ca.SX:
        """`value` for the step that ends here: all signals as they were, but those that tell of that step."""
        names = [name for name in self.now if name not in self._of_step]
        return ca.substitute(value, *(column([side[name] for name in names]) for side in (self.now, self.before)))

    def _as_applied(self, value: ca.SX) -> ca.SX:
        """A constraint on the controls holds for steps 0 to N - 1, so that it covers the move that is applied."""
        return self._of_last_step(value) if self._depends(value, [*self._controls, *self._of_step]) else value

    def _bounds(self) -> list[Row]:
        rows = []
        for group, name, limit in self._limits:
            for bound, sign in ((limit.min, -1), (limit.max, 1)):
                if bound is not None and name not in self._controls:
                    level = self._read(bound, limit.unit) if isinstance(bound, str) else bound
                    label = f"the {'max' if sign > 0 else 'min'} of the limit '{group}' on {name}"
                    rows.append(Row(sign * (self.now[name] - level), name, label, group))
        return rows

    def _rates(self) -> list[Row]:
        """A long block stands for a ramp, so the move after it may be as large as that ramp."""
        rows = []
        for group, name, limit in (entry for entry in self._limits if entry[2].rate):
            is_control, change = name in self._controls, self.now[name] - self.before[name]
            allowed = limit.largest_change(self._step) * (self.steps_held if is_control else 1)
            label = "" if is_control else f"the rate of the limit '{group}' on {name}"
            rows += [Row(sign * change - allowed, f"rate {name}", label) for sign in (1, -1)]
        return rows


def column(values: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *values)


def scalar(name: str, value: object) -> ca.SX:
    term = ca.SX(value)
    if not term.is_scalar():
        raise cosim.InputError(f"the objective's {name} must be one number, not of shape {term.shape}.")
    return term


class _Signals(dict[str, ca.SX]):
    def __missing__(self, name: str) -> ca.SX:
        raise cosim.InputError(f"the objective reads '{name}', which is not in its inputs. {cosim.suggest(name, self)}")
