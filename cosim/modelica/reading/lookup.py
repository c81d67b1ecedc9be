"""Modelica's rules for finding a name, for inheritance and for the order of modifiers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from cosim.modelica.reading.syntax import Class, Component, Modification, SourceFile
from cosim.modelica.reading.tokens import Token
from cosim.support.errors import InputError, suggest

_ATTRIBUTES = {
    *("quantity", "unit", "displayUnit", "min", "max", "start", "fixed", "nominal", "unbounded", "stateSelect"),
}
_BUILT_IN_TYPES = ("Real", "Integer", "Boolean", "String", "enumeration")


@dataclass(frozen=True)
class Layer:
    """A modification, and where its names are looked up. In a list of layers, the first wins."""

    modification: Modification
    scope: "Scope"


@dataclass(eq=False)
class Scope:
    """The text of one class, as a part of an instance."""

    definition: Class
    instance: "Instance"
    enclosing: "Scope | None"
    names: set[str] = field(default_factory=set)

    def find(self, name: str) -> "Member | None":
        if not self.definition.is_short and name in self.names:
            return self.instance.member(name)
        for alias, target in sorted(self.definition.imports, key=lambda imported: imported[0] == "*"):
            if alias in (name, "*") and (found := self.root.follow([*target, name] if alias == "*" else target)):
                return found[-1]
        return self.enclosing.find(name) if self.enclosing else None

    def follow(self, parts: Sequence[str]) -> "list[Member]":
        """The member for each part of a dotted name, or nothing."""
        member, chain = self.find(parts[0]) if parts else None, []
        for part in parts[1:]:
            chain += [member] if member else []
            member = member.instance.member(part) if member else None
        return [*chain, member] if member else []

    @property
    def full_name(self) -> str:
        outer = self.enclosing.full_name if self.enclosing else ""
        return f"{outer}.{self.definition.name.text}".strip(".")

    @property
    def root(self) -> "Scope":
        return self.enclosing.root if self.enclosing else self


@dataclass(eq=False)
class Member:
    """A component or a class as it is in one instance, after any redeclaration."""

    element: Component | Class
    scope: Scope
    owner: "Instance"
    layers: list[Layer]
    """What modifies it from outside."""
    defaults: list[Layer] = field(default_factory=list)
    """What its constraining class gives."""
    replaced: list[Component | Class] = field(default_factory=list)
    _instance: "Instance | None" = field(default=None, init=False)

    @property
    def instance(self) -> "Instance":
        if self._instance is None:
            # It is known before it is complete, since a package may extend a class inside itself.
            self._instance = instance = Instance(self)
            if isinstance(self.element, Class):
                instance.inherit(self, [])
            else:
                layers = [*self.layers, Layer(self.element.modification, self.scope), *self.defaults]
                instance.names = instance.derive(self.element.type_name, self.scope, layers)
        return self._instance


class Instance:
    """A component or a class, with all that it inherits."""

    def __init__(self, origin: Member | None) -> None:
        self.origin = origin
        self.scopes: list[Scope] = []
        self.completed: list[Scope] = []
        """The same, with each base before the class that extends it."""
        self.layers: list[Layer] = []
        self.names: set[str] = set()
        self.protected_by_base: set[str] = set()
        """The names that came through a protected `extends`."""
        self.built_in: str | None = None
        self.is_known = True
        """False if one of its classes was not found, which is Rumoca's to report."""
        self._declared: dict[str, list[tuple[Scope, list[Layer]]]] = {}
        self._members: dict[str, Member] = {}

    @property
    def path(self) -> str:
        """The flat name, without subscripts."""
        if self.origin is None or isinstance(self.origin.element, Class):
            return ""
        return f"{self.origin.owner.path}.{self.origin.element.name.text}".lstrip(".")

    def ancestors(self) -> "Iterator[Instance]":
        if self.origin and isinstance(self.origin.element, Component):
            yield self.origin.owner
            yield from self.origin.owner.ancestors()

    def members(self) -> list[Member]:
        return [member for name in self._declared if (member := self.member(name))]

    def member(self, name: str) -> Member | None:
        if name in self._declared and name not in self._members:
            self._members[name] = self._resolve(name)
        return self._members.get(name)

    def derive(self, type_name: Sequence[str], scope: Scope, layers: list[Layer]) -> set[str]:
        """Take in the class of that name, and return the names that it brings."""
        chain = scope.follow(type_name)
        if chain and isinstance(chain[-1].element, Class):
            names = self.inherit(chain[-1], layers)
        elif type_name[0] in _BUILT_IN_TYPES:
            self.built_in, self.layers, names = type_name[0], layers, _ATTRIBUTES
        else:
            self.is_known, names = False, set()
        return names

    def inherit(self, member: Member, layers: list[Layer]) -> set[str]:
        definition = member.element
        assert isinstance(definition, Class)
        layers = layers + member.layers
        scope = self.declare(definition, member.scope, layers + member.defaults)
        if definition.extends_inherited:
            self.is_known = False
        for base in definition.bases:
            own = [Layer(base.modification, scope)]
            merged = layers + (own + member.defaults if definition.is_short else member.defaults + own)
            inherited = self.derive([part.text for part in base.name], scope, merged)
            self.check_names(own, inherited, base.name[-1].text)
            scope.names |= inherited
            self.protected_by_base |= inherited if base.is_protected else set()
        self.completed.append(scope)
        return scope.names

    def declare(self, definition: Class, enclosing: Scope | None, layers: list[Layer]) -> Scope:
        scope = Scope(definition, self, enclosing, set(definition.elements))
        self.scopes.append(scope)
        self.layers = self.layers + [layer for layer in layers if layer not in self.layers]
        for name in definition.elements:
            self._declared.setdefault(name, []).append((scope, layers))
        return scope

    def check_names(self, layers: list[Layer], names: set[str], owner: str) -> None:
        """Rumoca passes over most modifiers whose name is wrong."""
        for argument in (argument for layer in layers for argument in layer.modification.arguments):
            if self.is_known and (name := argument.path[0]).text not in names:
                raise InputError(f"{name.place}: {owner} has no '{name.text}' to modify. {suggest(name.text, names)}")

    def _without_repeats(self, name: str) -> list[tuple[Scope, list[Layer]]]:
        """An element that is inherited twice with the same modifiers counts once, and Rumoca keeps the first."""
        if len(self._declared[name]) == 1:
            return self._declared[name]
        distinct: dict[object, tuple[Scope, list[Layer]]] = {}
        for scope, layers in self._declared[name]:
            modifiers = (
                tuple(_meaning(token.text, layer.scope) for token in argument.tokens)
                for layer in layers
                for argument in layer.modification.arguments
                if argument.path[0].text == name
            )
            distinct.setdefault((scope.definition, *modifiers), (scope, layers))
        return list(distinct.values())

    def _resolve(self, name: str) -> Member:
        """Go from the first declaration outwards, through each redeclaration and modifier."""
        *derived, (scope, layers) = self._without_repeats(name)
        member = Member(scope.definition.elements[name], scope, self, [])
        if member.element.constraint:
            member.defaults = [Layer(member.element.constraint, scope)]
        waiting = [(s, outer) for s, outer in derived if "redeclare" in s.definition.elements[name].prefixes]
        is_final = "final" in member.element.prefixes
        for count in range(len(layers), -1, -1):
            for later in (s for s, outer in reversed(waiting) if len(outer) == count):
                member = _redeclared(member, later.definition.elements[name], later)
            for layer in layers[:count][-1:]:
                for argument in (a for a in layer.modification.arguments if a.path[0].text == name):
                    if is_final:
                        raise InputError(f"{argument.path[0].place}: '{name}' is final. Leave it as it is.")
                    is_final = any(prefix.text == "final" for prefix in argument.prefixes)
                    if argument.redeclared:
                        member = _redeclared(member, argument.redeclared, layer.scope)
                    else:
                        member.layers.insert(0, Layer(argument.modification, layer.scope))
        return member


def _meaning(word: str, scope: Scope) -> object:
    """One word may name different constants in two packages."""
    outside = None if word in scope.names else scope.find(word)
    return outside.element if outside else word


def _redeclared(member: Member, element: Component | Class, scope: Scope) -> Member:
    """The first declaration's own modifiers stay only if it names no constraining class."""
    old, kept = member.element, []
    if old.constraint is None and not member.replaced:
        own = [old.modification] if isinstance(old, Component) else [b.modification for b in old.bases if old.is_short]
        kept = [Layer(modification, member.scope) for modification in own]
    constraint = [Layer(element.constraint, scope)] if element.constraint else []
    defaults = constraint + member.layers + kept + member.defaults
    return replace(member, element=element, scope=scope, layers=[], defaults=defaults, replaced=[*member.replaced, old])


def global_scope(files: Mapping[Path, SourceFile]) -> Scope:
    """The classes of all files, each of which is given by its path from the folder of its library."""
    unnamed = Token("", Path(), 0, 0)
    top = Class(unnamed, "package")
    for path in sorted(files, key=lambda path: len(path.parts) - (path.name == "package.mo")):
        package, folders = top, path.parts[: -2 if path.name == "package.mo" else -1]
        for name in files[path].within or folders:
            inner = package.elements.setdefault(name, Class(unnamed, "package"))
            package = inner if isinstance(inner, Class) else package
        package.elements |= {definition.name.text: definition for definition in files[path].classes}
    return Instance(None).declare(top, None, [])
