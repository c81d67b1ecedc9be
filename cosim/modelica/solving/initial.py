"""The values at the start: from initial equations and fixed start values, and from others where those leave room."""

import math
from collections.abc import Iterable, Iterator

import casadi as ca

from cosim.modelica.solving.dynamics import Dynamics
from cosim.modelica.solving.sorting import Matching, Solution, linear_parts, solve
from cosim.modelica.translating.dae import Dae, Equation
from cosim.modelica.translating.events import Assertion
from cosim.modelica.translating.symbols import Pace, substitute, symbols_in
from cosim.modelica.translating.variables import Variable
from cosim.support.errors import InputError

_AGREEMENT = 1e-6


class Start:
    def __init__(self, dae: Dae, dynamics: Dynamics) -> None:
        self._dynamics, self._variables = dynamics, dae.variables
        self._symbols, self._events, self._flat = dae.variables.symbols, dae.variables.events, dae.variables.flat
        self.settable: dict[str, ca.SX] = {}
        """The variables whose start value the user may set, each with the parameter that holds it."""
        self.updates: dict[str, ca.SX] = {}
        """Of what discrete variables were before the start, and of discrete parameters."""
        self.assertions: list[Assertion] = []
        self.solution = Solution()
        self._by_when = dae.assigned_at_events

        stated = [equation for equation in dae.initial if not self._is_discrete(equation)]
        for variable in self._variables.of_kind("output", "local"):
            if variable.is_fixed and self._symbols.pace[variable.name] == Pace.CONTINUOUS:
                stated.append(self._at_start_value(variable))
        stated += [Equation(delay.output, delay.source, delay.node) for delay in self._events.delays]
        open_names = [n for n, pace in self._symbols.pace.items() if pace == Pace.INITIAL and n not in self.updates]
        self.unknowns = [state.value.name() for state in dynamics.states] + open_names
        self.unknowns += [delay.output.name() for delay in self._events.delays]
        matched, redundant = self._match(stated)
        self.solution = solve(self._variables, matched)
        self.unknowns += [z.name() for loop in dynamics.solution.loops for z in loop.unknowns if z.name() in matched]
        for equation in redundant:
            self._expect(equation)
        self.updates = {name: dynamics.solved(value) for name, value in self.updates.items()}

    def value(self, name: str) -> ca.SX:
        return self.solution.values.get(name, self._symbols.all[name])

    def guess(self, name: str) -> ca.SX:
        """What a symbol holds before anything is solved."""
        name = name[4:-1] if name.startswith("pre(") else name
        variable = self._variables.by_name.get(name)
        if name in self.settable:
            return self.settable[name]
        return self._variables.start(variable) if variable else ca.SX(0)

    def _at_start_value(self, variable: Variable) -> Equation:
        start = self._variables.start(variable)
        if start.is_constant() and variable.source and variable.kind != "calculatedParameter":
            holder = self.settable[variable.name] = self._symbols.hidden("start", Pace.PARAMETER)
            self._symbols.defaults[holder.name()], start = float(start), holder
        return Equation(variable.value, start, variable.declaration)

    def _is_discrete(self, equation: Equation) -> bool:
        """Takes it in, if it is. To say what a discrete variable is at the start is to say what it was before."""
        by_name, previous = self._variables.by_name, self._events.previous
        was = {symbol.name(): name for name, symbol in previous.items()}
        for side, other in ((equation.left, equation.right), (equation.right, equation.left)):
            name = side.name() if side.is_symbolic() else ""
            variable = by_name.get(name)
            if (variable and variable.kind == "calculatedParameter" and variable.type != "Real") or (
                name in was and was[name] in self._dynamics.updates
            ):
                self.updates[name] = other
            elif name in self._dynamics.updates and (
                name in self._by_when or other.is_symbolic() or not self._has_unknown(other)
            ):
                if name in previous and not ca.is_equal(other, previous[name]):
                    self.updates[previous[name].name()] = other
                    self._expect(equation)
                elif name in previous:
                    self.updates[previous[name].name()] = side
                else:
                    self._expect(equation)
            elif side is equation.left and self._has_unknown(side):
                return False
            else:
                continue
            return True
        return False

    def _has_unknown(self, expression: ca.SX) -> bool:
        paces = {self._symbols.pace[name] for name in symbols_in(expression) if name != "time"}
        return bool(paces & {Pace.INITIAL, Pace.CONTINUOUS})

    def _match(self, stated: list[Equation]) -> tuple[dict[str, Equation], list[Equation]]:
        """An equation for each unknown, and the equations that are left over."""
        dynamic, matching = self._dynamics.matched, Matching(self.unknowns)

        def add(equation: Equation) -> bool:
            for name in _needed(equation.symbols, dynamic, matching):
                matching.pair(dynamic[name], name)
            return matching.add(equation) is None

        redundant = [equation for equation in stated if not add(equation)]
        mentioned = {name.removeprefix("der(").removesuffix(")") for equation in stated for name in equation.symbols}
        for variable in self._spare_starts(mentioned) if matching.unmatched else ():
            if not matching.unmatched:
                break
            if not add(self._at_start_value(variable)):
                self.settable.pop(variable.name, None)
        for name in matching.unmatched:
            declaration = self._variables.by_name[name].declaration
            what = f"the parameter '{name}', which has fixed=false and no initial equation"
            self._flat.refuse(declaration, what, "Give it one, or a value.")
        return {name: equation for name, equation in matching.equation_of.items() if equation}, redundant

    def _spare_starts(self, mentioned: set[str]) -> Iterator[Variable]:
        """The variables whose start values fill the gaps, the best first."""
        states = sorted((s for s in self._dynamics.states if not s.is_fixed), key=lambda s: s.name in mentioned)
        lenders = self._lenders(
            {state.name for state in states if state.start_rank < 2 and state.name not in mentioned}
        )
        for state in states:
            lender = lenders.get(state.name)
            if lender and lender.start_rank > state.start_rank:
                yield lender
            yield state
        parameters = self._variables.of_kind("calculatedParameter")
        yield from (
            p
            for p in parameters
            if self._symbols.pace.get(p.name) == Pace.INITIAL and p.start_rank and p.name not in self.updates
        )

    def _lenders(self, bare: set[str]) -> dict[str, Variable]:
        """For states with no start of their own, a variable that has one and follows from that state alone.

        So U starts at 300*C if T(start=300) and U = C*T.
        """
        lenders: dict[str, Variable] = {}
        starts: dict[str, float] = {}
        others = (
            [v for v in self._variables.of_kind("output", "local") if v.start_rank and not v.is_fixed] if bare else []
        )
        for variable in sorted(others, key=lambda variable: -variable.start_rank):
            value = self._dynamics.solution.values.get(variable.name, ca.SX(0))
            equation = Equation(value, self._variables.start(variable), variable.declaration)
            moving = [name for name in equation.symbols if self._symbols.pace[name] > Pace.PARAMETER]
            if len(moving) != 1 or (state := moving[0]) not in bare:
                continue
            lender, parts = lenders.setdefault(state, variable), linear_parts(equation, state)
            if parts and variable.start_rank == 2:
                start = self._symbols.number(parts[1] / parts[0])
                if not math.isclose(starts.setdefault(state, start), start):
                    what = f"the start value of '{variable.name}', which disagrees with that of '{lender.name}'"
                    self._flat.refuse(variable.declaration, what, f"Give the state '{state}' a start value of its own.")
        return lenders

    def _expect(self, equation: Equation) -> None:
        """An initial equation that has nothing left to decide must hold all the same."""
        left, right = self._dynamics.solved(equation.left), self._dynamics.solved(equation.right)
        holds = ca.fabs(left - right) <= _AGREEMENT * (1 + ca.fabs(left) + ca.fabs(right))
        what = f"the start value of '{equation.left}'" if "fixed" in equation.node else "this initial equation"
        message = f": {what} contradicts the other conditions at the start. Remove one."
        known = substitute(holds, self.solution.values)
        if self._symbols.pace_of(known) <= Pace.PARAMETER and not self._symbols.number(known):
            raise InputError(self._flat.place(equation.node) + message)
        message = self._flat.short_place(equation.node) + message
        self.assertions.append(Assertion(ca.logic_or(ca.logic_not(self._events.initial), holds), message))


def _needed(names: Iterable[str], dynamic: dict[str, Equation], matching: Matching) -> list[str]:
    """The unknowns of the model's own equations that `names` are computed from, and that `matching` lacks."""
    found: dict[str, None] = {}
    waiting = list(names)
    while waiting:
        if (name := waiting.pop()) in dynamic and name not in matching.equation_of and name not in found:
            found[name] = None
            waiting += dynamic[name].symbols
    return list(found)
