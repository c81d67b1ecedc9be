"""Flat Modelica expressions as CasADi expressions. What is not listed here is refused."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca

from cosim.modelica import arrays
from cosim.modelica.arrays import Value, elementwise, scalars
from cosim.modelica.flat import FlatModel, Node, variant
from cosim.support.errors import InputError

_OPERATORS = {
    **dict.fromkeys(("Add", "AddElem"), ca.plus),
    **dict.fromkeys(("Sub", "SubElem"), ca.minus),
    **dict.fromkeys(("Div", "DivElem"), ca.rdivide),
    **dict.fromkeys(("Exp", "ExpElem"), ca.power),
    "MulElem": ca.times,
    "And": ca.logic_and,
    "Or": ca.logic_or,
}
_RELATIONS = {"Lt": ca.lt, "Le": ca.le, "Gt": ca.gt, "Ge": ca.ge, "Eq": ca.eq, "Neq": ca.ne}
_UNARY = {"Minus": lambda x: -x, "DotMinus": lambda x: -x, "Plus": lambda x: x, "Not": ca.logic_not}
_MATHS = {
    **{name.title(): getattr(ca, name) for name in ("sqrt", "exp", "log", "log10", "sign", "atan2")},
    **{name.title(): getattr(ca, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name.title(): getattr(ca, name) for name in ("sinh", "cosh", "tanh")},
    "Abs": ca.fabs,
    "Homotopy": lambda actual, _simplified: actual,
    "SemiLinear": lambda x, above, below: x * ca.if_else(x >= 0, above, below),
}
_STEPPED = {
    "Floor": ca.floor,
    "Integer": ca.floor,
    "Ceil": ca.ceil,
    "Div": lambda x, y: ca.sign(x / y) * ca.floor(ca.fabs(x / y)),
    "Mod": lambda x, y: x - ca.floor(x / y) * y,
    "Rem": ca.fmod,
}


@dataclass(frozen=True)
class Scope:
    names: Mapping[str, Value] = field(default_factory=dict)
    """Loop indices and a function's own variables."""
    event_free: bool = False
    """Inside noEvent, smooth or a function, where Modelica takes a relation literally."""
    calls: tuple[str, ...] = ()

    def with_names(self, names: Mapping[str, Value]) -> "Scope":
        return replace(self, names={**self.names, **names})


@dataclass
class Translator:
    flat: FlatModel
    lookup: Callable[[str], Value | None]
    derivative: Callable[[ca.SX], ca.SX | None]
    varies: Callable[[ca.SX], bool]
    call: Callable[["Translator", Node, Scope], Value]

    def __call__(self, node: Node, scope: Scope | None = None) -> Value:
        kind, body = variant(node)
        method = getattr(self, f"_{kind.lower()}", None)
        if method is None:
            self.flat.refuse(node, f"this kind of expression ({kind})")
        try:
            return method(body, scope or Scope())
        except InputError:
            raise
        except (ValueError, TypeError) as error:
            self.flat.refuse(node, f"'{self.flat.source_text(node)}' ({error})")

    def integer(self, node: Node, scope: Scope) -> int:
        return self._whole(self(node, scope), node)

    def subscripts(self, subscripts: list[Node], scope: Scope) -> list[Any]:
        indices: list[Any] = []
        for subscript in subscripts:
            kind, body = variant(subscript)
            if kind == "Expr":
                indices.append(elementwise(functools.partial(self._whole, node=body), self(body["expr"], scope)))
            else:
                indices.append({"Index": body.get("value"), "Colon": None}[kind])
        return indices

    def _whole(self, value: Value, node: Node) -> int:
        if isinstance(value, list) or not value.is_constant() or not float(value).is_integer():
            self.flat.refuse(node, "an index, size or range that is not a constant integer")
        return int(float(value))

    def _literal(self, body: Node, scope: Scope) -> Value:
        kind, value = variant(body["value"])
        if kind == "String":
            self.flat.refuse(body, "a string in an equation")
        return ca.SX(float(value))

    def _varref(self, body: Node, scope: Scope) -> Value:
        name = body["name"]["name"]
        value = scope.names[name] if name in scope.names else self.lookup(name)
        indices = self.subscripts(body["subscripts"], scope)
        if value is None:
            self.flat.refuse(body, f"the reference to '{name}'")
        return arrays.select(value, indices)

    def _index(self, body: Node, scope: Scope) -> Value:
        return arrays.select(self(body["base"], scope), self.subscripts(body["subscripts"], scope))

    def _fieldaccess(self, body: Node, scope: Scope) -> Value:
        def look_up(name: str) -> Value:
            if (value := self.lookup(name)) is None:
                self.flat.refuse(body, f"the reference to '{name}'")
            return value

        return look_up(self._path({"FieldAccess": body}, scope))

    def _path(self, node: Node, scope: Scope) -> str:
        """The flat name of a member of an array of components, such as `pipes[2].T`."""
        kind, body = variant(node)
        if kind == "FieldAccess":
            return f"{self._path(body['base'], scope)}.{body['field']}"
        if kind not in ("VarRef", "Index"):
            raise ValueError("a field of a record value")
        base = body["name"]["name"] if kind == "VarRef" else self._path(body["base"], scope)
        indices = self.subscripts(body["subscripts"], scope)
        return f"{base}[{','.join(map(str, indices))}]" if indices else base

    def _unary(self, body: Node, scope: Scope) -> Value:
        if body["op"] not in _UNARY:
            raise ValueError(f"the operator {body['op']}")
        return elementwise(_UNARY[body["op"]], self(body["rhs"], scope))

    def _binary(self, body: Node, scope: Scope) -> Value:
        operator, left, right = body["op"], self(body["lhs"], scope), self(body["rhs"], scope)
        if operator == "Mul":
            return arrays.multiply(left, right)
        if operator in _RELATIONS:
            self._refuse_event(body, [left, right], scope)
            return elementwise(_RELATIONS[operator], left, right)
        if operator not in _OPERATORS or (operator == "Exp" and isinstance(left, list)):
            raise ValueError(f"the operator {operator} on these operands")
        return elementwise(_OPERATORS[operator], left, right)

    def _refuse_event(self, body: Node, operands: list[Value], scope: Scope) -> None:
        text = self.flat.source_text(body["span"] and {"span": body["span"]})
        # Rumoca writes actualStream as an `if`, which the language lets a tool evaluate without events.
        if not scope.event_free and "actualStream" not in text and any(map(self.varies, scalars(operands))):
            self.flat.refuse(
                body,
                f"the event that '{text}' raises",
                "If the solver may step across it, wrap it in noEvent(), or use min and max. "
                "Otherwise export the FMU with another tool, such as OpenModelica.",
            )

    def _if(self, body: Node, scope: Scope) -> Value:
        (test, then), *others = body["branches"]
        condition = self(test, scope)
        otherwise = {"If": {**body, "branches": others}} if others else body["else_branch"]
        if condition.is_constant():  # the branch not taken may index out of range
            return self(then if float(condition) else otherwise, scope)
        return elementwise(lambda a, b: ca.if_else(condition, a, b), self(then, scope), self(otherwise, scope))

    def _array(self, body: Node, scope: Scope) -> Value:
        elements = [self(element, scope) for element in body["elements"]]
        if body["kind"] == "Array":
            return elements
        axis = {"Vertical": 0, "Horizontal": 1}[body["kind"]]
        return arrays.concatenate([arrays.as_matrix(element) for element in elements], axis)

    def _arraycomprehension(self, body: Node, scope: Scope) -> Value:
        if len(body["indices"]) != 1 or body.get("filter"):
            raise ValueError("an array built over several indices")
        (index,) = body["indices"]
        return [self(body["expr"], scope.with_names({index["name"]: i})) for i in self(index["range"], scope)]

    def _range(self, body: Node, scope: Scope) -> Value:
        start, end = self.integer(body["start"], scope), self.integer(body["end"], scope)
        step = self.integer(body["step"], scope) if body.get("step") else 1
        return [ca.SX(i) for i in inclusive_range(start, end, step)]

    def _functioncall(self, body: Node, scope: Scope) -> Value:
        return self.call(self, body, scope)

    def _builtincall(self, body: Node, scope: Scope) -> Value:
        name, nodes = body["function"], body["args"]
        if name in ("NoEvent", "Smooth"):
            return self(nodes[-1], replace(scope, event_free=True))
        if name in _STEPPED:
            operands = [self(node, scope) for node in nodes]
            self._refuse_event(body, operands, scope)
            return elementwise(_STEPPED[name], *operands)
        if name in _MATHS:
            return elementwise(_MATHS[name], *(self(node, scope) for node in nodes))
        if name == "Der":
            return elementwise(self._der, self(nodes[0], scope))
        if name in ("Min", "Max"):
            operands = scalars([self(node, scope) for node in nodes])
            return functools.reduce(ca.fmin if name == "Min" else ca.fmax, operands)
        return self._array_function(name, body, scope)

    def _array_function(self, name: str, body: Node, scope: Scope) -> Value:
        nodes = body["args"]
        match name:
            case "Sum":
                return sum(scalars(self(nodes[0], scope)), ca.SX(0))
            case "Product":
                return math.prod(scalars(self(nodes[0], scope)), start=ca.SX(1))
            case "Size":
                sizes = [ca.SX(size) for size in arrays.shape(self(nodes[0], scope))]
                return arrays.select(sizes, [self.integer(node, scope) for node in nodes[1:]])
            case "Zeros" | "Ones":
                return arrays.fill(ca.SX(float(name == "Ones")), [self.integer(node, scope) for node in nodes])
            case "Fill":
                return arrays.fill(self(nodes[0], scope), [self.integer(node, scope) for node in nodes[1:]])
            case "Cat":
                return arrays.concatenate([self(node, scope) for node in nodes[1:]], self.integer(nodes[0], scope) - 1)
            case "Transpose":
                return arrays.transpose(self(nodes[0], scope))
        self.flat.refuse(body, f"{name[0].lower()}{name[1:]}()")

    def _der(self, value: ca.SX) -> ca.SX:
        if (derivative := self.derivative(value)) is None:
            raise ValueError("der() of an input or of an expression; give it a variable of its own")
        return derivative


def inclusive_range(start: int, end: int, step: int) -> range:
    return range(start, end + (1 if step > 0 else -1), step)
