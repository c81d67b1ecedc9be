"""A model in the form that a solver needs: its states, and everything else as a function of them."""

import operator
from collections.abc import Collection, Iterator
from dataclasses import replace

import casadi as ca

from cosim.modelica.solving.index_reduction import reduce_index
from cosim.modelica.solving.sorting import Matching, degree, linear_parts, solve
from cosim.modelica.translating.dae import Dae, Equation
from cosim.modelica.translating.events import Switch
from cosim.modelica.translating.symbols import Pace, column, substitute, symbols_in
from cosim.modelica.translating.variables import Variable
from cosim.support.errors import InputError, listing

_LONGEST_TURN = 1.0
"""In radians of a sine of time. A longer step could pass two crossings of a condition, and see neither."""


class Dynamics:
    """Its expressions have only the time, states, inputs, parameters, held values and unknowns of loops."""

    def __init__(self, dae: Dae) -> None:
        self.variables = variables = dae.variables
        self._symbols, self._events, self._flat = variables.symbols, variables.events, variables.flat
        self._check_bounds()
        equations = [*dae.equations, *self._trackers_of_delays()]
        unknowns = [variable.name for variable in variables.of_kind("output", "local")]
        self._check_balance(equations, unknowns)
        held = [name for name in unknowns if self._symbols.pace[name] == Pace.HELD]
        unknowns = [name for name in unknowns if self._symbols.pace[name] == Pace.CONTINUOUS]
        updates, equations = self._split_discrete(equations, held, set(unknowns))
        self._check_structure(equations, unknowns)

        equations, states = reduce_index(variables, equations, unknowns)
        rate_of = self._symbols.derivatives
        for name in unknowns:  # grows by the derivatives
            unknowns += [rate_of[name]] if name in rate_of else []
        self._check_rates(equations, set(unknowns))
        is_state = set(states)
        self.matched = self._matched(equations, [name for name in unknowns if name not in is_state])
        self.solution = solve(variables, self.matched)
        self.states = [variables.by_name.get(name) or self._hidden_state(name) for name in states]
        self.derivatives = [self.solved(self._symbols.all[rate_of[name]]) for name in states]

        events = self._events
        updates |= {symbol.name(): value for symbol, value, _ in events.updates}
        self.updates = {name: self.solved(value) for name, value in updates.items()}
        """The next value of each discrete variable."""
        for state, _, _, node in events.resets:
            if not state.is_symbolic() or state.name() not in is_state:
                mend = "Give it stateSelect=StateSelect.always, or reinit the variable that has a der()."
                self._flat.refuse(node, f"reinit of '{state}', which is no state", mend)
        self.resets = [(state, self.solved(active), self.solved(value)) for state, active, value, _ in events.resets]
        self.assertions = [replace(assertion, holds=self.solved(assertion.holds)) for assertion in events.assertions]
        self.delays = [replace(delay, source=self.solved(delay.source)) for delay in events.delays]
        self.raising = list(events.switches)
        """The switches that the model itself has, as opposed to those that only guide the solver."""
        self.switches: list[Switch] = []
        self.event_times: list[ca.SX] = []
        self._add_switches(equations)

    def solved(self, expression: ca.SX) -> ca.SX:
        return substitute(expression, self.solution.values)

    def _check_bounds(self) -> None:
        for parameter in self.variables.of_kind("parameter", "calculatedParameter", "constant"):
            is_known = self._symbols.pace_of(parameter.value) <= Pace.PARAMETER
            for bound, is_beyond in (("min", operator.lt), ("max", operator.gt)) if is_known else ():
                limit = self.variables.number(parameter, bound)
                if limit is not None and is_beyond(value := self._symbols.number(parameter.value), limit):
                    raise InputError(
                        f"{self._flat.place(parameter.declaration)}: '{parameter.name}' is {value:g}, "
                        f"but its {bound} is {limit:g}. Give a value within it."
                    )

    def _hidden_state(self, name: str) -> Variable:
        state = self.variables.by_name[name] = Variable(f"'{name}'", "local", self._symbols.all[name], {})
        self.variables.all.append(state)
        return state

    def _trackers_of_delays(self) -> Iterator[Equation]:
        """A lag behind each delayed signal makes the solver take steps that are short enough to record it."""
        for number, delay in enumerate(self._events.delays, 1):
            name = f"'follower of delay {number}'"
            follower = self._symbols.new(name, Pace.CONTINUOUS)
            self.variables.by_name[name] = Variable(name, "local", follower, {})
            self.variables.all.append(self.variables.by_name[name])
            yield Equation(
                self._symbols.differentiate(follower), (delay.source - follower) / delay.duration, delay.node
            )

    def _check_balance(self, equations: list[Equation], unknowns: list[str]) -> None:
        if len(equations) != len(unknowns):
            mentioned = {name.removeprefix("der(").removesuffix(")") for e in equations for name in e.symbols}
            unused = [name for name in unknowns if name not in mentioned]
            mend = "Remove an equation" if len(equations) > len(unknowns) else "Add an equation or a connection"
            raise InputError(
                f"{self._flat.model_place}: {self._flat.name} has {len(equations)} equation(s) for {len(unknowns)} "
                f"unknown(s). {mend}{f' for {listing(unused)}' if unused and len(equations) < len(unknowns) else ''}."
            )

    def _split_discrete(
        self, equations: list[Equation], held: list[str], continuous: set[str]
    ) -> tuple[dict[str, ca.SX], list[Equation]]:
        """The value of each discrete variable, and the equations that are left."""
        matching, rest = Matching(held), []
        values: dict[tuple[Equation, str], ca.SX] = {}
        for equation in equations:
            names = [name for name in equation.symbols if name in matching.equation_of]
            if any(self._symbols.pace[name] == Pace.CONTINUOUS for name in equation.symbols):
                # It still is one if it assigns at events, or takes a truth value from continuous variables.
                is_assignment = equation.is_at_events or degree(equation.right, continuous) != 1
                names = [n for n in names if is_assignment and ca.is_equal(equation.left, equation.symbols[n])]
            for name in names:
                if (parts := linear_parts(equation, name)) and parts[0].is_constant():
                    values[equation, name] = parts[1] / parts[0]
            matching.candidates[equation] = [name for name in names if (equation, name) in values]
            if matching.add(equation) is not None:
                rest.append(equation)
        for name in matching.unmatched:
            declaration = self.variables.by_name[name].declaration
            self._flat.refuse(
                declaration, f"the discrete variable '{name}', which no equation gives", f"Write {name} = ..."
            )
        return {name: values[equation, name] for equation, name in matching.unknown_of.items()}, rest

    def _check_structure(self, equations: list[Equation], unknowns: list[str]) -> None:
        """Each equation must have a variable of its own, or a derivative of one. Else differentiating would not end."""
        matching, base_of = Matching(unknowns), {rate: name for name, rate in self._symbols.derivatives.items()}

        def root(name: str) -> str:
            return root(base_of[name]) if name in base_of else name

        for equation in equations:
            matching.candidates[equation] = dict.fromkeys(map(root, equation.symbols))
        self._matched(equations, unknowns, matching)

    def _matched(
        self, equations: list[Equation], unknowns: list[str], matching: Matching | None = None
    ) -> dict[str, Equation]:
        matching = matching or Matching(unknowns)
        for equation in [equation for equation in equations if matching.add(equation) is not None]:
            raise InputError(
                f"{self._flat.place(equation.node)}: this equation has no variable left to decide, and none decides "
                f"{listing(matching.unmatched)}. Check the equations and connections, such as a missing ground."
            )
        return {name: equation for name, equation in matching.equation_of.items() if equation}

    def _check_rates(self, equations: list[Equation], unknowns: Collection[str]) -> None:
        strays = {rate: name for name, rate in self._symbols.derivatives.items() if rate not in unknowns}
        for equation in equations if strays else ():
            for name in (strays[rate] for rate in equation.symbols if rate in strays):
                what = f"the input '{name}'" if name in self.variables.by_name else "a delayed signal"
                mend = "Put a lag in between, so that the signal is a state."
                self._flat.refuse(equation.node, f"this equation, which needs the derivative of {what}", mend)

    def _add_switches(self, equations: list[Equation]) -> None:
        """Those that depend on the time alone get time events. So do kinks in time, lest a short pulse is missed."""
        symbols, events, time = self._symbols, self._events, self._symbols.time

        def of_time_alone(expression: ca.SX) -> bool:
            moving = [name for name in symbols_in(expression) if symbols.pace[name] == Pace.CONTINUOUS]
            return moving == ["time"]

        def slope(expression: ca.SX) -> ca.SX:
            return ca.densify(ca.jacobian(expression, time))

        has_time = any("time" in equation.symbols for equation in equations)
        watched = [(self.solved(x), node) for x, node in events.kinks] if has_time else []
        for x, node in {str(x.element_hash()): (x, node) for x, node in watched if of_time_alone(x)}.values():
            events.relation(ca.gt, x, ca.SX(0), node)
        for switch in list(events.switches):  # between two crossings there is a turning point
            x = self.solved(switch.crossings[0])
            if of_time_alone(x) and degree(x, {"time"}) > 1 and of_time_alone(rate := slope(x)):
                events.relation(ca.gt, rate, ca.SX(0), switch.node)

        is_searched = False
        for switch in events.switches:
            value, margin, *crossings = ca.vertsplit(
                self.solved(column([switch.value, switch.margin, *switch.crossings]))
            )
            if of_time_alone(crossings[0]) and degree(crossings[0], {"time"}) == 1:
                value, margin = (ca.substitute(x, time, events.now) for x in (value, margin))
                self.event_times += [-ca.substitute(x, time, ca.SX(0)) / slope(x) for x in crossings]
            else:
                is_searched |= symbols.pace_of(crossings[0]) == Pace.CONTINUOUS
            self.switches.append(Switch(switch.memory, value, margin, crossings, switch.node))
        for phase in map(self.solved, events.phases if is_searched else ()):
            if of_time_alone(phase):
                self.event_times.append(time + _LONGEST_TURN / ca.fabs(slope(phase)))
