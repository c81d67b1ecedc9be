"""Where each variable lies in the FMU's one array of values, which is also its value reference."""

import operator
from dataclasses import dataclass

import casadi as ca

from cosim.modelica.ode import Ode
from cosim.modelica.variables import Variable
from cosim.support.errors import InputError


@dataclass
class Layout:
    """The array holds states, inputs, parameters, derivatives, outputs and all the rest, in that order."""

    ode: Ode

    def __post_init__(self) -> None:
        ode, variables = self.ode, self.ode.variables
        self.inputs = variables.of_kind("input")
        self.parameters = variables.of_kind("parameter")
        self.outputs = [(variable, value) for variable, value in ode.observed if variable.kind == "output"]
        self.others = [(variable, value) for variable, value in ode.observed if variable.kind != "output"]
        self.x, self.u, self.p = (column([v.value for v in group]) for group in self._set_groups())
        bindings = column([variables.attribute(parameter, "binding") for parameter in self.parameters])
        self.parameter_defaults: list[float] = ca.evalf(bindings).elements()
        self._defaults = dict(zip((p.name for p in self.parameters), self.parameter_defaults, strict=True))
        self.input_defaults = [self.attribute(variable, "start") or 0.0 for variable in self.inputs]
        for parameter in variables.of_kind("parameter", "calculatedParameter", "constant"):
            self._check_bounds(parameter)

        names = [variable.name for group in self._set_groups() for variable in group]
        names += [f"der({state.name})" for state in ode.states]
        names += [variable.name for variable, _ in self.outputs + self.others]
        self.references = {name: reference for reference, name in enumerate(names)}

    def _check_bounds(self, parameter: Variable) -> None:
        for bound, is_beyond in (("min", operator.lt), ("max", operator.gt)):
            limit = self.attribute(parameter, bound)
            if limit is not None and is_beyond(value := self.attribute(parameter, "binding") or 0.0, limit):
                place = self.ode.variables.flat.place(parameter.declaration)
                raise InputError(
                    f"{place}: '{parameter.name}' is {value:g}, but its {bound} is {limit:g}. Give a value within it."
                )

    def _set_groups(self) -> list[list[Variable]]:
        return [self.ode.states, self.inputs, self.parameters]

    def attribute(self, variable: Variable, name: str) -> float | None:
        """The number that an attribute has with the default parameters."""
        value = self.ode.variables.attribute(variable, name)
        if value is None:
            return None
        used = ca.symvar(value)
        return float(ca.evalf(ca.substitute(value, column(used), column([self._defaults[s.name()] for s in used]))))

    def nominal(self, state: Variable) -> float:
        return abs(self.attribute(state, "nominal") or 1.0)


def column(items: list[ca.SX]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))
