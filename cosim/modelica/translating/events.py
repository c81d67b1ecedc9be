"""What makes a model more than an ODE: conditions that raise events, values from before an event, and delays."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from cosim.modelica.reading.nodes import Node
from cosim.modelica.translating.symbols import Pace, Symbols, symbols_in

_RELATIVE_BAND, _ABSOLUTE_BAND = 1e-11, 1e-13
"""An event comes this far past the crossing, so that rounding noise around it raises none."""


@dataclass(frozen=True)
class Switch:
    """A relation, or a floor(), whose value is held from one event to the next."""

    memory: ca.SX
    value: ca.SX
    margin: ca.SX
    """Positive as long as the memory holds."""
    crossings: list[ca.SX]
    """The value changes where one of them is zero."""
    node: Node


@dataclass(frozen=True)
class Assertion:
    holds: ca.SX
    message: str
    ends_the_run: bool = False
    """It stands for terminate(), which is no error."""


@dataclass(frozen=True)
class Delay:
    output: ca.SX
    source: ca.SX
    duration: ca.SX
    node: Node


class Events:
    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self.initial = symbols.new("initial()", Pace.HELD)
        self.switches: list[Switch] = []
        self.kinks: list[tuple[ca.SX, Node]] = []
        """Where one of these is zero, an equation changes its form without an event, as at abs() or in noEvent()."""
        self.phases: list[ca.SX] = []
        """Of sines and cosines."""
        self.previous: dict[str, ca.SX] = {}
        """The pre() of each symbol that has one."""
        self.updates: list[tuple[ca.SX, ca.SX, Node]] = []
        """The compiler's own discrete variables, and their values."""
        self.resets: list[tuple[ca.SX, ca.SX, ca.SX, Node]] = []
        """Of reinit(): the state, when, and to what."""
        self.delays: list[Delay] = []
        self.assertions: list[Assertion] = []

    @property
    def now(self) -> ca.SX:
        """A hair past the time, so that a condition has changed at its time event however that was rounded."""
        time = self._symbols.time
        return time + (1 - self.initial) * 1e-13 * (ca.fabs(time) + 1e-2)

    def relation(self, operator: Callable[..., ca.SX], left: ca.SX, right: ca.SX, node: Node) -> ca.SX:
        memory, value = self._symbols.hidden("relation", Pace.HELD), operator(left, right)
        gap = left - right if operator(1, 0) else right - left
        band = _RELATIVE_BAND * (ca.fabs(left) + ca.fabs(right)) + _ABSOLUTE_BAND
        margin = ca.if_else(gap == 0, ca.if_else(value == memory, band, -band), ca.if_else(memory, gap, -gap) + band)
        self.switches.append(Switch(memory, value, margin, [gap], node))
        return memory

    def floor(self, x: ca.SX, node: Node) -> ca.SX:
        memory, band = self._symbols.hidden("floor", Pace.HELD), _RELATIVE_BAND * ca.fabs(x) + _ABSOLUTE_BAND
        margin = ca.if_else(x == memory + 1, -band, ca.fmin(x - memory, memory + 1 - x) + band)
        self.switches.append(Switch(memory, ca.floor(x), margin, [x - memory, x - (memory + 1)], node))
        return memory

    def pre(self, expression: ca.SX) -> ca.SX:
        moving = {n: s for n, s in symbols_in(expression).items() if self._symbols.pace[n] >= Pace.HELD}
        if moving and not expression.is_symbolic():  # a variable of an algorithm that has been assigned to
            raise ValueError("pre() of something that is no variable")
        for name in moving:
            if name not in self.previous:
                self.previous[name] = self._symbols.new(f"pre({name})", Pace.HELD)
            return self.previous[name]
        return expression

    def rises(self, condition: ca.SX, node: Node) -> ca.SX:
        """Whether a when clause with this condition is active. At the start, only one that says initial() is."""
        if ca.is_equal(condition, self.initial):
            return self.initial
        held = self._symbols.hidden("condition", Pace.HELD)
        self.updates.append((held, condition, node))
        return held * (1 - self.pre(held)) * (1 - self.initial)

    def sample(self, start: ca.SX, interval: ca.SX, node: Node) -> ca.SX:
        due, time = self._symbols.hidden("next sample", Pace.HELD), self._symbols.time
        ticks = self.relation(ca.ge, time, self.pre(due), node) * (1 - self.initial)
        count = (time - start) / interval
        slack = 1e-9 + 1e-12 * ca.fabs(time / interval)
        first, following = ca.fmax(ca.ceil(count - slack), 0), ca.floor(count + slack) + 1
        later = ca.if_else(ticks, start + following * interval, self.pre(due))
        self.updates.append((due, ca.if_else(self.initial, start + first * interval, later), node))
        self.require(interval > 0, "The interval of sample() must be above zero.")
        return ticks

    def delay(self, source: ca.SX, duration: ca.SX, node: Node) -> ca.SX:
        if self._symbols.pace_of(duration) > Pace.PARAMETER:
            raise ValueError("a delay that is no parameter")
        if self._symbols.pace_of(source) < Pace.HELD:
            return source
        if self._symbols.number(duration) == 0:
            self._symbols.freeze(duration)
            return source
        self.delays.append(Delay(self._symbols.hidden("delayed", Pace.CONTINUOUS), source, duration, node))
        self.require(duration > 0, "The time of delay() must be above zero.")
        return self.delays[-1].output

    def require(self, holds: ca.SX, message: str, *, ends_the_run: bool = False) -> None:
        if not (holds.is_constant() and float(holds)):
            self.assertions.append(Assertion(holds, message, ends_the_run))
