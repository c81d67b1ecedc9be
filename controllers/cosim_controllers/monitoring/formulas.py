"""Arithmetic on named values. A baseline carries its formulas as data, so they are read here, never run as Python."""

import ast
import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

import cosim

Formula = Callable[[Mapping[str, Any]], Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_OF_ONE: dict[str, Callable[..., Any]] = {"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log}
_OF_SEVERAL: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum}


def parse(text: str, known: Collection[str]) -> Formula:
    """A function of NumPy numbers or arrays by name. A name that is no identifier goes in quotes."""

    def translate(node: ast.expr) -> Formula:
        match node:
            case ast.Name(id=name) | ast.Constant(value=str(name)):
                if name not in known:
                    raise cosim.InputError(
                        f"'{name}' is no signal nor an earlier quantity. {cosim.suggest(name, known)}"
                    )
                return operator.itemgetter(name)
            case ast.Constant(value=int(number) | float(number)):
                constant = np.float64(number)
                return lambda values: constant
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                return _of_two(_OPERATORS[type(sign)], translate(left), translate(right))
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return _of_one(_OPERATORS[type(sign)], translate(operand))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _OF_ONE:
                return _of_one(_OF_ONE[name], translate(argument))
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_] as arguments, keywords=[]) if name in _OF_SEVERAL:
                return functools.reduce(functools.partial(_of_two, _OF_SEVERAL[name]), map(translate, arguments))
        allowed = ", ".join([*_OF_ONE, *_OF_SEVERAL])
        raise cosim.InputError(f"'{ast.unparse(node)}' cannot be in a formula. Use + - * / ** and {allowed}.")

    try:
        return translate(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError) as error:
        raise cosim.InputError(f"'{text}' is not a formula. Write it like 2 * max(0, a - b).") from error


def _of_one(function: Callable[..., Any], argument: Formula) -> Formula:
    return lambda values: function(argument(values))


def _of_two(function: Callable[..., Any], left: Formula, right: Formula) -> Formula:
    return lambda values: function(left(values), right(values))
