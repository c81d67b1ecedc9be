"""The default state of a component: those of its attributes that can change."""

import copy
import dis
import functools
import types
from collections.abc import Callable, Mapping
from enum import Enum
from fractions import Fraction
from pathlib import PurePath
from typing import Any

import numpy as np

from cosim.components.plain_data import SCALARS, State, is_plain
from cosim.config.settings import Settings

_DECLARATIONS = ("inputs", "outputs", "feedthrough", "_abc_impl")


class PartOfRun:
    """Base of what a component may refer to, and that is none of its state."""


def attributes_of(component: object) -> State:
    """The attributes that can change. If one of them is not plain data, a copy of the rest would be a wrong state."""
    held, state = _held_by(component), {}
    arrays = {id(value) for value in held.values() if isinstance(value, np.ndarray)}
    for name, value in held.items():
        if isinstance(value, np.ndarray) and id(value.base) in arrays:
            raise NotImplementedError(f"its attribute '{name}' is a view of another, which a copy would not follow")
        if is_plain(value):
            state[name] = copy.deepcopy(value)
        elif name not in _DECLARATIONS and not _is_fixed(value, component):
            raise NotImplementedError(f"its attribute '{name}' is not plain data")
    return state


def put_attributes(component: object, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        object.__setattr__(component, name, value)


def _held_by(component: object) -> dict[str, Any]:
    """What `self` leads to: the data of its class, its slots and its own attributes."""
    slots = {
        name: getattr(component, name)
        for name, value in _class_attributes(component).items()
        if isinstance(value, types.MemberDescriptorType) and hasattr(component, name)
    }
    return _class_data(component) | slots | vars(component)


def _class_attributes(component: object) -> dict[str, Any]:
    items = (item for kind in reversed(type(component).__mro__) for item in vars(kind).items())
    return {name: value for name, value in items if not name.startswith("__") and name not in _DECLARATIONS}


def _class_data(component: object) -> dict[str, Any]:
    """A line such as `history = []` in the class makes something that a step can change in place."""
    items = _class_attributes(component).items()
    return {name: value for name, value in items if not (hasattr(value, "__get__") or _is_fixed(value, component))}


def _is_fixed(value: Any, owner: object, seen: tuple[int, ...] = ()) -> bool:
    """Whether it holds no state of its owner's. A function may, in what it is bound to or closes over."""
    match value:
        case _ if value is owner or id(value) in seen:
            return True
        case tuple() | frozenset():
            parts = list(value)
        case types.MethodType() | types.BuiltinMethodType():
            parts = [value.__self__]
        case functools.partial():
            parts = [value.func, *value.args, *value.keywords.values()]
        case types.FunctionType():
            if any(i.opname == "STORE_DEREF" and i.argval in value.__code__.co_freevars for i in dis.Bytecode(value)):
                return False
            parts = [*(cell.cell_contents for cell in value.__closure__ or ()), *(value.__defaults__ or ())]
        case _:
            constant = (*SCALARS, np.generic, np.ufunc, Enum, Fraction, PurePath, range, type, types.ModuleType)
            return isinstance(value, (*constant, PartOfRun, Settings, *getattr(owner, "_refers_to", ())))
    return all(_is_fixed(part, owner, (*seen, id(value))) for part in parts)


def renewal(component: Any, arguments: Mapping[str, Any] | None) -> Callable[[], None]:
    """A function that makes a component new again, in place: from its constructor's arguments, or as it is now."""

    def copied(value: Any) -> Any:
        return copy.deepcopy(value, {id(component): component})

    first = copied((_held_by(component) if arguments is None else _class_data(component), arguments))

    def renew() -> None:
        attributes, arguments = copied(first)
        vars(component).clear()
        put_attributes(component, attributes)
        if arguments is not None:
            component.__init__(**arguments)

    return renew
