"""Modelica's built-in functions and operators."""

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from cosim.modelica.reading.nodes import Node
from cosim.modelica.translating import arrays
from cosim.modelica.translating.arrays import Value, elementwise, scalars
from cosim.modelica.translating.expressions import FALSE, Scope, Translator, both

_MATHS = {
    **{name.title(): getattr(ca, name) for name in ("sqrt", "exp", "log", "log10", "sign", "atan2")},
    **{name.title(): getattr(ca, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name.title(): getattr(ca, name) for name in ("sinh", "cosh", "tanh")},
    "Abs": ca.fabs,
    "SemiLinear": lambda x, above, below: x * ca.if_else(x >= 0, above, below),
}
_STEPPED: dict[str, Callable[..., ca.SX]] = {
    "Floor": lambda floor, x: floor(x),
    "Integer": lambda floor, x: floor(x),
    "Ceil": lambda floor, x: -floor(-x),
    "Div": lambda floor, x, y: ca.sign(x / y) * floor(ca.fabs(x / y)),
    "Mod": lambda floor, x, y: x - floor(x / y) * y,
    "Rem": lambda floor, x, y: x - ca.sign(x / y) * floor(ca.fabs(x / y)) * y,
}
_OF_ARRAYS: dict[str, Callable[..., Value]] = {
    "Sum": lambda a: arrays.reduce(ca.plus, scalars(a), 0),
    "Product": lambda a: arrays.reduce(ca.times, scalars(a), 1),
    "Ndims": lambda a: ca.SX(len(arrays.shape(a))),
    "Transpose": lambda a: a.swapaxes(0, 1),
    "Scalar": lambda a: a.item() if arrays.shape(a) else a,
    "Vector": lambda a: arrays.stack(scalars(a)),
    "Matrix": lambda a: arrays.as_matrix(a).reshape(arrays.as_matrix(a).shape[:2]),
    "Diagonal": lambda v: arrays.nest(
        (a if i == j else FALSE for i, a in enumerate(v) for j in range(len(v))), v.shape * 2
    ),
    "OuterProduct": lambda a, b: arrays.multiply(a.reshape(-1, 1), b.reshape(1, -1)),
    "Cross": lambda a, b: arrays.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]),
    "Array": lambda *elements: arrays.stack(elements),
}


def built_in(translate: Translator, call: Node, scope: Scope) -> Value:
    name, nodes, events = call["function"], call["args"], translate.events
    place = {"span": call["span"]}
    match name:
        case "NoEvent" | "Smooth":
            return translate(nodes[-1], replace(scope, event_free=True))
        case "Homotopy":
            return translate(nodes[0], scope)
        case "Pre":
            return elementwise(events.pre, translate(nodes[0], replace(scope, written={})))
        case "Edge" | "Change":
            now, before = translate(nodes[0], scope), built_in(translate, {**call, "function": "Pre"}, scope)
            return elementwise(ca.ne if name == "Change" else lambda a, b: both(a, ca.logic_not(b)), now, before)
        case "Zeros" | "Ones":
            return arrays.fill(ca.SX(float(name == "Ones")), translate.sizes(nodes, scope))
        case "Fill":
            return arrays.fill(translate(nodes[0], scope), translate.sizes(nodes[1:], scope))
        case "Identity":
            return _OF_ARRAYS["Diagonal"](arrays.fill(ca.SX(1), translate.sizes(nodes * 2, scope)[:1]))
        case "Linspace":
            (count,), first, last = translate.sizes(nodes[2:], scope), *(translate(node, scope) for node in nodes[:2])
            return arrays.stack([first + (last - first) * i / (count - 1) for i in range(count)])
        case "Cat":
            return np.concatenate(
                [translate(node, scope) for node in nodes[1:]], translate.sizes(nodes[:1], scope)[0] - 1
            )

    def floor(x: ca.SX) -> ca.SX:
        return events.floor(x, place) if translate.raises_event(x, scope) else ca.floor(x)

    values = [translate(node, scope) for node in nodes]
    if name in ("Abs", "Sign", "SemiLinear"):
        events.kinks += [(x, place) for x in scalars(values[0])]
    if name in ("Sin", "Cos"):
        events.phases += scalars(values[0])
    if name in _MATHS:
        return elementwise(_MATHS[name], *values)
    if name in _STEPPED:
        return elementwise(lambda *operands: _STEPPED[name](floor, *operands), *values)
    if name in _OF_ARRAYS:
        return _OF_ARRAYS[name](*values)

    def extreme(a: ca.SX, b: ca.SX) -> ca.SX:
        events.kinks.append((a - b, place))
        return ca.fmin(a, b) if name == "Min" else ca.fmax(a, b)

    match name:
        case "Min" | "Max":
            operands = [scalar for value in values for scalar in scalars(value)]
            return arrays.reduce(extreme, operands, math.inf if name == "Min" else -math.inf)
        case "Size":
            return arrays.select(arrays.stack([ca.SX(size) for size in arrays.shape(values[0])]), values[1:])
        case "Der":
            return elementwise(translate.symbols.differentiate, *values)
        case "Initial":
            return events.initial
        case "Terminal":
            return FALSE
        case "Sample":
            return events.sample(values[0], values[1], place)
        case "Delay":
            return elementwise(lambda source, duration: events.delay(source, duration, place), *values[:2])
    translate.flat.refuse(call, f"the call of {name[0].lower()}{name[1:]}()")
