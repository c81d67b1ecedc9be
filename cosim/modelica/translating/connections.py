"""Rumoca's connections held against the source: it joins the wrong elements where it cannot work out a subscript."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import casadi as ca

from cosim.modelica.reading.nodes import Node, variant
from cosim.modelica.translating import arrays
from cosim.modelica.translating.algorithms import loop_scopes
from cosim.modelica.translating.expressions import Scope
from cosim.modelica.translating.variables import Variables
from cosim.support.errors import InputError

Pair = tuple[str, str]


def check_connections(variables: Variables, equated: Iterable[tuple[ca.SX, ca.SX]]) -> None:
    """`equated` are the sides of Rumoca's equations for the connections. They must join what the source joins."""
    source = _Connections(variables)
    try:
        calls = [found for code in variables.flat.connections() for found in source.calls(code, Scope())]
    except InputError:  # a condition or a loop that only Rumoca can read
        return
    written = [(call, pair) for call, scope in calls for pair in source.pairs(call, scope)]
    made = [pair for one, other in equated for pair in source.potentials(one, other)]
    wanted, got = _sets(pair for _, pair in written), _sets(made)
    wrong = [call for call, pair in written if wanted[pair[0]] != got.get(pair[0], {pair[0]})]
    if wrong:
        texts = [variables.flat.source_text(call) for call in wrong]
        text = next((text for text in texts if "[" in text), texts[0])
        mend = "Connect single elements, with subscripts made of numbers, loop indices, scalar parameters, +, - and *."
        variables.flat.refuse(wrong[texts.index(text)], f"'{text}', for which Rumoca joins other elements", mend)


class _Connections:
    def __init__(self, variables: Variables) -> None:
        self._variables, self._translate = variables, variables.translate
        self._components = functools.cache(variables.components)

    def calls(self, statements: list[Node], scope: Scope) -> Iterator[tuple[Node, Scope]]:
        for kind, body in map(variant, statements):
            if kind == "For":
                for inner in loop_scopes(self._translate, body["indices"], scope):
                    yield from self.calls(body["equations"], inner)
            elif kind == "If":
                taken = (b["stmts"] for b in body["cond_blocks"] if self._translate.constant(b["cond"], scope))
                yield from self.calls(next(taken, body["else_block"]), scope)
            elif kind == "Call":
                yield body["value"]["BuiltinCall"], scope

    def pairs(self, call: Node, scope: Scope) -> list[Pair]:
        try:
            one, other = (self._connectors(variant(side)[1]["parts"], "", scope) for side in call["args"])
            return list(self._joined(one, other))
        except ValueError as error:
            flat = self._variables.flat
            flat.refuse(call, f"'{flat.source_text(call)}' ({error})", "Check its subscripts and sizes.")

    def _connectors(self, parts: list[Node], prefix: str, scope: Scope) -> list[Any]:
        """The elements of one side. None stands for a component that is switched off."""
        part, *rest = parts
        name = prefix + part["ident"]
        value = None if rest else self._variables.value(name)
        whole = self._components(name) if value is None else value
        if whole is None:
            return [None]
        chosen = _elements(arrays.select(whole, self._translate.subscripts(part["subs"], whole, scope)))
        if rest:
            return [connector for path in chosen for connector in self._connectors(rest, f"{path}.", scope)]
        if value is None:
            return [connector for path in chosen for connector in _elements(self._variables.value(path))]
        return chosen

    def _joined(self, ones: list[Any], others: list[Any]) -> Iterator[Pair]:
        if any(all(connector is None for connector in side) for side in (ones, others)):
            return
        if len(ones) != len(others):
            raise ValueError(f"one side has {len(ones)} elements and the other {len(others)}")
        for one, other in zip(ones, others, strict=True):
            if isinstance(one, dict) and isinstance(other, dict):
                for field in (field for field in one if field in other):
                    yield from self._joined(_elements(one[field]), _elements(other[field]))
            else:
                yield from self.potentials(one, other)

    def potentials(self, *sides: Any) -> Iterator[Pair]:
        """The names of the two, if a connection makes them equal."""
        if all(isinstance(side, ca.SX) and side.is_symbolic() for side in sides):
            one, other = (self._variables.by_name.get(side.name()) for side in sides)
            is_variable = one and one.kind in ("input", "output", "local")
            if one and other and is_variable and not (one.declaration["flow"] or one.declaration["stream"]):
                yield one.name, other.name


def _elements(value: Any) -> list[Any]:
    return list(value.flat) if arrays.shape(value) else [value]


def _sets(pairs: Iterable[Pair]) -> dict[str, frozenset[str]]:
    """For each name, all that the pairs join it to."""
    sets: dict[str, set[str]] = {}
    for pair in pairs:
        small, large = sorted((sets.setdefault(name, {name}) for name in pair), key=len)
        if small is not large:
            large |= small
            sets |= dict.fromkeys(small, large)
    distinct = {id(members): members for members in sets.values()}.values()
    return {name: members for members in map(frozenset, distinct) for name in members}
