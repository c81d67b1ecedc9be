"""`cosim.equations`: a Modelica model as CasADi functions, for controllers and estimators."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import casadi as ca

from cosim.modelica.builder import read_plant
from cosim.modelica.exporting.layout import Layout
from cosim.modelica.solving.sorting import Loop
from cosim.modelica.solving.system import System, translate
from cosim.modelica.sources import with_standard_library
from cosim.modelica.translating.symbols import Pace, column, substitute
from cosim.support.errors import InputError
from cosim.support.files import StrPath


@dataclass(frozen=True)
class Equations:
    """An explicit ODE. The vectors x, u, y and p are in the order of `states`, `inputs`, `outputs` and `parameters`.

    Each mapping has every one of those names. A state that is an output too is in both lists.
    """

    model: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    parameters: tuple[str, ...]
    """Those that can be set without changing the model's structure."""
    units: Mapping[str, str]
    """As the model writes them; empty where it gives none."""
    starts: Mapping[str, float]
    """The values at time 0 with the model's own parameters and inputs."""
    nominals: Mapping[str, float]
    """Positive; 1 where the model gives none."""
    bounds: Mapping[str, tuple[float, float]]
    """`min` and `max`; infinite where the model gives none."""
    derivative_function: ca.Function
    """(time, x, u, p) -> der(x)"""
    output_function: ca.Function
    """(time, x, u, p) -> y"""
    initial_function: ca.Function
    """p -> x at time 0, with the inputs at their start values"""


def equations(
    source: StrPath,
    *,
    model: str | None = None,
    parameters: Mapping[str, float] | None = None,
    libraries: Sequence[StrPath] = (),
) -> Equations:
    """The equations of a shipped plant, a Modelica file or a package folder. The arguments are those of `build`.

    A model with events is refused.
    """
    sources, modifications = read_plant(source, model, parameters, libraries)
    system = translate(with_standard_library(sources), modifications)
    _refuse_events(system)
    variables, dynamics, start, layout = system.variables, system.dynamics, system.start, Layout(system)
    symbols, outputs, settable = variables.symbols, variables.of_kind("output"), variables.of_kind("parameter")
    x, u, p = (column(variable.value for variable in group) for group in (layout.states, layout.inputs, settable))
    u0, p0 = ([layout.defaults[variable.name] for variable in group] for group in (layout.inputs, settable))
    constants = {name: symbols.defaults[name] for name in symbols.defaults.keys() - {v.name for v in settable}}

    at_start = constants | {"time": 0.0, "initial()": 1.0} | {v.name: layout.defaults[v.name] for v in layout.inputs}
    roots = _roots(system, start.solution.loops, at_start)
    first = {name: substitute(start.value(name), roots) for name in start.unknowns}
    initial_function = ca.Function(
        "initial_states", [p], [column(first[s.value.name()] for s in layout.states)], ["p"], ["x"]
    )

    known = (
        constants
        | {"initial()": 0.0}
        | {name: first[name] for name, pace in symbols.pace.items() if pace == Pace.INITIAL}
    )
    roots = _roots(system, dynamics.solution.loops, known)
    arguments, names = [symbols.time, x, u, p], ["time", "x", "u", "p"]
    y = substitute(column(dynamics.solved(output.value) for output in outputs), roots)
    output_function = ca.Function("outputs", arguments, [y], names, ["y"])
    rates = substitute(column(dynamics.derivatives), roots)

    x0 = initial_function(p0).elements()
    named = [*layout.states, *layout.inputs, *outputs, *settable]
    starts = [*x0, *u0, *output_function(0, x0, u0, p0).elements(), *p0]

    def bounds(low: float | None, high: float | None) -> tuple[float, float]:
        return -math.inf if low is None else low, math.inf if high is None else high

    return Equations(
        model=sources.model,
        states=tuple(v.name for v in layout.states),
        inputs=tuple(v.name for v in layout.inputs),
        outputs=tuple(v.name for v in outputs),
        parameters=tuple(v.name for v in settable),
        units=MappingProxyType({v.name: v.declaration.get("unit") or "" for v in named}),
        starts=MappingProxyType({v.name: value for v, value in zip(named, starts, strict=True)}),
        nominals=MappingProxyType({v.name: layout.nominal(v.name) for v in named}),
        bounds=MappingProxyType(
            {v.name: bounds(variables.number(v, "min"), variables.number(v, "max")) for v in named}
        ),
        derivative_function=ca.Function("derivatives", arguments, [rates], names, ["der_x"]),
        output_function=output_function,
        initial_function=initial_function,
    )


def _refuse_events(system: System) -> None:
    variables, dynamics, flat = system.variables, system.dynamics, system.variables.flat
    found = [(switch.node, f"the event that '{flat.source_text(switch.node)}' raises") for switch in dynamics.raising]
    found += [(delay.node, "a delay") for delay in dynamics.delays]
    found += [(node, "a when clause") for _, _, node in variables.events.updates]
    discrete = [*dynamics.updates, *variables.events.previous, *system.start.updates]
    found += [
        (v.declaration, f"the discrete variable '{v.name}'") for name in discrete if (v := variables.by_name.get(name))
    ]
    for node, what in found:
        raise InputError(
            f"{flat.place(node)}: {flat.name} has {what}, so its equations are no plain ODE. "
            "Write conditions inside noEvent(), or use min and max."
        )


def _roots(system: System, loops: list[Loop], known: Mapping[str, ca.SX | float]) -> dict[str, ca.SX | float]:
    """`known`, and the unknowns of `loops` in closed form or as calls of Newton's method."""
    values = dict(known)
    for loop in loops:
        unknowns, residuals = column(loop.unknowns), substitute(column(loop.residuals), values)
        if loop.is_linear:
            matrix = ca.densify(ca.jacobian(residuals, unknowns))
            roots = -ca.solve(matrix, ca.substitute(residuals, unknowns, ca.SX.zeros(len(loop.unknowns))))
        else:
            others = column(symbol for symbol in ca.symvar(residuals) if not ca.depends_on(unknowns, symbol))
            newton = ca.rootfinder("loop", "newton", {"x": unknowns, "p": others, "g": residuals})
            guess = column(system.start.guess(unknown.name()) for unknown in loop.unknowns)
            roots = newton(substitute(guess, values), others)
        values |= {unknown.name(): root for unknown, root in zip(loop.unknowns, ca.vertsplit(roots), strict=True)}
    return values
