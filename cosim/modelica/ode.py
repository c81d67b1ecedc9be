"""A flat model as an explicit ODE."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca

from cosim.modelica import arrays
from cosim.modelica.expressions import Scope, inclusive_range
from cosim.modelica.flat import FlatModel, Node, find
from cosim.modelica.sorting import Equation, solve, substitute
from cosim.modelica.starts import borrowed_starts
from cosim.modelica.variables import Variable, Variables

_REFUSED_SECTIONS = {
    "when_chains": "a when clause",
    "algorithms": "an algorithm section outside a function",
    "initial_algorithms": "an initial algorithm",
    "initial_assert_equations": "an assert among the initial equations",
    "branches": "an overconstrained connection graph",
    "definite_roots": "an overconstrained connection graph",
}
_WARNING_LEVEL = 1


@dataclass(frozen=True)
class Ode:
    """Every expression here depends on time, states, inputs and parameters alone."""

    variables: Variables
    states: list[Variable]
    derivatives: list[ca.SX]
    initial_states: list[ca.SX]
    observed: list[tuple[Variable, ca.SX]]
    """Outputs, locals and calculated parameters that are not states."""
    assertions: list[tuple[ca.SX, str]]


def to_ode(flat: FlatModel) -> Ode:
    for section, what in _REFUSED_SECTIONS.items():
        if flat.tree[section]:
            flat.refuse(flat.tree[section], what)
    variables = Variables(flat)
    continuous = variables.of_kind("output", "local")
    equations = list(_equations(variables, "equations", "structured_equations"))
    for variable in continuous:
        if (binding := variables.attribute(variable, "binding")) is not None:
            equations.append(Equation(variable.value - binding, variable.declaration))

    states = [variable for variable in continuous if variable.name in variables.derivatives]
    algebraic = [variable for variable in continuous if variable.name not in variables.derivatives]
    derivatives = [variables.derivatives[state.name] for state in states]
    solution = solve(flat, equations, derivatives + [variable.value for variable in algebraic])
    observed = algebraic + variables.of_kind("calculatedParameter", "constant")
    ode = Ode(
        variables,
        states,
        [solution[derivative.name()] for derivative in derivatives],
        _initial_states(variables, states, algebraic, solution),
        [(variable, substitute(variable.value, solution)) for variable in observed],
        [(substitute(condition, solution), message) for condition, message in _assertions(variables)],
    )
    if strays := sorted(variables.derivatives.keys() - {state.name for state in states}):
        declaration = next(variable.declaration for variable in continuous if variable.name == strays[0])
        flat.refuse(declaration, f"der({strays[0]}) in an initial equation or assert, as '{strays[0]}' is no state")
    return ode


def _equations(variables: Variables, section: str, loop_section: str) -> Iterator[Equation]:
    tree = variables.flat.tree
    residuals = [(equation["residual"], Scope(), equation) for equation in tree[section]]
    for loop in tree[loop_section]:
        # Rumoca may write out only a loop's first rows and fill the rest with der(x) = 0. The template is the truth.
        if not loop["interiors_materialized"]:
            first = loop["first_equation_index"]
            rows = list(_unrolled(variables.flat, loop, tree[section][first]))
            residuals[first : first + len(rows)] = rows
    for residual, scope, node in residuals:
        for scalar in arrays.scalars(variables.translate(residual, scope)):
            yield Equation(scalar, {"span": node["span"]})


def _unrolled(flat: FlatModel, loop: Node, first: Node) -> Iterator[tuple[Node, Scope, Node]]:
    body = (loop.get("template") or {}).get("body", [])
    if len(body) != loop["equations_per_point"]:
        flat.refuse(first, "this for loop", "Put each of its equations in a loop of its own.")
    binders = loop["domain"]["binders"]
    for point in itertools.product(*(inclusive_range(b["lower"], b["upper"], b["step"]) for b in binders)):
        scope = Scope({binder["display_name"]: ca.SX(index) for binder, index in zip(binders, point, strict=True)})
        yield from ((residual, scope, first) for residual in body)


def _initial_states(
    variables: Variables, states: list[Variable], algebraic: list[Variable], solution: dict[str, ca.SX]
) -> list[ca.SX]:
    """A state starts at its start value, unless it is not fixed and an initial equation has it."""

    def start(variable: Variable) -> ca.SX:
        value = variables.attribute(variable, "start")
        return ca.SX(0) if value is None else value

    def is_fixed(variable: Variable) -> bool:
        flags = variable.declaration["fixed"] or [False]
        return bool(flags[variable.position % len(flags)])

    stated = list(_equations(variables, "initial_equations", "initial_structured_equations"))
    stated += [Equation(v.value - start(v), v.declaration) for v in algebraic + states if is_fixed(v)]
    equations = [Equation(substitute(equation.residual, solution), equation.node) for equation in stated]
    mentioned = {symbol.name() for equation in equations for symbol in ca.symvar(equation.residual)}
    free = [state for state in states if state.name not in mentioned]
    borrowed = borrowed_starts(variables, [s for s in free if not s.has_start], algebraic, solution)
    equations += [Equation(s.value - borrowed.get(s.name, start(s)), s.declaration) for s in free]
    initial = solve(variables.flat, equations, [state.value for state in states])
    return [initial[state.name] for state in states]


def _assertions(variables: Variables) -> Iterator[tuple[ca.SX, str]]:
    flat = variables.flat
    for assertion in flat.tree["assert_equations"]:
        if (
            assertion["level"] is not None
            and variables.translate.integer(assertion["level"], Scope()) == _WARNING_LEVEL
        ):
            continue
        owner = next(find(assertion["origin"], "component"), "") or flat.name
        message = "".join(text for text in find(assertion["message"], "String") if isinstance(text, str))
        yield variables.translate(assertion["condition"], Scope(event_free=True)), f"{owner}: {message}"
