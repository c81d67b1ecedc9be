"""Where each value lies in the FMU's one array, which is also its value reference, and what each depends on."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import casadi as ca

from cosim.modelica.solving.sorting import Loop
from cosim.modelica.solving.system import System
from cosim.modelica.translating.symbols import Pace, substitute, symbols_in
from cosim.modelica.translating.variables import Variable

_SMALL = (1e-15, 1e-3)
"""A state that starts in this range and has no nominal value takes its start as one."""


class Layout:
    """The array holds states, inputs, parameters, the model's own values, derivatives, outputs and the rest."""

    def __init__(self, system: System) -> None:
        self.system = system
        variables, dynamics, start = system.variables, system.dynamics, system.start
        symbols = variables.symbols
        self.states, self.inputs = dynamics.states, variables.of_kind("input")
        self.defaults = {v.name: symbols.number(variables.start(v)) for v in self.inputs} | symbols.defaults
        given = [*(state.value.name() for state in self.states), *self.defaults]
        kept = [name for name, pace in symbols.pace.items() if pace in (Pace.INITIAL, Pace.HELD)]
        kept += [delay.output.name() for delay in dynamics.delays]
        kept += [z.name() for loop in (*dynamics.solution.loops, *start.solution.loops) for z in loop.unknowns]
        self.slots = {name: slot for slot, name in enumerate(dict.fromkeys(given + kept))}
        """Of the symbols."""

        self.references = {v.name: self.slots[v.value.name()] for v in self.states}
        self.references |= {v.name: self.slots[v.name] for v in variables.all if v.name in self.defaults}
        observed = [(v, dynamics.solved(v.value)) for v in variables.all if v.name not in self.references]
        self.outputs = [(variable, value) for variable, value in observed if variable.kind == "output"]
        self.others = [(variable, value) for variable, value in observed if variable.kind != "output"]
        self.first_derivative = len(self.slots)
        first = self.first_derivative + len(self.states)
        self.references |= {v.name: reference for reference, (v, _) in enumerate(self.outputs + self.others, first)}

        # What a symbol is computed from, in the order in which the runtime does that.
        self._sources: dict[str, set[str]] = defaultdict(set)
        self._link_loops(self._sources, dynamics.solution.loops)
        self._between_events = {name: set(names) for name, names in self._sources.items()}
        links = {**dynamics.updates, **{switch.memory.name(): switch.value for switch in dynamics.switches}}
        links |= {pre.name(): dynamics.solved(symbols.all[name]) for name, pre in variables.events.previous.items()}
        for name, value in links.items():
            self._sources[name] |= symbols_in(value).keys()
        self._start_sources = defaultdict(set, {name: set(names) for name, names in self._sources.items()})
        for state, active, value in dynamics.resets:
            self._sources[state.name()] |= symbols_in(active + value).keys()
        self._link_loops(self._start_sources, start.solution.loops)
        for name in start.unknowns:
            self._start_sources[name] |= symbols_in(start.value(name)).keys()
        for name, value in start.updates.items():
            self._start_sources[name] |= symbols_in(value).keys()

    @staticmethod
    def _link_loops(sources: dict[str, set[str]], loops: list[Loop]) -> None:
        for loop in loops:
            names = {name for residual in loop.residuals for name in symbols_in(residual)}
            for unknown in loop.unknowns:
                sources[unknown.name()] |= names

    def needs(self, expression: ca.SX) -> set[str]:
        """The symbols that it depends on at one instant, also through loops and events."""
        return _closure(symbols_in(expression), self._sources)

    def needs_between_events(self, expression: ca.SX) -> set[str]:
        return _closure(symbols_in(expression), self._between_events)

    def needs_at_start(self, expression: ca.SX) -> set[str]:
        return _closure(symbols_in(expression), self._start_sources)

    def nominal(self, name: str) -> float:
        variables = self.system.variables
        variable = variables.by_name.get(name)
        return abs((variables.number(variable, "nominal") if variable else None) or 1.0)

    def state_nominal(self, state: Variable) -> float:
        if state.declaration.get("nominal") is None:
            first = substitute(self.system.start.value(state.value.name()), self.defaults)
            if not ca.symvar(first) and _SMALL[0] < (size := abs(float(ca.evalf(first)))) < _SMALL[1]:
                return size
        return self.nominal(state.name)

    def tunable_parameters(self) -> set[str]:
        """Those that may change during a run. A change of one that only gives a start value would have no effect."""
        variables, dynamics = self.system.variables, self.system.dynamics
        acting = self.needs(ca.vertcat(ca.SX(0), *dynamics.derivatives, *(value for _, value in self.outputs)))
        acting |= self.needs(ca.vertcat(ca.SX(0), *(delay.source for delay in dynamics.delays)))
        acting -= {name for delay in dynamics.delays for name in symbols_in(delay.duration)}
        return acting & {parameter.name for parameter in variables.of_kind("parameter")}


def _closure(names: Iterable[str], sources: Mapping[str, set[str]]) -> set[str]:
    found = set(names)
    waiting = list(found)
    while waiting:
        new = sources.get(waiting.pop(), set()) - found
        found |= new
        waiting += new
    return found
