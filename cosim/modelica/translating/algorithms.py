"""Functions and algorithms, run on symbols. Every branch is run, and its assignments count where its guard is true."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca

from cosim.modelica.reading.nodes import Node, find, variant
from cosim.modelica.translating import arrays
from cosim.modelica.translating.arrays import Value
from cosim.modelica.translating.expressions import FALSE, TRUE, Scope, Translator, both, either
from cosim.modelica.translating.symbols import Pace
from cosim.modelica.translating.tables import table_call

MOST_ROUNDS = 100
"""Of a while loop whose condition varies. It is written out that often, and the run stops if it needs more."""
_MOST_CONSTANT_ROUNDS, _DEEPEST_CALL = 100_000, 40
_WARNING_LEVEL = 1
_UNSET = ca.SX(math.nan)
_NAMED = "__rumoca_named_arg__."


def call_function(translate: Translator, call: Node, scope: Scope) -> list[Value]:
    """The outputs of a function, as expressions of its arguments."""
    flat = translate.flat
    function = flat.function(call["name"]["name"])
    if function is None:
        flat.refuse(call, f"the call of '{call['name']['name']}'")
    name = function["name"]
    if name.startswith("Modelica.Utilities.Streams.print"):
        return []
    if name == "Modelica.Utilities.Streams.error":  # external, but the library defines it as an assert that fails
        translate.require(FALSE, f"{scope.owner or flat.name}: {_text(call['args'])}", scope)
        return []
    if scope.depth > _DEEPEST_CALL:
        flat.refuse(call, f"the recursive function '{name}', whose depth varies")
    given = {}
    for declared, argument in zip(function["inputs"], call["args"], strict=False):
        label = argument and argument.get("FunctionCall", {}).get("name", {}).get("name", "")
        if label and label.startswith(_NAMED):
            given[label.removeprefix(_NAMED)] = translate(argument["FunctionCall"]["args"][0], scope)
        elif argument:
            given[declared["name"]] = translate(argument, scope)
    if len(call["args"]) > len(function["inputs"]):
        raise ValueError("too many arguments")
    return _apply(translate, function, given, call, scope)


def all_results(translate: Translator, node: Node, scope: Scope) -> list[Value]:
    """Of the right side of `(a, b) = f(x)`."""
    if "FunctionCall" not in node:
        translate.flat.refuse(node, f"'{translate.flat.source_text(node)}' with several results")
    return translate.call(translate, node["FunctionCall"], scope)


def _apply(translate: Translator, function: Node, given: dict[str, Value], call: Node, scope: Scope) -> list[Value]:
    ranks = {declared["name"]: _rank(declared) for declared in function["inputs"]}
    if many := [name for name, value in given.items() if len(arrays.shape(value)) > ranks[name]]:  # one call for each
        rows = zip(*(given[name] for name in many), strict=True)
        results = (_apply(translate, function, given | dict(zip(many, row, strict=True)), call, scope) for row in rows)
        return [arrays.stack([result[0] for result in results])]
    if function.get("external"):
        if (result := table_call(translate, function["name"], given, call, scope)) is None:
            translate.flat.refuse(call, f"the external function '{function['name']}'")
        return [result]

    names = dict(given)
    inner = Scope(names, event_free=True, guard=scope.guard, depth=scope.depth + 1, owner=scope.owner)
    waiting = [d for d in (*function["inputs"], *function["outputs"], *function["locals"]) if d["name"] not in given]
    while waiting:  # a default or a size may name a variable that is declared after it
        unset = {declared["name"] for declared in waiting}
        declared = next((d for d in waiting if not unset & set(_mentioned(d))), waiting[0])
        waiting.remove(declared)
        if not declared.get("default") and declared in function["inputs"]:
            raise ValueError(f"no value for the input {declared['name']}")
        names[declared["name"]] = _first_value(translate, declared, inner)
    if function["is_constructor"]:
        return [{declared["name"]: names[declared["name"]] for declared in function["inputs"]}]
    Run(translate, names, {}).block(function["body"], inner, TRUE)
    return [names[declared["name"]] for declared in function["outputs"]]


def _first_value(translate: Translator, declared: Node, scope: Scope) -> Value:
    if declared.get("default"):
        return translate(declared["default"], scope)
    fields = {field["name"]: _first_value(translate, field, scope) for field in declared.get("fields", [])}
    return arrays.fill(fields or _UNSET, _sizes(translate, declared, scope))


def _mentioned(declared: Node) -> Iterator[str]:
    yield from (body["name"]["name"] for body in find(declared, "VarRef"))
    yield from (body["parts"][0]["ident"] for body in find(declared, "Local"))


def _rank(declared: Node) -> int:
    return len(declared.get("shape_expr") or declared.get("effective_type", {}).get("dimensions") or [])


def _sizes(translate: Translator, declared: Node, scope: Scope) -> list[int]:
    sizes = []
    for kind, body in map(variant, declared.get("shape_expr") or []):
        sizes.append(translate.sizes([body["expr"]], scope)[0] if kind == "Expr" else body.get("value", 0))
    return sizes or declared.get("effective_type", {}).get("dimensions") or []


def loop_scopes(translate: Translator, indices: Sequence[Node], scope: Scope) -> Iterator[Scope]:
    if not indices:
        yield scope
        return
    for value in translate(indices[0]["range"], scope):
        yield from loop_scopes(translate, indices[1:], scope.with_names({indices[0]["ident"]: value}))


def when_branches(translate: Translator, blocks: list[Node], scope: Scope) -> Iterator[tuple[ca.SX, list[Node]]]:
    """Whether each branch is active, and its body."""
    earlier = FALSE
    for block in blocks:
        conditions = arrays.scalars(translate(block["cond"], scope))
        rises = arrays.reduce(either, [translate.events.rises(condition, block["cond"]) for condition in conditions], 0)
        yield both(rises, ca.logic_not(earlier)), block["stmts"]
        earlier = either(earlier, rises)


def call_for_effect(translate: Translator, call: Node, scope: Scope) -> None:
    """assert, terminate, reinit, or a function that has asserts in it."""
    kind, body = variant(call)
    name, arguments = body["function"] if kind == "BuiltinCall" else "", body.get("args", [])
    if name == "Assert":
        check(translate, dict(zip(("condition", "message", "level"), arguments, strict=False)), scope)
    elif name == "Terminate":
        translate.require(FALSE, _text(arguments), scope, ends_the_run=True)
    elif name == "Reinit":
        states, values = (arrays.scalars(translate(argument, scope)) for argument in arguments)
        translate.events.resets += [(x, scope.guard, value, call) for x, value in zip(states, values, strict=True)]
    elif kind == "FunctionCall":
        translate.call(translate, body, scope)
    else:
        translate.flat.refuse(call, f"'{translate.flat.source_text(call)}' on its own")


def check(translate: Translator, assertion: Node, scope: Scope) -> None:
    level = assertion.get("level")
    if level is None or (
        "warning" not in translate.flat.source_text(level) and translate.constant(level, scope) != _WARNING_LEVEL
    ):
        holds = translate(assertion["condition"], replace(scope, event_free=True))
        translate.require(holds, f"{scope.owner or translate.flat.name}: {_text(assertion['message'])}", scope)


def _text(message: object) -> str:
    return "".join(text for text in find(message, "String") if isinstance(text, str))


class Run:
    """One call of a function, or one algorithm of a model."""

    def __init__(self, translate: Translator, names: dict[str, Value], written: dict[str, Value]) -> None:
        self._translate, self._names, self._written = translate, names, written
        self._returned = self._left_loop = FALSE

    def block(self, statements: list[Node], outer: Scope, guard: ca.SX) -> None:
        """`guard` says whether the block is reached, given that the function or algorithm is."""
        for statement in statements:
            reached = both(guard, ca.logic_not(either(self._returned, self._left_loop)))
            if reached.is_zero():
                return
            try:
                self._statement(statement, outer, reached)
            except ValueError as error:
                if type(error) is not ValueError:
                    raise
                self._translate.flat.refuse(statement, f"this statement ({error})")

    def _scope(self, outer: Scope, guard: ca.SX) -> Scope:
        return replace(outer, names=self._names, written=self._written).under(guard)

    def _statement(self, statement: Node, outer: Scope, guard: ca.SX) -> None:
        translate, scope = self._translate, self._scope(outer, guard)
        kind, body = variant(statement)
        match kind:
            case "Assignment" if "Tuple" in body.get("target", {}):
                results = all_results(translate, body["value"], scope)
                self._assign_all(body["target"]["Tuple"]["elements"], results, scope, guard)
            case "Assignment":
                self._assign_all([body.get("target") or body["comp"]], [translate(body["value"], scope)], scope, guard)
            case "FunctionCall":
                results = translate.call(translate, {**body, "name": body["comp"]}, scope)
                self._assign_all(body["outputs"], results, scope, guard)
            case "If":
                for block in body["cond_blocks"]:
                    condition = translate(block["cond"], self._scope(outer, guard))
                    self.block(block["stmts"], outer, both(guard, condition))
                    if (guard := both(guard, ca.logic_not(condition))).is_zero():
                        return
                self.block(body.get("else_block") or [], outer, guard)
            case "When":
                for active, statements in list(when_branches(translate, body["blocks"], scope)):
                    self.block(statements, replace(outer, event_free=True), both(guard, active))
            case "For" | "While":
                left_before, self._left_loop = self._left_loop, FALSE
                (self._for if kind == "For" else self._while)(body, outer, guard)
                self._left_loop = left_before
            case "Return":
                self._returned = either(self._returned, guard)
            case "Break":
                self._left_loop = either(self._left_loop, guard)
            case "Assert":
                check(translate, body, scope)
            case "Call":
                call_for_effect(translate, body["value"], scope)
            case _:
                translate.flat.refuse(statement, f"this {kind.lower()} in an algorithm")

    def _for(self, body: Node, outer: Scope, guard: ca.SX) -> None:
        indices = [index["ident"] for index in body["indices"]]
        hidden = {index: self._names[index] for index in indices if index in self._names}
        for scope in list(loop_scopes(self._translate, body["indices"], self._scope(outer, guard))):
            self._names.update({index: scope.names[index] for index in indices})
            self.block(body["equations"], outer, guard)
        for index in indices:
            self._names.pop(index, None)
        self._names.update(hidden)

    def _while(self, body: Node, outer: Scope, guard: ca.SX) -> None:
        translate, loop = self._translate, body.get("block", body)
        outer, varying_rounds, goes_on = replace(outer, event_free=True), 0, TRUE
        for _ in range(_MOST_CONSTANT_ROUNDS):
            goes_on = both(goes_on, ca.logic_not(either(self._returned, self._left_loop)))
            goes_on = both(goes_on, translate(loop["cond"], self._scope(outer, both(guard, goes_on))))
            if translate.symbols.pace_of(goes_on) == Pace.PARAMETER:
                goes_on = translate.symbols.freeze(goes_on)
            varying_rounds += not (goes_on.is_constant() and guard.is_constant())
            if goes_on.is_zero():
                return
            if varying_rounds > MOST_ROUNDS:
                message = f"{translate.flat.short_place(body)}: this while loop needs more than {MOST_ROUNDS} rounds."
                translate.require(ca.logic_not(goes_on), message, self._scope(outer, guard))
                return
            self.block(loop["stmts"], outer, both(guard, goes_on))
        raise ValueError("a while loop that does not end")

    def _assign_all(self, targets: list[Node | None], values: list[Value], scope: Scope, guard: ca.SX) -> None:
        for target, value in zip(targets, values, strict=False):
            if target:
                kind, body = ("Local", target) if "parts" in target else variant(target)
                store, parts = self._names, body["parts"]
                if kind == "Flat":
                    store, parts = self._written, [{**parts[-1], "ident": flat_name(self._translate, parts, scope)}]
                store[parts[0]["ident"]] = self._updated(store[parts[0]["ident"]], parts, value, scope, guard)

    def _updated(self, old: Value, parts: list[Node], value: Value, scope: Scope, guard: ca.SX) -> Value:
        def update(element: Value) -> Value:
            if len(parts) > 1:
                fields, name = {} if element is _UNSET else element, parts[1]["ident"]
                return {**fields, name: self._updated(fields.get(name, _UNSET), parts[1:], value, scope, guard)}
            if element is _UNSET or (arrays.shape(element) and not element.size):
                return value
            if arrays.shape(element) != arrays.shape(value):
                raise ValueError("arrays of different sizes")
            return arrays.elementwise(
                lambda new, was: new if was is _UNSET else arrays.choose(guard, new, was), value, element
            )

        return arrays.assigned(old, self._translate.subscripts(parts[0]["subs"], old, scope), update)


def flat_name(translate: Translator, parts: list[Node], scope: Scope) -> str:
    """Of the variable that an algorithm assigns to, without its own subscripts."""
    name = ""
    for part in parts[:-1]:
        components = translate.names.components(name + part["ident"])
        name = arrays.select(components, translate.subscripts(part["subs"], components, scope)) + "."
    return f"{name}{parts[-1]['ident']}"
