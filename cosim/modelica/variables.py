"""The variables of a flat model: a symbol or a value for each, and which of them an FMU's user may set."""

import math
from dataclasses import dataclass
from typing import Literal

import casadi as ca

from cosim.components.ports import element_names
from cosim.modelica import arrays
from cosim.modelica.arrays import Value
from cosim.modelica.audit import audit
from cosim.modelica.expressions import Translator
from cosim.modelica.flat import FlatModel, Node, referenced_names, variant, without_subscripts
from cosim.modelica.functions import inline_call

Kind = Literal["constant", "parameter", "calculatedParameter", "input", "output", "local"]


@dataclass(frozen=True)
class Variable:
    """One scalar of the model."""

    name: str
    kind: Kind
    value: ca.SX
    """A symbol; for a constant or a calculated parameter, its expression."""
    declaration: Node
    position: int
    """Its place in the declared array."""

    @property
    def has_start(self) -> bool:
        """Rumoca fills in a missing start value, and gives it the place of the declaration."""
        start = self.declaration["start"]
        return start is not None and variant(start)[1]["span"] != self.declaration["source_span"]


class Variables:
    def __init__(self, flat: FlatModel) -> None:
        self.flat = flat
        self.time = ca.SX.sym("time")
        self.derivatives: dict[str, ca.SX] = {}
        """The der() of each state met so far, by the name of the state."""
        self.translate = Translator(flat, self._value, self._derivative, self._varies, inline_call)
        self._declared: dict[str, Node] = flat.tree["variables"]
        self._frozen = self._structural_parameters()
        self._values: dict[str, Value] = {"time": self.time}
        self._kinds: dict[str, Kind] = {}
        self.all = [
            Variable(element, self._kind(name), value, declaration, position)
            for name, declaration in self._declared.items()
            if not self._is_string_parameter(name)
            for position, (element, value) in enumerate(
                zip(element_names(name, declaration["dims"]), arrays.scalars(self._value(name)), strict=True)
            )
        ]

    def of_kind(self, *kinds: Kind) -> list[Variable]:
        return [variable for variable in self.all if variable.kind in kinds]

    def attribute(self, variable: Variable, name: str) -> ca.SX | None:
        """The scalar's share of an attribute such as start, which `each` may give once for a whole array."""
        node = variable.declaration[name]
        if node is None:
            return None
        values = arrays.scalars(self.translate(node))
        return values[variable.position % len(values)]

    def _is_parameter(self, name: str) -> bool:
        return any(word in self._declared[name]["variability"] for word in ("Parameter", "Constant"))

    def _is_string_parameter(self, name: str) -> bool:
        return self._is_parameter(name) and self.flat.tree["variable_type_names"][name] == "String"

    def _structural_parameters(self) -> set[str]:
        """Parameters that shaped the equations, with all that they are computed from: setting one would do nothing."""
        pending = [
            name
            for name, declaration in self._declared.items()
            if "Constant" in declaration["variability"]
            or (self._is_parameter(name) and declaration["is_discrete_type"])
        ]
        pending += audit(self.flat)
        for name, declaration in self._declared.items():
            if self._is_input(name):  # FMI has only a number for its start
                pending += self._references(declaration["start"])
        for selection in self.flat.tree.get("parameter_branch_selections", []):
            for candidates in selection["references"]:
                pending += [name for name in candidates if name in self._declared][:1]
        frozen: set[str] = set()
        while pending:
            if (name := pending.pop()) not in frozen and name in self._declared and self._is_parameter(name):
                frozen.add(name)
                pending += self._references(self._declared[name]["binding"])
        return frozen

    def _references(self, node: Node | None) -> list[str]:
        names = set(referenced_names(node))
        vague = {without_subscripts(name) for name in names - self._declared.keys()}
        return [n for n in self._declared if n in names or (vague and without_subscripts(n) in vague)]

    def _is_at_top(self, name: str) -> bool:
        tree, owner = self.flat.tree, name.split(".")[0].split("[")[0]
        return "." not in name or owner in (*tree["top_level_connectors"], *tree["top_level_input_components"])

    def _is_input(self, name: str) -> bool:
        declaration = self._declared[name]
        return self._is_at_top(name) and "Input" in declaration["causality"] and declaration["binding"] is None

    def _kind(self, name: str) -> Kind:
        declaration, tree = self._declared[name], self.flat.tree
        if name in self._frozen:
            return "constant"
        if self._is_parameter(name):
            follows_others = not self._frozen.issuperset(self._references(declaration["binding"]))
            closed = declaration["is_protected"] or declaration["evaluate"] or tree["variable_final_flags"].get(name)
            return "calculatedParameter" if follows_others or closed else "parameter"
        if declaration["is_discrete_type"] or "Discrete" in declaration["variability"]:
            self.flat.refuse(declaration, f"the discrete variable '{name}'")
        if self._is_input(name):
            return "input"
        return "output" if self._is_at_top(name) and "Output" in declaration["causality"] else "local"

    def _value(self, name: str) -> Value | None:
        if name in self._values:
            return self._values[name]
        if name not in self._declared:
            ordinals = self.flat.tree["enum_literal_ordinals"]
            return ca.SX(ordinals[name]) if name in ordinals else None
        declaration, kind = self._declared[name], self._kind(name)
        dimensions = declaration["dims"]
        if self._is_parameter(name) and (declaration["binding"] is None or False in (declaration["fixed"] or [])):
            self.flat.refuse(declaration, f"the parameter '{name}', which has no fixed value", "Give it one with '='.")
        if kind in ("constant", "calculatedParameter"):
            elements = arrays.scalars(self.translate(declaration["binding"]))
            if len(elements) == 1:  # given with `each`
                elements *= math.prod(dimensions)
        else:
            elements = [ca.SX.sym(element) for element in element_names(name, dimensions)]
            self._kinds.update({symbol.name(): kind for symbol in elements})
        self._values[name] = arrays.nest(elements, dimensions)
        return self._values[name]

    def _varies(self, expression: ca.SX) -> bool:
        return any(self._kinds.get(symbol.name()) != "parameter" for symbol in ca.symvar(expression))

    def _derivative(self, value: ca.SX) -> ca.SX | None:
        if not value.is_symbolic() or self._kinds.get(value.name()) not in ("local", "output"):
            return None
        return self.derivatives.setdefault(value.name(), ca.SX.sym(f"der({value.name()})"))
