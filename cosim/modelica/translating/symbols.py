"""The CasADi symbols of a model, each with how often it may change."""

from collections.abc import Iterable, Mapping
from enum import IntEnum

import casadi as ca


class Pace(IntEnum):
    CONSTANT = 0
    PARAMETER = 1
    INITIAL = 2
    """A parameter that the initial equations decide."""
    HELD = 3
    """It changes only at events."""
    CONTINUOUS = 4


def symbols_in(expression: ca.SX) -> dict[str, ca.SX]:
    return {symbol.name(): symbol for symbol in ca.symvar(expression)}


def column(items: Iterable[ca.SX | float]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))


def substitute(expression: ca.SX, values: Mapping[str, ca.SX | float]) -> ca.SX:
    used = {name: symbol for name, symbol in symbols_in(expression).items() if name in values}
    if not used:
        return expression
    return ca.substitute(expression, column(used.values()), column(values[name] for name in used))


class Symbols:
    def __init__(self) -> None:
        self.all: dict[str, ca.SX] = {}
        self.pace: dict[str, Pace] = {}
        self.defaults: dict[str, float] = {}
        """Of the parameters."""
        self.frozen: set[str] = set()
        """The parameters whose values shaped the equations, so that setting one would do nothing."""
        self.derivatives: dict[str, str] = {}
        """The der() of each symbol that has one."""
        self.time = self.new("time", Pace.CONTINUOUS)

    def new(self, name: str, pace: Pace) -> ca.SX:
        self.all[name], self.pace[name] = ca.SX.sym(name), pace
        return self.all[name]

    def hidden(self, purpose: str, pace: Pace) -> ca.SX:
        """A symbol of the compiler's own, under a name that no variable can have."""
        return self.new(f"{purpose} {len(self.all)}", pace)

    def pace_of(self, expression: ca.SX) -> Pace:
        return max((self.pace[symbol.name()] for symbol in ca.symvar(expression)), default=Pace.CONSTANT)

    def number(self, expression: ca.SX) -> float:
        """Of an expression of parameters, with their defaults."""
        return float(expression if expression.is_constant() else ca.evalf(substitute(expression, self.defaults)))

    def freeze(self, expression: ca.SX) -> ca.SX:
        """An expression of parameters as a constant. Any other stays as it is."""
        if expression.is_constant() or self.pace_of(expression) > Pace.PARAMETER:
            return expression
        self.frozen.update(symbols_in(expression))
        return ca.SX(self.number(expression))

    def differentiate(self, expression: ca.SX) -> ca.SX:
        moving = {name: symbol for name, symbol in symbols_in(expression).items() if self.pace[name] == Pace.CONTINUOUS}
        for name in (name for name in moving if name != "time" and name not in self.derivatives):
            self.derivatives[name] = self.new(f"der({name})", Pace.CONTINUOUS).name()
        rates = [ca.SX(1) if name == "time" else self.all[self.derivatives[name]] for name in moving]
        if expression.is_symbolic() or not moving:
            return rates[0] if rates else ca.SX(0)
        return ca.densify(ca.jtimes(expression, column(moving.values()), column(rates)))
