"""Choosing the states. Constraints between them are differentiated (Pantelides), and each then turns one derivative
into a plain unknown (the dummy derivatives of Mattsson and Söderlind).
"""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from cosim.modelica.solving.sorting import Matching
from cosim.modelica.translating.dae import Equation
from cosim.modelica.translating.symbols import column, substitute, symbols_in
from cosim.modelica.translating.variables import Variables

_HIGHEST_INDEX = 8
_WISHES = ("Never", "Avoid", "Default", "Prefer", "Always")


def reduce_index(
    variables: Variables, equations: Sequence[Equation], unknowns: Sequence[str]
) -> tuple[list[Equation], list[str]]:
    """All the equations that are needed, and the states. `unknowns` are the continuous variables."""
    symbols, rate_of = variables.symbols, variables.symbols.derivatives
    written_rates, written = set(rate_of), list(equations)
    derived_from: dict[Equation, Equation] = {}

    def chain(name: str) -> list[str]:
        return [name, *chain(rate_of[name])] if name in rate_of else [name]

    def differentiated(equation: Equation) -> Equation:
        result = Equation(symbols.differentiate(equation.left), symbols.differentiate(equation.right), equation.node)
        derived_from[result] = equation
        return result

    matching = Matching(chain(name)[-1] for name in unknowns)
    for equation in written:
        for _ in range(_HIGHEST_INDEX):
            if (contested := matching.add(equation)) is None:
                break
            for name in contested:
                symbols.differentiate(symbols.all[name])
                rival = matching.equation_of.pop(name)
                assert rival
                del matching.unknown_of[rival]
                matching.pair(differentiated(rival), rate_of[name])
            equation = differentiated(equation)
        else:
            variables.flat.refuse(
                equation.node, "a model whose equations do not decide its variables", "Check this one."
            )

    base_of = {rate: name for name, rate in rate_of.items()}
    dummies: set[str] = set()
    constraints = [equation for equation in matching.unknown_of if equation in derived_from]
    candidates = {name for equation in constraints for name in equation.symbols if name in matching.equation_of}

    def wish(rate: str) -> tuple[int, ...]:
        """How much the variable that has this derivative should be a state."""
        variable = variables.by_name.get(base_of[rate])
        if variable is None:
            return (-1,)
        select = _WISHES.index(variable.declaration.get("state_select") or "Default")
        return select, variable.name in written_rates, variable.is_fixed, variable.start_rank, -variable.name.count(".")

    while constraints:
        chosen = _choose_dummies(
            variables, constraints, sorted(candidates & base_of.keys(), key=lambda n: (wish(n), n)), base_of
        )
        dummies.update(chosen)
        constraints = [derived_from[equation] for equation in constraints if derived_from[equation] in derived_from]
        candidates = {base_of[name] for name in chosen}
    states = [name for unknown in unknowns for name in chain(unknown)[:-1] if rate_of[name] not in dummies]
    return written + list(derived_from), states


def _choose_dummies(
    variables: Variables, constraints: list[Equation], rates: list[str], base_of: dict[str, str]
) -> list[str]:
    """As many of `rates` as there are constraints, which these can be solved for. The first are taken first."""
    symbols = variables.symbols
    jacobian = ca.jacobian(column(e.residual for e in constraints), column(symbols.all[name] for name in rates))

    def root(name: str) -> str:
        return root(base_of[name]) if name in base_of else name

    # From x^2 + y^2 = 1, x has two values, and no fixed choice of states tells them apart.
    is_ambiguous = [root(name) in symbols_in(jacobian[:, j]) for j, name in enumerate(rates)]
    point = dict(symbols.defaults)
    for number, name in enumerate(sorted(symbols_in(jacobian).keys() - point.keys())):
        start = variables.number(variables.by_name[name], "start") if name in variables.by_name else None
        point[name] = (start or 0) + 0.1 + 0.1 * math.sin(number)  # off zero, where a factor would vanish by chance
    matrix = np.nan_to_num(ca.evalf(substitute(jacobian, point)).full())
    for axis in (1, 0):
        matrix /= np.maximum(np.abs(matrix).max(axis, keepdims=True, initial=0), 1e-300)

    chosen: list[int] = []
    rest = matrix.copy()
    for j in sorted(range(len(rates)), key=is_ambiguous.__getitem__):
        if len(chosen) < len(constraints) and (length := np.linalg.norm(rest[:, j])) > 1e-10:
            direction = rest[:, j] / length
            rest -= np.outer(direction, direction @ rest)
            chosen.append(j)
    if len(chosen) < len(constraints):
        nodes = [equation.node for equation in constraints]
        variables.flat.refuse(nodes, "constraints that repeat or contradict each other", "Remove one of them.")
    left_out = [j for j in range(len(rates)) if j not in chosen and is_ambiguous[j]]
    for j in (j for j in chosen if is_ambiguous[j]):
        for row in np.flatnonzero(matrix[:, j] * np.abs(matrix[:, left_out]).sum(1)):
            what = f"this constraint on '{root(rates[j])}', for which the states would have to change during the run"
            mend = "Describe the motion by an angle, or export the FMU with OpenModelica."
            variables.flat.refuse(constraints[row].node, what, mend)
    return [rates[j] for j in chosen]
