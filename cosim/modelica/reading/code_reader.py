"""Reading the code that is withheld from Rumoca, with each name taken to the flat variable or the function it means."""

from collections.abc import Sequence

from cosim.modelica.reading.grammar import Arguments, Grammar
from cosim.modelica.reading.instances import binding_of, declarations, has_prefix, inner_of, refuse, walk, winner
from cosim.modelica.reading.lookup import Instance, Member, Scope
from cosim.modelica.reading.nodes import Node, split_name
from cosim.modelica.reading.syntax import Class, Component
from cosim.modelica.reading.tokens import Cursor, Token
from cosim.support.errors import InputError, suggest

ARGUMENT_NAMES = {
    "homotopy": ("actual", "simplified"),
    "semiLinear": ("x", "positiveSlope", "negativeSlope"),
    "delay": ("expr", "delayTime", "delayMax"),
    "assert": ("condition", "message", "level"),
    "sample": ("start", "interval"),
    "smooth": ("p", "expr"),
    "atan2": ("y", "x"),
    **dict.fromkeys(("div", "mod", "rem"), ("x", "y")),
    "linspace": ("x1", "x2", "n"),
}
"""Of the built-in functions whose arguments can be named."""
_BUILT_IN_LITERALS = {
    "AssertionLevel": ["warning", "error"],
    "StateSelect": ["never", "avoid", "default", "prefer", "always"],
}


class Functions:
    """The functions that have been read, in the table of those that Rumoca gave."""

    def __init__(self, table: dict[str, Node], top: Instance) -> None:
        self.table, self.top = table, top
        self._keys: dict[Instance, str] = {}

    def key(self, function: Instance) -> str:
        if function not in self._keys:
            definition = function.scopes[0].definition
            key = self._keys[function] = f"{definition.name.text} {len(self._keys)}"
            node = self.table[key] = {
                "name": function.scopes[0].full_name,
                "is_constructor": definition.kind != "function",
            }
            inputs = _inputs(function)
            others = [member for member in _components(function) if member not in inputs]
            node["inputs"] = [self._declared(member) for member in inputs]
            node["outputs"] = [self._declared(member) for member in others if "output" in member.element.prefixes]
            node["locals"] = [self._declared(member) for member in others if "output" not in member.element.prefixes]
            node["external"] = any(s.definition.is_external for s in function.scopes) or bool(
                function.member("constructor")
            )
            node["body"] = [
                statement
                for scope in function.scopes
                for statement in CodeReader([t for p in scope.definition.code for t in p], scope, self).statements()
            ]
        return self._keys[function]

    def _declared(self, member: Member) -> Node:
        layer, _ = binding_of(member.instance)
        sizes = Cursor(
            [*member.element.dimensions, *(t for s in member.instance.scopes for t in s.definition.dimensions)]
        )
        shape = []
        while size := sizes.until(","):
            is_open = len(size) == 1 and size[0].text == ":"
            shape.append(
                {"Colon": {}} if is_open else {"Expr": {"expr": CodeReader(size, member.scope, self).expression()}}
            )
            sizes.accept(",")
        return {
            "name": member.element.name.text,
            "shape_expr": shape,
            "default": layer and CodeReader(layer.modification.value, layer.scope, self).expression(),
            "fields": [self._declared(field) for field in _fields_with_values(member)],
        }


def has_records_with_values(function: Instance) -> bool:
    return any(map(_fields_with_values, _components(function)))


def _fields_with_values(variable: Member) -> list[Member]:
    """The fields of a function's record variable, if any of them starts from a default or a modifier."""
    record = variable.instance
    if record.built_in or has_prefix(record, "input") or binding_of(record)[0]:
        return []
    if not any(winner(field, "binding") for field in walk(record)):
        return []
    if any(declared.dimensions and declared.modification.arguments for declared in declarations(record)):
        refuse(variable.element.name, "a modifier on an array of records in a function", "Assign its values")
    return _components(record)


class CodeReader(Grammar):
    def __init__(self, tokens: Sequence[Token], scope: Scope, functions: Functions, prefix: str | None = None) -> None:
        """`prefix` is the flat name of the component whose code it is. A function has none."""
        super().__init__(tokens)
        self._scope, self._functions, self._prefix = scope, functions, prefix

    def reference(self, start: Token, parts: list[Node]) -> Node:
        names = [part["ident"] for part in parts]
        member = None if names[0] in self.indices else self._home(start).find(names[0])
        if member is None:
            if names[-1] in _BUILT_IN_LITERALS.get(names[0], ()):
                return self._number(start, _BUILT_IN_LITERALS[names[0]].index(names[-1]) + 1)
            if names[0] not in (*self.indices, "time", "end"):
                raise InputError(f"{start.place}: there is no '{names[0]}'. {suggest(names[0], self._scope.names)}")
        if member is None or (self._prefix is None and self._is_local(member)):
            return self.node("Local", start, parts=parts)
        owner, top = inner_of(member).owner, self._functions.top
        is_in_model = isinstance(member.element, Component) and (owner is top or top in owner.ancestors())
        if is_in_model and (self._prefix is not None or "constant" not in member.element.prefixes):
            own = split_name(self._prefix or "") if self._is_above(owner) else split_name(owner.path)
            prefix = [{"ident": name, "subs": []} for name in own[: len(list(owner.ancestors()))]]
            return self.node("Flat", start, parts=prefix + parts)
        return self._constant(start, member, parts)

    def _home(self, start: Token) -> Scope:
        return self._scope.root if start.text == "." else self._scope

    def _is_local(self, member: Member) -> bool:
        """Whether it is a variable of the function or the record's constructor that is being read."""
        owner = self._scope.instance
        is_code = owner.scopes[0].definition.kind in ("function", "record") and not list(owner.ancestors())
        return is_code and member.owner is owner and isinstance(member.element, Component)

    def _is_above(self, owner: Instance) -> bool:
        return owner is self._scope.instance or owner in self._scope.instance.ancestors()

    def _constant(self, start: Token, member: Member, parts: list[Node]) -> Node:
        """A literal of an enumeration, or a constant outside the model, whose value is read in its place."""
        name = ".".join(part["ident"] for part in parts)
        while isinstance(member.element, Class):
            literals, parts = (
                [text for scope in member.instance.scopes for text in scope.definition.literals],
                parts[1:],
            )
            if literals and not parts:
                return self.node("Range", start, start=self._number(start, 1), end=self._number(start, len(literals)))
            if parts and parts[0]["ident"] in literals:
                return self._number(start, literals.index(parts[0]["ident"]) + 1)
            if not parts or (inner := member.instance.member(parts[0]["ident"])) is None:
                raise InputError(f"{start.place}: there is no constant or variable '{name}'. Check the name.")
            member = inner
        while len(parts) > 1 and not parts[0]["subs"] and (field := member.instance.member(parts[1]["ident"])):
            member, parts = field, parts[1:]
        layer, fields = binding_of(member.instance)
        if layer is None:
            refuse(start, f"the constant '{name}', which has no value of its own")
        value = CodeReader(layer.modification.value, layer.scope, self._functions).expression()
        for part in [*({"ident": field, "subs": []} for field in fields), {**parts[0], "ident": ""}, *parts[1:]]:
            value = self.node("FieldAccess", start, base=value, field=part["ident"]) if part["ident"] else value
            value = self.node("Index", start, base=value, subscripts=part["subs"]) if part["subs"] else value
        return value

    def _number(self, start: Token, value: int) -> Node:
        return self.node("Literal", start, value={"Integer": value})

    def call(self, start: Token, name: list[str], arguments: Arguments) -> Node:
        chain = self._home(start).follow(name)
        if chain and isinstance(chain[-1].element, Class) and not chain[-1].instance.built_in:
            key = self._functions.key(chain[-1].instance)
            names = [m.element.name.text for m in _inputs(chain[-1].instance)]
            return self.node("FunctionCall", start, name={"name": key}, args=_in_order(start, names, arguments))
        if chain and chain[-1].instance.built_in:  # an enumeration's literal, from its number
            return arguments[0][0]
        if len(name) > 1:
            raise InputError(f"{start.place}: there is no function '{'.'.join(name)}'. Check the name.")
        if name == ["String"]:
            return self.node("StringConversion", start)
        ordered = _in_order(start, ARGUMENT_NAMES.get(name[0], ()), arguments)
        return self.node("BuiltinCall", start, function=name[0][0].upper() + name[0][1:], args=ordered)


def _in_order(start: Token, names: Sequence[str], arguments: Arguments) -> list[Node | None]:
    """With None for those that keep their defaults."""
    positional, named = arguments
    free = list(names[len(positional) :])
    for name in named.keys() - free:
        raise InputError(f"{start.place}: this call has no argument '{name}' left to give. {suggest(name, free)}")
    ordered = [*positional, *map(named.get, free)]
    while ordered and ordered[-1] is None:
        ordered.pop()
    return ordered


def _components(instance: Instance) -> list[Member]:
    """Those of a base class come first."""
    members = [member for member in instance.members() if isinstance(member.element, Component)]
    return sorted(
        members, key=lambda member: instance.completed.index(member.scope) if member.scope in instance.completed else -1
    )


def _inputs(function: Instance) -> list[Member]:
    if constructor := function.member("constructor"):
        return _inputs(constructor.instance)
    is_record = function.scopes[0].definition.kind == "record"
    return [member for member in _components(function) if is_record or "input" in member.element.prefixes]
