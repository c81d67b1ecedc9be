"""The variables of a flat model: a symbol or a value for each, and which of them an FMU's user may set."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import casadi as ca

from cosim.components.ports import element_names
from cosim.modelica.reading.audit import audit
from cosim.modelica.reading.flat import FlatModel
from cosim.modelica.reading.instances import declarations, winner
from cosim.modelica.reading.lookup import Instance
from cosim.modelica.reading.nodes import Node, referenced_names, split_name, without_subscripts
from cosim.modelica.reading.tokens import spell
from cosim.modelica.reading.withheld import withheld_binding
from cosim.modelica.translating import arrays
from cosim.modelica.translating.algorithms import call_function
from cosim.modelica.translating.arrays import Value
from cosim.modelica.translating.events import Events
from cosim.modelica.translating.expressions import Translator
from cosim.modelica.translating.operators import built_in
from cosim.modelica.translating.symbols import Pace, Symbols
from cosim.support.errors import InputError

Kind = Literal["constant", "parameter", "calculatedParameter", "input", "output", "local"]
_TYPES = {"Integer": "Integer", "Boolean": "Boolean", "enumeration": "Enumeration"}


@dataclass(eq=False)
class Variable:
    """One scalar of the model."""

    name: str
    kind: Kind
    value: ca.SX
    """A symbol; for a constant or a calculated parameter, its expression."""
    declaration: Node
    position: int = 0
    """Its place in the declared array."""
    source: Instance | None = None

    @property
    def type(self) -> str:
        known = self.source and _TYPES.get(self.source.built_in or "")
        return known or ("Integer" if self.declaration.get("is_discrete_type") else "Real")

    @property
    def literals(self) -> tuple[str, ...]:
        """Of an enumeration."""
        return tuple(text for scope in self.source.scopes for text in scope.definition.literals) if self.source else ()

    @property
    def is_fixed(self) -> bool:
        flags = self.declaration.get("fixed") or [False]
        return bool(flags[self.position % len(flags)])

    @property
    def start_rank(self) -> int:
        """2 if its start value is written for it, 1 if that is its type's, and 0 if it has none."""
        layer = self.source and winner(self.source, "start")
        return 0 if not layer else 1 if layer.scope.definition.kind == "type" else 2

    @property
    def is_difference(self) -> bool:
        """Such as a temperature difference, which takes no offset when its unit is converted."""
        if self.source is None:
            return False
        annotations = [declaration.annotation for declaration in declarations(self.source)]
        for annotation in annotations + [scope.definition.annotation for scope in self.source.scopes]:
            if stated := re.search(r"absoluteValue ?= ?(\w+)", spell(annotation)):
                return stated[1] == "false"
        return False


class Variables:
    def __init__(self, flat: FlatModel, frozen: Collection[str] = ()) -> None:
        """`frozen` are scalar parameters to take as constants."""
        self.flat, self.symbols = flat, Symbols()
        self.events = Events(self.symbols)
        self.translate = Translator(flat, self.symbols, self.events, self, call_function, built_in)
        self._declared: dict[str, Node] = flat.tree["variables"]
        self._by_path: dict[str, list[str]] = defaultdict(list)
        self._members: dict[str, dict[str, None]] = defaultdict(dict)
        self._elements: dict[str, dict[str, None]] = defaultdict(dict)
        for name in self._declared:
            self._register(name)
        self._frozen, self._frozen_scalars = self._structural_parameters(), frozen
        self._values: dict[str, Value] = {"time": self.symbols.time}
        self._attributes: dict[tuple[str, str], list[ca.SX]] = {}
        self._under_way: set[str] = set()
        self.all = [variable for name in self._declared for variable in self._scalars(name)]
        self.by_name = {variable.name: variable for variable in self.all}

    def _register(self, name: str) -> None:
        self._by_path[without_subscripts(name)].append(name)
        parts = split_name(name)
        for count in range(1, len(parts)):
            owner = ".".join(parts[:count])
            self._members[owner][parts[count].partition("[")[0]] = None
            self._elements[owner.rpartition("[")[0] if owner.endswith("]") else owner][owner] = None

    def _scalars(self, name: str) -> list[Variable]:
        declaration, source = self._declared[name], self.flat.instances.get(without_subscripts(name))
        values: list[Value] = []
        # A parameter that needs an external function, say, is in the way only where it is used.
        with (
            contextlib.suppress(InputError)
            if self._is_parameter(name) and declaration["binding"]
            else contextlib.nullcontext()
        ):
            values = arrays.scalars(self.value(name))
        if not values or not isinstance(values[0], ca.SX):
            return []
        elements = zip(element_names(name, declaration["dims"]), values, strict=True)
        kind = self._kind(name)
        return [
            Variable(
                element, "constant" if element in self._frozen_scalars else kind, value, declaration, position, source
            )
            for position, (element, value) in enumerate(elements)
        ]

    def of_kind(self, *kinds: Kind) -> list[Variable]:
        return [variable for variable in self.all if variable.kind in kinds]

    def attribute(self, variable: Variable, name: str) -> ca.SX | None:
        """The scalar's share of an attribute such as start, which `each` may give once for a whole array."""
        if (node := variable.declaration.get(name)) is None:
            return None
        key = variable.declaration["name"], name
        if key not in self._attributes:
            self._attributes[key] = arrays.scalars(self.translate(node))
        return self._attributes[key][variable.position % len(self._attributes[key])]

    def start(self, variable: Variable) -> ca.SX:
        value = self.attribute(variable, "start") if variable.start_rank else None
        return ca.SX(variable.type == "Enumeration") if value is None else value

    def number(self, variable: Variable, attribute: str) -> float | None:
        """What an attribute comes to with the default parameters, if they decide it."""
        value = self.attribute(variable, attribute)
        return None if value is None or self.symbols.pace_of(value) > Pace.PARAMETER else self.symbols.number(value)

    def _is_parameter(self, name: str) -> bool:
        return any(word in self._declared[name]["variability"] for word in ("Parameter", "Constant"))

    def is_open_parameter(self, declaration: Node) -> bool:
        return "Parameter" in declaration["variability"] and False in (declaration["fixed"] or [])

    def _structural_parameters(self) -> set[str]:
        """Parameters that shaped the equations, with all that they are computed from: setting one would do nothing."""
        pending = [
            name
            for name, declaration in self._declared.items()
            if "Constant" in declaration["variability"] or declaration["is_discrete_type"]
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
            name = pending.pop()
            is_new = name not in frozen and name in self._declared and self._is_parameter(name)
            if is_new and not self.is_open_parameter(self._declared[name]):
                frozen.add(name)
                pending += self._references(self._declared[name]["binding"])
        return frozen

    def _references(self, node: Node | None) -> list[str]:
        names = referenced_names(node)
        return [
            n for name in names for n in ([name] if name in self._declared else self._by_path[without_subscripts(name)])
        ]

    def _is_at_top(self, name: str) -> bool:
        tree, owner = self.flat.tree, name.split(".")[0].split("[")[0]
        return "." not in name or owner in (*tree["top_level_connectors"], *tree["top_level_input_components"])

    def _is_input(self, name: str) -> bool:
        declaration, source = self._declared[name], self.flat.instances.get(without_subscripts(name))
        if "Input" not in declaration["causality"] or not self._is_at_top(name) or declaration["is_protected"]:
            return False
        return declaration["binding"] is None and not (source and withheld_binding(source))

    def _kind(self, name: str) -> Kind:
        declaration, tree = self._declared[name], self.flat.tree
        if name in self._frozen:
            return "constant"
        if self._is_parameter(name):
            follows_others = not self._frozen.issuperset(
                self._references(declaration["binding"] or declaration["start"])
            )
            closed = declaration["is_protected"] or tree["variable_final_flags"].get(name)
            if follows_others or closed or self.is_open_parameter(declaration):
                return "calculatedParameter"
            return "constant" if declaration["evaluate"] else "parameter"
        if self._is_input(name):
            return "input"
        is_output = self._is_at_top(name) and "Output" in declaration["causality"]
        return "output" if is_output else "local"

    def components(self, name: str) -> Value | None:
        """The flat name of a component, or an array of those of its elements."""
        if name in self._members:
            return name
        if name not in self._elements:
            return None
        places = {tuple(map(int, path.rpartition("[")[2][:-1].split(","))): path for path in self._elements[name]}
        return arrays.nest((places[place] for place in sorted(places)), max(places))

    def value(self, name: str) -> Value | None:
        if name in self._values:
            return self._values[name]
        if name in self._members:  # a whole record
            return {
                field: self.translate({"Flat": {"parts": [{"ident": f"{name}.{field}", "subs": []}]}})
                for field in self._members[name]
            }
        if name not in self._declared:
            ordinals = self.flat.tree["enum_literal_ordinals"]
            return ca.SX(ordinals[name]) if name in ordinals else None
        declaration, kind = self._declared[name], self._kind(name)
        names = element_names(name, declaration["dims"])
        if not names:
            elements = []
        elif self.is_open_parameter(declaration):
            elements = [self.symbols.new(element, Pace.INITIAL) for element in names]
        elif self._is_parameter(name):
            elements = self._parameter(name, names, kind)
        else:
            pace = Pace.HELD if declaration["is_discrete_type"] else Pace.CONTINUOUS
            elements = [self.symbols.new(element, pace) for element in names]
        self._values[name] = arrays.nest(elements, declaration["dims"])
        return self._values[name]

    def _parameter(self, name: str, names: list[str], kind: Kind) -> list[Value]:
        declaration, source = self._declared[name], self.flat.instances.get(without_subscripts(name))
        node = declaration["binding"] or (declaration["start"] if source and winner(source, "start") else None)
        if node is None:
            self.flat.refuse(declaration, f"the parameter '{name}', which has no fixed value", "Give it one with '='.")
        if name in self._under_way:
            raise InputError(f"{self.flat.place(declaration)}: '{name}' is computed from itself. Break the cycle.")
        self._under_way.add(name)
        try:
            value = self.translate(node)
        finally:
            self._under_way.remove(name)
        values = arrays.scalars(value) if arrays.shape(value) else [value] * len(names)  # given with `each`
        if len(values) != len(names):
            raise InputError(
                f"{self.flat.place(declaration)}: '{name}' has {len(names)} elements but is given {len(values)}."
            )
        if kind == "calculatedParameter" or not isinstance(values[0], ca.SX):
            return values
        values = [self.symbols.freeze(value) for value in values]
        for position, element in enumerate(names if kind == "parameter" else ()):
            if element not in self._frozen_scalars and values[position].is_constant():
                self.symbols.defaults[element] = float(values[position])
                values[position] = self.symbols.new(element, Pace.PARAMETER)
        return values
