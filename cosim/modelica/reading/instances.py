"""The tree of components that the source describes."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NoReturn

from cosim.modelica.reading.lookup import Instance, Layer, Member, Scope
from cosim.modelica.reading.syntax import Component
from cosim.modelica.reading.tokens import Token, references
from cosim.support.errors import InputError

OTHER_TOOL = "export the FMU with another tool, such as OpenModelica."


def refuse(token: Token, what: str, mend: str = "Rewrite it") -> NoReturn:
    raise InputError(f"{token.place}: the built-in compiler cannot translate {what}. {mend}, or {OTHER_TOOL}")


def walk(instance: Instance) -> Iterator[Instance]:
    """The instance and all components in it, whatever their conditions. An array is there once."""
    yield instance
    above = [ancestor.scopes[0].definition for ancestor in instance.ancestors()]
    if instance.scopes and above.count(instance.scopes[0].definition) < 2:  # a model may hold itself, if conditional
        for member in instance.members():
            if isinstance(member.element, Component) and not is_outer(member):
                yield from walk(member.instance)


def declarations(instance: Instance) -> list[Component]:
    """That of a component, and those that it replaces."""
    elements = [instance.origin.element, *instance.origin.replaced] if instance.origin else []
    return [element for element in elements if isinstance(element, Component)]


def has_prefix(instance: Instance, *prefixes: str) -> bool:
    return any(d.prefixes & set(prefixes) for i in (instance, *instance.ancestors()) for d in declarations(i))


def winner(instance: Instance, attribute: str) -> Layer | None:
    """The modifier that decides an attribute of a variable, or its `binding`."""
    for layer in instance.layers:
        given = [a.modification for a in layer.modification.arguments if a.path[0].text == attribute]
        for modification in [layer.modification] if attribute == "binding" else given:
            if modification.value:
                return Layer(modification, layer.scope)
    return None


def binding_of(variable: Instance) -> tuple[Layer | None, list[str]]:
    """The outermost value of a variable or of a record around it, and the way from that record to the variable."""
    best, best_fields, fields = winner(variable, "binding"), list[str](), list[str]()
    for inner, record in itertools.pairwise((variable, *variable.ancestors())):
        fields = [declarations(inner)[0].name.text, *fields]
        if (layer := winner(record, "binding")) and (best is None or _depth(layer.scope) <= _depth(best.scope)):
            best, best_fields = layer, fields
    return best, best_fields


def _depth(scope: Scope) -> tuple[int, int]:
    return len(list(scope.instance.ancestors())), scope.instance.scopes.index(scope)


def named_components(tokens: Sequence[Token], scope: Scope) -> Iterator[tuple[Token, Instance]]:
    """The components of the model that an expression names, with each `outer` taken to its `inner`."""
    for token, parts in references(tokens):
        member = scope.find(parts[0])
        for part in parts[1:]:
            member = member and inner_of(member).instance.member(part)
        if member and isinstance(member.element, Component):
            yield token, inner_of(member).instance


def is_outer(member: Member) -> bool:
    return member.element.prefixes & {"inner", "outer"} == {"outer"}


def inner_of(member: Member) -> Member:
    if "outer" not in member.element.prefixes:
        return member
    found = (ancestor.member(member.element.name.text) for ancestor in member.owner.ancestors())
    return next((inner for inner in found if inner and "inner" in inner.element.prefixes), member)
