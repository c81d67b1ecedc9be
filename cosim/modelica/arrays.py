"""Modelica's arrays, as nested lists of CasADi scalars."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

Value = Any
"""A scalar `casadi.SX`, or a list of values."""


def shape(value: Value) -> tuple[int, ...]:
    if not isinstance(value, list):
        return ()
    return (len(value), *(shape(value[0]) if value else ()))


def scalars(value: Value) -> list[ca.SX]:
    return [scalar for part in value for scalar in scalars(part)] if isinstance(value, list) else [value]


def nest(items: Sequence[Value], dimensions: Sequence[int]) -> Value:
    if not dimensions:
        return items[0]
    stride = len(items) // max(dimensions[0], 1)
    return [nest(items[i * stride : (i + 1) * stride], dimensions[1:]) for i in range(dimensions[0])]


def fill(value: Value, dimensions: Sequence[int]) -> Value:
    return [fill(value, dimensions[1:]) for _ in range(dimensions[0])] if dimensions else value


def elementwise(function: Callable[..., ca.SX], *values: Value) -> Value:
    """`function` over arrays of one size; a scalar among them goes with every element."""
    sizes = {len(value) for value in values if isinstance(value, list)}
    if not sizes:
        return function(*values)
    if len(sizes) > 1:
        raise ValueError("arrays of different sizes")
    return [elementwise(function, *(v[i] if isinstance(v, list) else v for v in values)) for i in range(sizes.pop())]


def transpose(matrix: Value) -> Value:
    return [list(column) for column in zip(*matrix, strict=True)]


def multiply(left: Value, right: Value) -> Value:
    """Modelica's `*`: by a scalar, the scalar product, or the matrix product."""
    if not shape(left) or not shape(right):
        return elementwise(ca.times, left, right)
    if len(shape(left)) == 2:
        return [multiply(row, right) for row in left]
    if len(shape(right)) == 2:
        return [multiply(left, column) for column in transpose(right)]
    return sum((a * b for a, b in zip(left, right, strict=True)), ca.SX(0))


def concatenate(parts: Sequence[Value], axis: int) -> Value:
    if axis == 0:
        return [item for part in parts for item in part]
    return [concatenate(rows, axis - 1) for rows in zip(*parts, strict=True)]


def as_matrix(value: Value) -> Value:
    """A scalar or a vector as the one column that it is between square brackets."""
    if not shape(value):
        return [[value]]
    return [[item] for item in value] if len(shape(value)) == 1 else value


def select(value: Value, indices: Sequence[int | list[int] | None]) -> Value:
    """Subscript from 1; a list keeps its dimension, and None is the colon."""
    if not indices:
        return value
    first, *rest = indices
    if isinstance(first, int):
        if not 1 <= first <= len(value):
            raise ValueError(f"the index {first} in an array of {len(value)}")
        return select(value[first - 1], rest)
    return [select(value, [index, *rest]) for index in (range(1, len(value) + 1) if first is None else first)]
