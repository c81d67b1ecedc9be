"""Flat Modelica expressions as CasADi expressions. What is not listed here or in `operators` is refused."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import casadi as ca
import numpy as np

from cosim.modelica.reading.flat import FlatModel
from cosim.modelica.reading.nodes import Node, variant
from cosim.modelica.translating import arrays
from cosim.modelica.translating.arrays import Subscript, Value, elementwise
from cosim.modelica.translating.events import Events
from cosim.modelica.translating.symbols import Pace, Symbols
from cosim.support.errors import InputError
from cosim.support.size_limits import check_size

_OPERATORS = {
    **dict.fromkeys(("Add", "AddElem"), ca.plus),
    **dict.fromkeys(("Sub", "SubElem"), ca.minus),
    **dict.fromkeys(("Div", "DivElem"), ca.rdivide),
    **dict.fromkeys(("Exp", "ExpElem"), ca.power),
    "MulElem": ca.times,
}
_RELATIONS = {"Lt": ca.lt, "Le": ca.le, "Gt": ca.gt, "Ge": ca.ge, "Eq": ca.eq, "Neq": ca.ne}
_UNARY = {"Minus": lambda x: -x, "DotMinus": lambda x: -x, "Plus": lambda x: x, "Not": ca.logic_not}
TRUE, FALSE = ca.SX(1), ca.SX(0)


def both(one: ca.SX, other: ca.SX) -> ca.SX:
    for known, rest in ((one, other), (other, one)):
        if known.is_constant():
            return rest if float(known) else FALSE
    return ca.logic_and(one, other)


def either(one: ca.SX, other: ca.SX) -> ca.SX:
    for known, rest in ((one, other), (other, one)):
        if known.is_constant():
            return TRUE if float(known) else rest
    return ca.logic_or(one, other)


@dataclass(frozen=True)
class Scope:
    names: Mapping[str, Value] = field(default_factory=dict)
    """Loop indices and a function's own variables."""
    written: Mapping[str, Value] = field(default_factory=dict)
    """The model's variables that an algorithm has assigned to."""
    event_free: bool = False
    """Inside noEvent, smooth, a when clause or a function, where Modelica takes a relation literally."""
    guard: ca.SX = TRUE
    """Whether the code is reached. All branches are computed, but an assert counts only in the one that is taken."""
    depth: int = 0
    owner: str = ""
    """The component that the code is of, to name it in messages."""

    def with_names(self, names: Mapping[str, Value]) -> "Scope":
        return replace(self, names={**self.names, **names})

    def under(self, condition: ca.SX) -> "Scope":
        return replace(self, guard=both(self.guard, condition))


class Names(Protocol):
    def value(self, name: str) -> Value | None: ...
    def components(self, name: str) -> Value | None: ...


@dataclass
class Translator:
    flat: FlatModel
    symbols: Symbols
    events: Events
    names: Names
    call: Callable[["Translator", Node, Scope], list[Value]]
    built_in: Callable[["Translator", Node, Scope], Value]

    def __call__(self, node: Node, scope: Scope | None = None) -> Value:
        kind, body = variant(node)
        method = getattr(self, f"_{kind.lower()}", None)
        if method is None:
            self.flat.refuse(node, f"this kind of expression ({kind})")
        try:
            return method(body, scope or Scope())
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, NotImplementedError) as error:
            reason = error if type(error) is ValueError else "operands of the wrong kind"
            self.flat.refuse(node, f"'{self.flat.source_text(node)}' ({reason})")

    def constant(self, node: Node, scope: Scope) -> float:
        value = self.symbols.freeze(self(node, scope))
        if not value.is_constant():
            self.flat.refuse(node, "a size or a range that varies")
        return float(value)

    def sizes(self, nodes: Sequence[Node], scope: Scope) -> list[int]:
        sizes = [max(round(self.constant(node, scope)), 0) for node in nodes]
        check_size(
            "ARRAY_SIZE", math.prod(sizes), f"{self.flat.place(nodes) if math.prod(sizes) > 1 else ''}: this array"
        )
        return sizes

    def subscripts(self, subscripts: list[Node], array: Value, scope: Scope) -> list[Subscript]:
        if len(subscripts) > len(arrays.shape(array)):
            raise ValueError("more subscripts than dimensions")
        found: list[Subscript] = []
        for subscript, size in zip(subscripts, arrays.shape(array), strict=False):
            kind, body = variant(subscript)
            if kind != "Expr":
                found.append(ca.SX(body["value"]) if kind == "Index" else None)
                continue
            found.append(elementwise(self.symbols.freeze, self(body["expr"], scope.with_names({"end": ca.SX(size)}))))
            for index in (index for index in arrays.scalars(found[-1]) if not index.is_constant()):
                self.require(
                    both(index >= 1, index <= size), f"{self.flat.short_place(body)}: an index is out of range.", scope
                )
        return found

    def require(self, holds: ca.SX, message: str, scope: Scope, *, ends_the_run: bool = False) -> None:
        self.events.require(either(ca.logic_not(scope.guard), holds), message, ends_the_run=ends_the_run)

    def raises_event(self, operand: ca.SX, scope: Scope) -> bool:
        return not scope.event_free and self.symbols.pace_of(operand) == Pace.CONTINUOUS

    def _literal(self, body: Node, scope: Scope) -> Value:
        kind, value = variant(body["value"])
        return value if kind == "String" else ca.SX(float(value))

    def _stringconversion(self, body: Node, scope: Scope) -> Value:
        return arrays.UnknownText("...")

    def _varref(self, body: Node, scope: Scope) -> Value:
        parts = [{"ident": body["name"]["name"], "subs": body["subscripts"]}]
        first, *fields = parts[0]["ident"].split(".")
        if first in scope.names:
            names = [{"ident": name, "subs": []} for name in (first, *fields)]
            return self._local({"parts": [*names[:-1], {**names[-1], "subs": body["subscripts"]}]}, scope)
        return self._flat({**body, "parts": parts}, scope)

    def _local(self, body: Node, scope: Scope) -> Value:
        value: Value = {"time": self.symbols.time, **scope.names}
        for part in body["parts"]:
            value = _field(value, part["ident"])
            value = arrays.select(value, self.subscripts(part["subs"], value, scope))
        return value

    def _flat(self, body: Node, scope: Scope, prefix: str = "") -> Value:
        """A variable of the model, or the same one of each of an array of components."""
        part, *rest = body["parts"]
        name = prefix + part["ident"]
        if not rest and (value := scope.written[name] if name in scope.written else self.names.value(name)) is not None:
            return arrays.select(value, self.subscripts(part["subs"], value, scope))
        if (components := self.names.components(name)) is None:
            self.flat.refuse(body, f"the reference to '{name}'")
        members = arrays.select(nested_indices(components), self.subscripts(part["subs"], components, scope))

        def member(index: ca.SX) -> Value:
            if not index.is_constant():
                return arrays.select(arrays.stack([member(ca.SX(i + 1)) for i in range(components.size)]), [index])
            path = arrays.scalars(components)[int(float(index)) - 1]
            return self._flat({**body, "parts": rest}, scope, f"{path}.") if rest else self.names.value(path)

        if not arrays.shape(members):
            return member(members)
        found = arrays.stack([member(index) for index in members.flat])
        return found.reshape(members.shape + found.shape[1:])

    def _index(self, body: Node, scope: Scope) -> Value:
        if parts := _as_parts({"Index": body}, scope):
            return self._flat({**body, "parts": parts}, scope)
        base = self(body["base"], scope)
        return arrays.select(base, self.subscripts(body["subscripts"], base, scope))

    def _fieldaccess(self, body: Node, scope: Scope) -> Value:
        if parts := _as_parts({"FieldAccess": body}, scope):
            return self._flat({**body, "parts": parts}, scope)
        return _field(self(body["base"], scope), body["field"])

    def _unary(self, body: Node, scope: Scope) -> Value:
        return elementwise(_UNARY[body["op"]], self(body["rhs"], scope))

    def _binary(self, body: Node, scope: Scope) -> Value:
        chain = [body]  # a long sum leans to the left, and would overflow the stack
        while "Binary" in chain[-1]["lhs"]:
            chain.append(chain[-1]["lhs"]["Binary"])
        value = self(chain[-1]["lhs"], scope)
        for link in reversed(chain):
            value = self._operation(link, value, scope)
        return value

    def _operation(self, body: Node, left: Value, scope: Scope) -> Value:
        operator = body["op"]
        if operator in ("And", "Or"):
            if arrays.shape(left):
                return elementwise(both if operator == "And" else either, left, self(body["rhs"], scope))
            goes_on = left if operator == "And" else ca.logic_not(left)
            if goes_on.is_zero():
                return left
            return (both if operator == "And" else either)(left, self(body["rhs"], scope.under(goes_on)))
        right = self(body["rhs"], scope)
        if isinstance(left, str):
            return _on_strings(operator, left, right)
        if operator == "Mul":
            return arrays.multiply(left, right)
        if operator in _RELATIONS:
            return elementwise(lambda a, b: self._relation(body, a, b, scope), left, right)
        if operator == "Exp" and arrays.shape(left):
            raise ValueError("the power of a matrix")
        return elementwise(_OPERATORS[operator], left, right)

    def _relation(self, body: Node, left: ca.SX, right: ca.SX, scope: Scope) -> ca.SX:
        operator, place = _RELATIONS[body["op"]], {"span": body["span"]}
        if body["op"] in ("Eq", "Neq"):
            return operator(left, right)
        # Rumoca writes actualStream as an `if`, which the language lets a tool evaluate without events.
        if self.raises_event(left - right, scope) and "actualStream" not in self.flat.source_text(place):
            return self.events.relation(operator, left, right, place)
        self.events.kinks.append((left - right, place))
        return operator(left, right)

    def _if(self, body: Node, scope: Scope) -> Value:
        taken: list[tuple[ca.SX, Value]] = []
        for test, then in [*body["branches"], (None, body["else_branch"])]:
            condition = TRUE if test is None else self(test, scope)
            if not condition.is_zero():  # a branch that is never taken may index out of range
                taken.append((condition, self(then, scope.under(condition))))
                if condition.is_constant():
                    break
                scope = scope.under(ca.logic_not(condition))
        value = taken.pop()[1]
        for condition, other in reversed(taken):
            if self._differ_in_structure(other, value):
                condition = self.symbols.freeze(condition)
            value = arrays.choose(condition, other, value)
        return value

    def _differ_in_structure(self, one: Value, other: Value) -> bool:
        """Then a parameter that chooses between them cannot be left open."""
        if arrays.shape(one) != arrays.shape(other) or isinstance(one, str):
            return True
        rates = [
            {s.name() for item in arrays.scalars(value) for s in ca.symvar(item) if s.name().startswith("der(")}
            for value in (one, other)
        ]
        return rates[0] != rates[1]

    def _array(self, body: Node, scope: Scope) -> Value:
        elements = [self(element, scope) for element in body["elements"]]
        if body["kind"] == "Array":
            return arrays.stack(elements)
        return np.concatenate(
            [arrays.as_matrix(element) for element in elements], (body["kind"] == "Horizontal" and 1) or 0
        )

    def _arraycomprehension(self, body: Node, scope: Scope) -> Value:
        if body.get("filter"):
            raise ValueError("an array with a filter")
        *inner, index = body["indices"]
        element = {"ArrayComprehension": {**body, "indices": inner}} if inner else body["expr"]
        return arrays.stack([self(element, scope.with_names({index["name"]: i})) for i in self(index["range"], scope)])

    def _range(self, body: Node, scope: Scope) -> Value:
        start, end = self.constant(body["start"], scope), self.constant(body["end"], scope)
        step = self.constant(body["step"], scope) if body.get("step") else 1
        if step == 0:
            raise ValueError("a range with a step of 0")
        count = max(math.floor((end - start) / step + 1e-10) + 1, 0)
        check_size("ARRAY_SIZE", count, f"{self.flat.place(body)}: this range")
        return arrays.nest((ca.SX(start + i * step) for i in range(count)), [count])

    def _functioncall(self, body: Node, scope: Scope) -> Value:
        return self.call(self, body, scope)[0]

    def _builtincall(self, body: Node, scope: Scope) -> Value:
        return self.built_in(self, body, scope)


def nested_indices(array: Value) -> Value:
    return arrays.nest((ca.SX(i + 1) for i in range(len(arrays.scalars(array)))), arrays.shape(array))


def _on_strings(operator: str, left: str, right: str) -> Value:
    is_unknown = isinstance(left, arrays.UnknownText) or isinstance(right, arrays.UnknownText)
    if operator == "Add":
        return arrays.UnknownText(left + right) if is_unknown else left + right
    if is_unknown:
        raise ValueError("a comparison of strings that vary or are made from numbers")
    return ca.SX((left == right) == {"Eq": True, "Neq": False}[operator])


def _field(record: Value, name: str) -> Value:
    if not arrays.shape(record):
        return record[name]
    return arrays.stack([_field(element, name) for element in record])


def _as_parts(node: Node, scope: Scope) -> list[Node] | None:
    """The dotted name that a chain of subscripts and fields spells, if it starts at a variable of the model."""
    kind, body = variant(node)
    if kind == "VarRef" and body["name"]["name"].split(".")[0] not in scope.names:
        return [{"ident": body["name"]["name"], "subs": body["subscripts"]}]
    parts: Any = _as_parts(body["base"], scope) if kind in ("Index", "FieldAccess") else None
    if parts and kind == "FieldAccess":
        return [*parts, {"ident": body["field"], "subs": []}]
    return [*parts[:-1], {**parts[-1], "subs": body["subscripts"]}] if parts and not parts[-1]["subs"] else None
