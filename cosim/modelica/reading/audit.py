"""The flat form held against the source: each modifier, variable and equation must have arrived as it was written."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from cosim.modelica.reading.flat import FlatModel
from cosim.modelica.reading.instances import (
    binding_of,
    declarations,
    has_prefix,
    is_outer,
    named_components,
    refuse,
    walk,
    winner,
)
from cosim.modelica.reading.lookup import Instance, Layer, Scope
from cosim.modelica.reading.nodes import Node, find, referenced_names, without_subscripts
from cosim.modelica.reading.statements import Statement, statements
from cosim.modelica.reading.tokens import Token, references, spell
from cosim.modelica.reading.withheld import unseen_tokens, withheld_binding

_EXPRESSION_ATTRIBUTES = ("binding", "start", "min", "max", "nominal")
_KNOWN_CALLS = ("connect", "assert")


def audit(flat: FlatModel) -> set[str]:
    """Refuse what Rumoca lost, and return the parameters whose values it built in."""
    auditor = _Auditor(flat)
    for instance in walk(flat.top):
        auditor.check(instance)
    return auditor.built_in


class _Auditor:
    def __init__(self, flat: FlatModel) -> None:
        self._flat = flat
        self._variables: dict[str, list[Node]] = defaultdict(list)
        for name, variable in flat.tree["variables"].items():
            self._variables[without_subscripts(name)].append(variable)
        self._equations: dict[str, list[Node]] = defaultdict(list)
        for equation in flat.tree["equations"]:
            for owner in find(equation["origin"].get("ComponentEquation"), "component"):
                self._equations[without_subscripts(owner)].append(equation)
        self.built_in: set[str] = set()

    def check(self, instance: Instance) -> None:
        for declaration in declarations(instance):
            assert instance.origin
            self._freeze(declaration.condition + declaration.dimensions, instance.origin.scope)
        for member in filter(is_outer, instance.members()):
            if member.instance.built_in and member.instance.path in self._variables:
                name = member.element.name
                refuse(name, f"the outer variable '{name.text}'", "Put it in an outer record or model")
        if instance.built_in:
            self._check_variable(instance)
        elif instance.is_known and (self._beneath(instance) or not _may_be_absent(instance)):
            self._check_equations(instance)
            if layer := winner(instance, "binding"):
                self._freeze_folded(layer, [variable["binding"] for variable in self._beneath(instance)])

    def _beneath(self, instance: Instance) -> list[Node]:
        return [variable for member in walk(instance) for variable in self._variables.get(member.path, [])]

    def _freeze(self, tokens: Sequence[Token], scope: Scope) -> None:
        for _, named in named_components(tokens, scope):
            self.built_in.update(variable["name"] for variable in self._beneath(named))

    def _check_variable(self, instance: Instance) -> None:
        variables, name = self._variables.get(instance.path, []), declarations(instance)[0].name
        if not variables and not _may_be_absent(instance):
            refuse(name, f"'{instance.path}', which Rumoca leaves out")
        for attribute in _EXPRESSION_ATTRIBUTES:
            layer, fields = binding_of(instance) if attribute == "binding" else (winner(instance, attribute), [])
            if attribute == "binding" and withheld_binding(instance):
                continue
            if attribute == "start" and has_prefix(instance, "parameter", "constant") and binding_of(instance)[0]:
                continue  # it has no meaning there
            if layer and variables:
                nodes = [variable[attribute] for variable in variables]
                if not all(self._arrived(node, layer, fields, instance) for node in nodes):
                    _refuse_lost(layer, instance)
                if not fields:
                    self._freeze_folded(layer, nodes)
            elif attribute == "binding" and any(variable["binding"] for variable in variables):
                refuse(name, f"'{instance.path}', to which Rumoca gives a value that it does not have")
        for attribute in ("fixed", "unit"):
            if layer := winner(instance, attribute):
                text = spell(layer.modification.value)
                wanted = {"true": {True}, "false": {False}}.get(text)
                if wanted and any(set(variable["fixed"] or [None]) != wanted for variable in variables):
                    _refuse_lost(layer, instance)
                if re.fullmatch(r'"[^"\\]+"', text) and any(variable["unit"] != text[1:-1] for variable in variables):
                    _refuse_lost(layer, instance)

    def _arrived(self, node: Node | None, layer: Layer, fields: list[str], instance: Instance) -> bool:
        """Whether `node` was made from the modifier, or from a variable, record or constructor that it names."""
        value = layer.modification.value
        if self._flat.comes_from(node, [value]):
            return True
        named = [source for _, source in named_components(value, layer.scope)]
        if fields:
            named += [chain[-1].instance for _, parts in references(value) if (chain := layer.scope.follow(parts))]
        for source in {_field(record, fields) for record in named} - {instance}:
            if source and source.path in map(without_subscripts, referenced_names(node)):
                return True
            further, inner_fields = binding_of(source) if source else (None, [])
            if source and further and self._arrived(node, further, inner_fields, source):
                return True
        return False

    def _freeze_folded(self, layer: Layer, nodes: list[Any]) -> None:
        """A parameter that the modifier names and its flat form does not was replaced by its value."""
        used = {without_subscripts(name) for name in referenced_names(nodes)}
        for _, named in named_components(layer.modification.value, layer.scope):
            missed = [v["name"] for v in self._beneath(named) if without_subscripts(v["name"]) not in used]
            self.built_in.update(missed if named.path not in used else [])

    def _check_equations(self, instance: Instance) -> None:
        written = [tokens for scope in instance.scopes for tokens in scope.definition.code]
        for equation in self._equations.get(instance.path, []) if instance.path else []:
            if not self._flat.comes_from(equation, written):
                name = declarations(instance)[0].name
                refuse(name, f"'{instance.path}', to which Rumoca gives the equations of another class")
        for scope in instance.scopes:
            unseen = unseen_tokens(scope.definition)
            for statement in (s for s in statements(scope.definition.code) if s.tokens[0] not in unseen):
                self._freeze(statement.ranges, scope)
                if statement.call == "connect":
                    self._freeze([*statement.conditions, *_subscripts(statement.tokens)], scope)
                if statement.call and statement.call not in _KNOWN_CALLS:
                    refuse(statement.tokens[0], f"the call of '{statement.call}' as an equation", "Use assert")
                if statement.call == "assert":
                    self._check_assert(statement, scope)

    def _check_assert(self, statement: Statement, scope: Scope) -> None:
        self._freeze(statement.conditions, scope)
        if statement.is_branch_in_loop or _varies(statement.conditions, scope):
            what = "an assert under an if on variables, or under an if in a for loop"
            refuse(statement.tokens[0], what, "Put the condition into it, as in assert(not a or b, ...)")


def _field(record: Instance, fields: list[str]) -> Instance | None:
    if not fields:
        return record
    member = record.member(fields[0])
    return _field(member.instance, fields[1:]) if member else None


def _refuse_lost(layer: Layer, instance: Instance) -> None:
    value = layer.modification.value
    what = f"the value '{spell(value)}' for '{instance.path}', which Rumoca drops"
    refuse(value[0], what, "Give it in a plain modifier, as in a(k=1)")


def _may_be_absent(instance: Instance) -> bool:
    return any(d.condition or d.dimensions for i in (instance, *instance.ancestors()) for d in declarations(i))


def _varies(tokens: Sequence[Token], scope: Scope) -> bool:
    variables = (named for _, named in named_components(tokens, scope))
    return any(t.text == "time" for t in tokens) or not all(has_prefix(v, "parameter", "constant") for v in variables)


def _subscripts(tokens: Sequence[Token]) -> Iterator[Token]:
    depth = 0
    for token in tokens:
        depth += (token.text == "[") - (token.text == "]")
        if depth or token.text == "]":
            yield token
