"""`cosim.equations`: a Modelica model as CasADi functions, for controllers and estimators."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import casadi as ca

from cosim.modelica.builder import read_plant
from cosim.modelica.flat import FlatModel
from cosim.modelica.layout import Layout, column
from cosim.modelica.ode import to_ode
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
    with tempfile.TemporaryDirectory() as scratch:
        layout = Layout(to_ode(FlatModel(sources, modifications, Path(scratch))))
    ode, time = layout.ode, layout.ode.variables.time
    outputs = ode.variables.of_kind("output")
    values = {variable.name: value for variable, value in layout.outputs}
    arguments, names = [time, layout.x, layout.u, layout.p], ["time", "x", "u", "p"]
    y = column([values.get(output.name, output.value) for output in outputs])
    output_function = ca.Function("outputs", arguments, [y], names, ["y"])
    start = ca.substitute(column(ode.initial_states), ca.vertcat(time, layout.u), ca.SX([0, *layout.input_defaults]))
    initial_function = ca.Function("initial_states", [layout.p], [start], ["p"], ["x"])

    u0, p0 = layout.input_defaults, layout.parameter_defaults
    x0 = initial_function(p0).elements()
    variables = [*ode.states, *layout.inputs, *outputs, *layout.parameters]
    starts = [*x0, *u0, *output_function(0, x0, u0, p0).elements(), *p0]

    def bounds(limits: list[float | None]) -> tuple[float, float]:
        return -math.inf if limits[0] is None else limits[0], math.inf if limits[1] is None else limits[1]

    return Equations(
        model=sources.model,
        states=tuple(v.name for v in ode.states),
        inputs=tuple(v.name for v in layout.inputs),
        outputs=tuple(v.name for v in outputs),
        parameters=tuple(v.name for v in layout.parameters),
        units=MappingProxyType({v.name: v.declaration["unit"] or "" for v in variables}),
        starts=MappingProxyType({v.name: value for v, value in zip(variables, starts, strict=True)}),
        nominals=MappingProxyType({v.name: layout.nominal(v) for v in variables}),
        bounds=MappingProxyType({v.name: bounds([layout.attribute(v, b) for b in ("min", "max")]) for v in variables}),
        derivative_function=ca.Function("derivatives", arguments, [column(ode.derivatives)], names, ["der_x"]),
        output_function=output_function,
        initial_function=initial_function,
    )
