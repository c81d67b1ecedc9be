"""Calls of Modelica functions, inlined by running their algorithm on symbols."""

import copy
import math

import casadi as ca

from cosim.modelica import arrays
from cosim.modelica.arrays import Value
from cosim.modelica.expressions import Scope, Translator
from cosim.modelica.flat import Node, variant


def inline_call(translate: Translator, call: Node, scope: Scope) -> Value:
    """The first output of a function, as an expression of its arguments."""
    flat, name = translate.flat, call["name"]["name"]
    function = flat.tree["functions"].get(name)
    if function is None or call["is_constructor"]:
        flat.refuse(call, f"the call of '{name}'")
    if function.get("external"):
        flat.refuse(call, f"the external function '{name}'")
    if name in scope.calls:
        flat.refuse(call, f"the recursive function '{name}'")

    arguments = [translate(argument, scope) for argument in call["args"]]
    names: dict[str, Value] = {}
    inner = Scope(names, event_free=True, calls=(*scope.calls, name))
    for position, declared in enumerate([*function["inputs"], *function["outputs"], *function["locals"]]):
        dimensions = declared["effective_type"].get("dimensions") or []
        if position < len(arguments):
            if len(arrays.shape(arguments[position])) != len(dimensions):
                flat.refuse(call, f"'{name}' applied to each element of an array", "Call it in a for loop.")
            names[declared["name"]] = arguments[position]
        elif declared.get("default"):
            names[declared["name"]] = translate(declared["default"], inner)
        else:
            sizes = translate.subscripts(declared.get("shape_expr") or [], inner) or dimensions
            names[declared["name"]] = arrays.fill(ca.SX(math.nan), sizes)
    _execute(translate, function["body"], names, inner)
    return names[function["outputs"][0]["name"]]


def _execute(translate: Translator, statements: list[Node], names: dict[str, Value], outer: Scope) -> None:
    scope = Scope(names, event_free=True, calls=outer.calls)
    for statement in statements:
        kind, body = variant(statement)
        if kind == "Assignment" and len(body["comp"]["parts"]) == 1:
            (target,) = body["comp"]["parts"]
            indices = translate.subscripts(target["subs"], scope)
            if not all(isinstance(index, int) for index in indices):
                translate.flat.refuse(statement, "an assignment to a slice", "Assign the elements in a for loop.")
            names[target["ident"]] = _assigned(names[target["ident"]], indices, translate(body["value"], scope))
        elif kind == "For" and len(body["indices"]) == 1:
            index = body["indices"][0]["ident"]
            hidden = {index: names[index]} if index in names else {}
            for names[index] in translate(body["indices"][0]["range"], scope):
                _execute(translate, body["equations"], names, scope)
            names.pop(index, None)
            names.update(hidden)
        elif kind == "If":
            _branch(translate, body, names, scope)
        else:
            translate.flat.refuse(statement, f"this {kind.lower()} statement in a function")


def _branch(translate: Translator, body: Node, names: dict[str, Value], scope: Scope) -> None:
    """Run both sides of an `if`, and let the condition choose between their results."""
    first, *others = body["cond_blocks"]
    otherwise = [{"If": {**body, "cond_blocks": others}}] if others else body.get("else_block") or []
    condition = translate(first["cond"], scope)
    if condition.is_constant():
        _execute(translate, first["stmts"] if float(condition) else otherwise, names, scope)
        return
    taken = copy.copy(names)
    _execute(translate, first["stmts"], taken, scope)
    _execute(translate, otherwise, names, scope)
    for name, value in taken.items():
        if value is not names[name]:
            names[name] = arrays.elementwise(lambda a, b: ca.if_else(condition, a, b), value, names[name])


def _assigned(array: Value, indices: list[int], value: Value) -> Value:
    """A copy of `array` with one element replaced; the other side of an `if` still holds the original."""
    if not indices:
        return value
    changed = list(array)
    changed[indices[0] - 1] = _assigned(arrays.select(array, indices[:1]), indices[1:], value)
    return changed
