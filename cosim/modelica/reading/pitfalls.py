"""Constructs that Rumoca gets wrong without a trace in the flat form, refused from the source alone."""

from collections.abc import Iterator, Sequence

from cosim.modelica.reading.code_reader import ARGUMENT_NAMES
from cosim.modelica.reading.instances import declarations, has_prefix, named_components, refuse, walk, winner
from cosim.modelica.reading.lookup import Instance, Layer, Scope
from cosim.modelica.reading.statements import statements
from cosim.modelica.reading.syntax import Class, Component, Modification
from cosim.modelica.reading.tokens import Cursor, Token, references
from cosim.modelica.reading.withheld import unseen_tokens, withheld_binding


def refuse_pitfalls(model: Instance) -> None:
    _Search().run(model)


class _Search:
    def __init__(self) -> None:
        self._seen: set[Class | Component] = set()
        self._read_from_outside: dict[Component | Class, Token] = {}

    def run(self, model: Instance) -> None:
        instances = list(walk(model))
        for instance in instances:
            self._check(instance)
        for instance in instances:
            for declaration in declarations(instance):
                if (token := self._read_from_outside.get(declaration)) and _is_modified(instance, set()):
                    what = f"the modified constant '{token.text}' in a nested class"
                    refuse(token, what, "Pass it as an input or a parameter")

    def _check(self, instance: Instance) -> None:
        for declaration in declarations(instance)[:1]:
            assert instance.origin
            origin = instance.origin
            own = [*origin.layers, Layer(declaration.modification, origin.scope), *origin.defaults]
            instance.check_names(own, instance.names, ".".join(declaration.type_name))
            self._check_name(declaration.name, declaration.type_name, origin.scope)
            self._check_code([declaration.dimensions, declaration.condition], origin.scope)
        on_file = winner(instance, "binding") if instance.path.endswith(".tableOnFile") else None
        if on_file and (value := on_file.modification.value[0]).text == "true":
            refuse(value, "a table in a file", "Give its data as `table`, or feed an input from a scenario's table")
        for layer in instance.layers:
            self._check_modifier(layer, instance)
        for scope in instance.scopes:
            self._check_code(scope.definition.code, scope)
            unseen = set() if scope.definition.kind == "function" else unseen_tokens(scope.definition)
            _check_named_arguments([token for piece in scope.definition.code for token in piece if token not in unseen])
            for base in scope.definition.bases:
                self._check_name(base.name[0], [part.text for part in base.name[:-1]], scope)

    def _check_modifier(self, layer: Layer, instance: Instance) -> None:
        values = list(_values(layer.modification))
        self._check_code(values, layer.scope)
        if layer != withheld_binding(instance):
            _check_named_arguments(layer.modification.value)
        for argument in layer.modification.arguments:
            for inner in (a for a in argument.modification.arguments if a.redeclared):
                name = inner.path[0]
                mend = f"Redeclare it where '{argument.path[0].text}' is declared"
                refuse(name, f"the redeclaration of '{name.text}' inside another modifier", mend)
        if layer.scope.definition.is_short and not instance.built_in:
            self._check_short_class([token for value in values for token in value], layer.scope)

    def _check_short_class(self, values: list[Token], scope: Scope) -> None:
        """Rumoca looks for a name inside the class first, and takes the default value of what it finds outside."""
        mend = "Put the modifier on the component"
        for token, parts in references(values):
            if scope.instance.member(parts[0]):
                refuse(token, f"'{token.text}' in a short definition of a class that has a '{token.text}' too", mend)
        for token, named in named_components(values, scope) if scope.definition.kind != "function" else ():
            if not has_prefix(named, "constant"):
                refuse(token, f"'{token.text}', which is no constant, in a short class definition", mend)
            self._read_from_outside[declarations(named)[0]] = token

    def _check_code(self, code: Sequence[Sequence[Token]], scope: Scope) -> None:
        for token, parts in (found for tokens in code for found in references(tokens)):
            self._check_name(token, parts, scope)

    def _check_name(self, token: Token, parts: Sequence[str], scope: Scope) -> None:
        """Follow a name into the packages, functions and constants that it uses."""
        chain = scope.follow(parts)
        if chain and chain[0].element.prefixes >= {"inner", "outer"} and _is_taken_for_inner(token, scope):
            refuse(token, f"'{parts[0]}', which is both inner and outer", "Give the two different names")
        if chain and not scope.definition.is_short:
            namesake = scope.instance.member(parts[0])
            if namesake and namesake is not chain[0]:
                what = f"'{parts[0]}' here, as a class that extends this one has another '{parts[0]}'"
                refuse(token, what, "Rename one of the two")
            if isinstance(chain[0].element, Component):
                if namesake:
                    return
                self._read_from_outside[chain[0].element] = token
        for member in chain:
            element = member.element
            if isinstance(element, Class) and "outer" in element.prefixes:
                refuse(token, f"the outer class '{element.name.text}'", "Make it replaceable and redeclare it")
            for used in (member, member.owner.origin):
                if used and isinstance(used.element, Class) and used.element.kind in ("package", "function"):
                    _check_class_modifiers(used.instance)
            if element not in self._seen and (isinstance(element, Component) or element.kind == "function"):
                self._seen.add(element)
                for instance in walk(member.instance):
                    self._check(instance)


def _is_taken_for_inner(token: Token, scope: Scope) -> bool:
    """A name that is both inner and outer means the outer one, but Rumoca knows that only in a connect."""
    is_connected = any(s.call == "connect" and token in s.tokens for s in statements(scope.definition.code))
    return not is_connected and token not in unseen_tokens(scope.definition)


def _check_named_arguments(tokens: Sequence[Token]) -> None:
    """Rumoca takes the arguments of a built-in function by their position, whatever their names."""
    for number, token in enumerate(tokens):
        if token.text in ARGUMENT_NAMES and (number == 0 or tokens[number - 1].text != "."):
            arguments = Cursor(Cursor(tokens[number + 1 :]).bracketed("("))
            for expected in ARGUMENT_NAMES[token.text]:
                if arguments.peek(1) == "=" and arguments.peek() != expected:
                    order = ", ".join(ARGUMENT_NAMES[token.text])
                    refuse(token, f"the arguments of {token.text} in this order here", f"Give them as ({order})")
                arguments.until(",")
                arguments.accept(",")


def _check_class_modifiers(instance: Instance) -> None:
    """Rumoca lets a package's modifier leak into its base and its siblings, and drops that of a function's base."""
    for layer in instance.layers:
        for name in (argument.path[0] for argument in layer.modification.arguments if not argument.redeclared):
            if instance.scopes[0].definition.kind == "package":
                refuse(name, f"the modifier of '{name.text}' on a package", "Use a record of parameters")
            if len(instance.scopes) > 2 or _has_own_code(instance):
                refuse(name, f"the modifier of '{name.text}' on a function's base", "Pass it as an argument")


def _is_modified(constant: Instance, seen: set[Instance]) -> bool:
    """Whether its value, or one that it is computed from, is not that of its declaration."""
    layer = winner(constant, "binding")
    if layer is None or constant in seen:
        return False
    if layer.modification is not declarations(constant)[0].modification:
        return True
    named = (other for _, other in named_components(layer.modification.value, layer.scope))
    return any(_is_modified(other, seen | {constant}) for other in named if layer.scope.instance in other.ancestors())


def _has_own_code(function: Instance) -> bool:
    return bool(function.scopes[0].definition.code or function.scopes[0].definition.elements)


def _values(modification: Modification) -> Iterator[list[Token]]:
    yield modification.value
    for argument in modification.arguments:
        yield from _values(argument.modification)
