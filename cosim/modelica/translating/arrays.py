"""Modelica's values: CasADi scalars, NumPy arrays of them, records as dictionaries, and strings."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

Value = Any
Subscript = Any
"""A scalar, an array of scalars, or None for the colon."""


def shape(value: Value) -> tuple[int, ...]:
    return value.shape if isinstance(value, np.ndarray) else ()


def scalars(value: Value) -> list[Any]:
    if isinstance(value, dict):
        return [scalar for name in sorted(value) for scalar in scalars(value[name])]
    return list(value.flat) if isinstance(value, np.ndarray) else [value]


def nest(items: Iterable[Any], dimensions: Sequence[int]) -> Value:
    # Not np.array, which would ask CasADi to turn each symbol into a number.
    return np.fromiter(items, dtype=object).reshape(dimensions) if dimensions else next(iter(items))


def stack(parts: Sequence[Value]) -> Value:
    if len({shape(part) for part in parts}) > 1:
        raise ValueError("arrays of different sizes")
    items = [item for part in parts for item in (part.flat if shape(part) else [part])]
    return nest(items, (len(parts), *(shape(parts[0]) if parts else ())))


def fill(value: Value, dimensions: Sequence[int]) -> Value:
    return nest(list(value.flat if shape(value) else [value]) * math.prod(dimensions), (*dimensions, *shape(value)))


def elementwise(function: Callable[..., Any], *values: Value) -> Value:
    """`function` over arrays of one size; a scalar among them goes with every element."""
    if isinstance(values[-1], dict):
        return {name: elementwise(function, *(value[name] for value in values)) for name in values[-1]}
    shapes = {value.shape for value in values if isinstance(value, np.ndarray)}
    if not shapes:
        return function(*values)
    if len(shapes) > 1:
        raise ValueError("arrays of different sizes")
    size = math.prod(dimensions := shapes.pop())
    return nest(map(function, *(v.flat if isinstance(v, np.ndarray) else [v] * size for v in values)), dimensions)


class UnknownText(str):
    """A string that is known only during the run. It will do for a message, but cannot be compared."""


def choose(condition: ca.SX, then: Value, otherwise: Value) -> Value:
    if condition.is_constant():
        return then if float(condition) else otherwise

    def either(one: Value, other: Value) -> Value:
        if isinstance(one, str):
            return one if one == other and not isinstance(other, UnknownText) else UnknownText(one)
        return one if one is other else ca.if_else(condition, one, other)

    return elementwise(either, then, otherwise)


def reduce(function: Callable[[ca.SX, ca.SX], ca.SX], items: Sequence[ca.SX], empty: float) -> ca.SX:
    """In pairs, so that a long sum is a shallow tree."""
    if len(items) < 2:
        return items[0] if items else ca.SX(empty)
    middle = (len(items) + 1) // 2
    return function(reduce(function, items[:middle], empty), reduce(function, items[middle:], empty))


def multiply(left: Value, right: Value) -> Value:
    """Modelica's `*`: by a scalar, the scalar product, or the matrix product."""
    if not shape(left) or not shape(right):
        return elementwise(ca.times, left, right)
    if left.shape[-1] != right.shape[0] or max(left.ndim, right.ndim) > 2:
        raise ValueError("arrays of different sizes")
    rows, columns = np.atleast_2d(left), np.atleast_2d(right.T)
    products = [reduce(ca.plus, list(map(ca.times, row, column)), 0) for row in rows for column in columns]
    return nest(products, (*left.shape[:-1], *right.shape[1:]))


def as_matrix(value: Value) -> Value:
    """A scalar or a vector as the one column that it is between square brackets."""
    return value if len(shape(value)) > 1 else nest(scalars(value), (math.prod(shape(value)), 1))


def select(value: Value, subscripts: Sequence[Subscript]) -> Value:
    """Subscripts count from 1. One that varies gives a choice between all elements."""
    if not subscripts:
        return value
    first, *rest = subscripts
    if len(subscripts) > len(shape(value)):
        raise ValueError("more subscripts than dimensions")
    if first is None and all(subscript is None for subscript in rest):
        return value
    if first is None or shape(first):
        return stack([select(part, rest) for part in (value if first is None else (select(value, [i]) for i in first))])
    if first.is_constant():
        return select(value[_position(first, value)], rest)
    return by_intervals(first, np.arange(len(value) - 1) + 1.5, [select(part, rest) for part in value])


def by_intervals(x: ca.SX, borders: np.ndarray, choices: Sequence[Value]) -> Value:
    """The choice for the interval that `x` is in. A border belongs to the interval above it."""
    if len(choices) == 1:
        return choices[0]
    middle = len(choices) // 2
    below = by_intervals(x, borders[: middle - 1], choices[:middle])
    return choose(x < borders[middle - 1], below, by_intervals(x, borders[middle:], choices[middle:]))


def assigned(array: Value, subscripts: Sequence[Subscript], update: Callable[[Value], Value]) -> Value:
    """A copy of `array` in which `update` has replaced a part."""
    if not subscripts:
        return update(array)
    if any(subscript is None or shape(subscript) for subscript in subscripts):
        places = select(nest(range(array.size), array.shape), subscripts)
        changed = array.copy()
        for place, item in zip(places.flat, scalars(update(select(array, subscripts))), strict=True):
            changed.reshape(-1)[place] = item
        return changed
    (first, *rest), parts = subscripts, list(array)
    for position in [_position(first, array)] if first.is_constant() else range(len(parts)):
        parts[position] = choose(first == position + 1, assigned(parts[position], rest, update), parts[position])
    return stack(parts)


def _position(subscript: ca.SX, array: Value) -> int:
    if not 1 <= (index := round(float(subscript))) <= len(array):
        raise ValueError(f"the index {index} in an array of {len(array)}")
    return index - 1
