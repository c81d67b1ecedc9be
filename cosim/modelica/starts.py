"""Start values that are written on a variable other than the state that they decide."""

import math
from typing import NoReturn

import casadi as ca

from cosim.modelica.sorting import linear_parts
from cosim.modelica.variables import Variable, Variables


def borrowed_starts(
    variables: Variables, states: list[Variable], algebraic: list[Variable], solution: dict[str, ca.SX]
) -> dict[str, ca.SX]:
    """For `states` that have no start of their own: that of U from T(start=300) and U = C*T."""
    bare = {state.name for state in states}
    parameters = {parameter.name for parameter in variables.of_kind("parameter")}
    starts: dict[str, ca.SX] = {}
    unused: dict[str, Variable] = {}

    def refuse(variable: Variable, state: str) -> NoReturn:
        what = f"the start value of '{variable.name}' into one for the state '{state}'"
        variables.flat.refuse(variable.declaration, what, f"Give '{state}' a start value, or an initial equation.")

    for variable in algebraic if bare else []:
        if not variable.has_start:
            continue
        residual = solution[variable.name] - variables.attribute(variable, "start")
        symbols = [symbol for symbol in ca.symvar(residual) if symbol.name() not in parameters]
        for symbol in (symbol for symbol in symbols if symbol.name() in bare):
            parts = linear_parts(residual, symbol) if len(symbols) == 1 else None
            if parts is None:
                unused.setdefault(symbol.name(), variable)
                continue
            value = -parts[1] / parts[0]
            if not _agree(starts.setdefault(symbol.name(), value), value):
                refuse(variable, symbol.name())
    for state in sorted(unused.keys() - starts.keys()):
        refuse(unused[state], state)
    return starts


def _agree(one: ca.SX, other: ca.SX) -> bool:
    """Tried at arbitrary values of the parameters, as CasADi does not simplify."""
    both = ca.vertcat(one, other)
    for number, symbol in enumerate(ca.symvar(both)):
        both = ca.substitute(both, symbol, ca.SX(math.sqrt(2 + number)))
    return one is other or math.isclose(*ca.evalf(both).elements())
