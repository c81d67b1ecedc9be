"""Functions and constants that use a class which a model or a package around them has had redeclared.

Rumoca keeps one copy of such a function or constant, whatever each component redeclares. `code_reader` does not.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

from cosim.modelica.reading.instances import declarations, has_prefix, refuse, walk, winner
from cosim.modelica.reading.lookup import Instance, Layer, Member, Scope
from cosim.modelica.reading.syntax import Class, Component
from cosim.modelica.reading.tokens import Token, references
from cosim.modelica.reading.withheld import unseen_tokens, withheld_binding


class Doubt(NamedTuple):
    """A variable's value or attribute that uses such a name. Rumoca may or may not get it right."""

    variable: Instance
    attribute: str
    layer: Layer
    token: Token


def doubts(model: Instance) -> list[Doubt]:
    """Any other use that Rumoca sees is refused, since its result cannot be checked."""
    misread = dict.fromkeys(misread_names(model))
    found: list[Doubt] = []
    covered: set[Token] = set()
    for variable in (instance for instance in walk(model) if instance.built_in):
        covered.update(token for layer in variable.layers for token in layer.modification.value)
        for attribute in ("binding", "start", "min", "max", "nominal"):
            if (layer := winner(variable, attribute)) and layer != withheld_binding(variable):
                covered.update(layer.modification.value)
                found += [Doubt(variable, attribute, layer, t) for t in layer.modification.value if t in misread][:1]
    for token in (token for token in misread if token not in covered):
        refuse_misread(token)
    return found


def refuse_misread(token: Token) -> NoReturn:
    what = f"'{token.text}' here, since it uses a redeclared class"
    refuse(token, what, "Use it in an equation, not in a parameter or a modifier")


def misread_names(model: Instance) -> Iterator[Token]:
    """The uses of those functions and constants in the code that Rumoca sees."""
    depends = functools.cache(lambda member: _depends(member, set()))
    for instance in walk(model):
        for tokens, scope in _code(instance, is_seen_only=True):
            for token, parts in references(tokens):
                chain = scope.follow(parts)
                if chain and isinstance(chain[0].element, Class) and depends(chain[-1]):
                    yield token


def _depends(member: Member, seen: set[Member]) -> bool:
    """Whether a function, a record or a constant uses a redeclared class, also through others."""
    element = member.element
    is_constant = isinstance(element, Component) and has_prefix(member.instance, "constant")
    if member in seen or not (is_constant or (isinstance(element, Class) and element.kind in ("function", "record"))):
        return False
    seen.add(member)
    return any(any(map(_is_redeclared, chain)) or _depends(chain[-1], seen) for chain in _used(member.instance))


def _used(whole: Instance) -> Iterator[list[Member]]:
    for instance in walk(whole):
        names = [(parts, scope) for tokens, scope in _code(instance) for _, parts in references(tokens)]
        names += [([t.text for t in base.name], scope) for scope in instance.scopes for base in scope.definition.bases]
        names += [(d.type_name, instance.origin.scope) for d in declarations(instance)[:1] if instance.origin]
        yield from filter(None, (scope.follow(parts) for parts, scope in names))


def _is_redeclared(member: Member) -> bool:
    """Rumoca does keep packages apart that redeclare the class among their own elements."""
    holder = member.scope.definition
    is_in_package = holder.kind == "package" and member.element in holder.elements.values()
    return isinstance(member.element, Class) and bool(member.replaced) and not is_in_package


def _code(instance: Instance, is_seen_only: bool = False) -> Iterator[tuple[Sequence[Token], Scope]]:
    for declaration in declarations(instance)[:1]:
        assert instance.origin
        yield from ((tokens, instance.origin.scope) for tokens in (declaration.dimensions, declaration.condition))
    for layer in instance.layers:
        if not (is_seen_only and layer == withheld_binding(instance)):
            yield layer.modification.value, layer.scope
        yield from ((argument.modification.value, layer.scope) for argument in layer.modification.arguments)
    for scope in instance.scopes:
        unseen = unseen_tokens(scope.definition) if is_seen_only else set()
        yield from (([token for token in piece if token not in unseen], scope) for piece in scope.definition.code)
