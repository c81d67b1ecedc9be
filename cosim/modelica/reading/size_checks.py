"""The stated limits on nesting and on arrays, checked before Rumoca overflows its stack or fills the memory."""

import contextlib
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence

from cosim.modelica.reading.grammar import Arguments, Grammar
from cosim.modelica.reading.instances import declarations, winner
from cosim.modelica.reading.lookup import Instance, Scope
from cosim.modelica.reading.nodes import Node, variant
from cosim.modelica.reading.statements import statements
from cosim.modelica.reading.tokens import Cursor, Token
from cosim.support.errors import InputError
from cosim.support.size_limits import check_size, size_limit

_OPERATORS = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Exp": operator.pow,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "integer": math.floor,
    "floor": math.floor,
    "ceil": math.ceil,
    "max": max,
    "min": min,
    "div": operator.floordiv,
}
_FIRST_SIZE = {"zeros": 0, "ones": 0, "identity": 0, "fill": 1, "linspace": 2}
_CHAINING = {"+", "-", "*", "/", "^", ".+", ".-", ".*", "./", "and", "or", "not", "elseif", "."}
_LINKS_PER_LEVEL = 25
"""A chain such as a + b + c nests to the left, but costs less stack than brackets do."""


def check_nesting(tokens: Sequence[Token]) -> None:
    """Brackets, `if`, loops and classes each count as a level."""
    limit, blocks = size_limit("NESTING"), 0
    is_in_value = False
    inside = [0.0]  # for each open bracket, the depth that the expression in it has reached
    for number, token in enumerate(tokens):
        before, after = tokens[number - 1].text, tokens[min(number + 2, len(tokens) - 1)].text
        if token.text in ("(", "[", "{"):
            inside.append(0)
        elif token.text in (")", "]", "}") and len(inside) > 1:
            inside.pop()
        elif token.text in (",", ";"):
            inside[-1], is_in_value = 0, is_in_value and token.text == ","
        elif token.text in ("=", ":="):
            is_in_value = True
        elif token.text == "end" and len(inside) == 1:
            blocks = max(blocks - 1, 0)
        elif token.text in ("model", "package", "block", "class", "record", "function", "connector", "loop", "when"):
            blocks += len(inside) == 1 and before != "end" and (after != "=" or token.text in ("loop", "when"))
        elif token.text == "if" and before != "end":
            is_block = (
                len(inside) == 1
                and not is_in_value
                and before in (";", "equation", "algorithm", "loop", "then", "else")
            )
            blocks, inside[-1] = blocks + is_block, inside[-1] + (not is_block)
        elif token.text in _CHAINING:
            inside[-1] += 1 / _LINKS_PER_LEVEL
        else:
            continue
        if (depth := blocks + len(inside) - 1 + int(sum(inside))) > limit:
            rest = len(list(itertools.takewhile(lambda later: later.text in ("(", "[", "{"), tokens[number + 1 :])))
            check_size("NESTING", depth + rest, f"{token.place}: the code here")


def check_array_sizes(instances: Iterable[Instance]) -> None:
    """As far as plain arithmetic on parameters gives them."""
    for instance in instances:
        arrays = [i for i in (instance, *instance.ancestors()) if declarations(i)[:1] and declarations(i)[0].dimensions]
        if arrays:
            size = math.prod(_product(declarations(i)[0].dimensions, i.origin.scope) for i in arrays if i.origin)
            _check(size, declarations(instance)[0].name, f"'{instance.path}'")
        code = [(layer.modification.value, layer.scope) for layer in instance.layers]
        for scope in instance.scopes:
            code += [(piece, scope) for piece in scope.definition.code]
            for statement in statements(scope.definition.code):
                if statement.ranges:
                    loops = [number for number, token in enumerate(statement.ranges) if token.text == "in"]
                    size = math.prod(_value(statement.ranges[number + 1 :], scope) for number in loops)
                    _check(size, statement.ranges[0], "the range of this loop")
        for tokens, scope in code:
            _check_expression(tokens, scope)


def _check_expression(tokens: Sequence[Token], scope: Scope) -> None:
    texts = [token.text for token in tokens]
    for number, token in enumerate(tokens):
        if token.text in _FIRST_SIZE:
            arguments = Cursor(Cursor(tokens[number + 1 :]).bracketed("("))
            for _ in range(_FIRST_SIZE[token.text]):
                arguments.until(",")
                arguments.accept(",")
            size = _product(arguments.until(), scope)
            _check(size * size if token.text == "identity" else size, token, f"this call of {token.text}")
        elif (number == 0 or tokens[number - 1].text in ("(", "=", ":=", "in", ",")) and ":" in texts[
            number + 1 : number + 6
        ]:
            _check(_value(tokens[number:], scope, "Range"), token, "this range")


def _check(size: float, token: Token, subject: str) -> None:
    check_size("ARRAY_SIZE", int(min(size, 1e30)), f"{token.place}: {subject}")


def _product(sizes: list[Token], scope: Scope) -> float:
    cursor, product = Cursor(sizes), 1.0
    while size := cursor.until(","):
        product *= _value(size, scope)
        cursor.accept(",")
    return product


def _value(tokens: Sequence[Token], scope: Scope, kind: str | None = None) -> float:
    """Of the expression that `tokens` start with; for a range, its length; 1 if it is not known."""
    with contextlib.suppress(InputError, KeyError, TypeError, ZeroDivisionError, RecursionError, ValueError):
        try:
            node = _Arithmetic(tokens, scope).expression()
            return max(_evaluate(node), 0) if kind in (None, *node) else 1
        except OverflowError:
            return math.inf
    return 1


class _Arithmetic(Grammar):
    def __init__(self, tokens: Sequence[Token], scope: Scope) -> None:
        super().__init__(tokens)
        self._scope = scope

    def reference(self, start: Token, parts: list[Node]) -> Node:
        chain = self._scope.follow([part["ident"] for part in parts])
        layer = winner(chain[-1].instance, "binding") if chain else None
        return _Arithmetic(layer.modification.value, layer.scope).expression() if layer else {"Unknown": {}}

    def call(self, start: Token, name: list[str], arguments: Arguments) -> Node:
        return {"Literal": {"value": {"Real": _FUNCTIONS[name[-1]](*map(_evaluate, arguments[0]))}}}


def _evaluate(node: Node) -> float:
    kind, body = variant(node)
    if kind == "Binary":
        return float(_OPERATORS[body["op"]](_evaluate(body["lhs"]), _evaluate(body["rhs"])))
    if kind == "Range":
        return (_evaluate(body["end"]) - _evaluate(body["start"])) // (
            _evaluate(body["step"]) if body["step"] else 1
        ) + 1
    return -_evaluate(body["rhs"]) if kind == "Unary" else float(body["value"]["Real"])
