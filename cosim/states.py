"""Components' states: plain data, stored bit for bit and without a pickle."""

import copy
import dis
import functools
import io
import json
import types
from collections.abc import Callable, Mapping
from enum import Enum
from fractions import Fraction
from pathlib import PurePath
from typing import Any

import numpy as np

State = dict[str, Any]

_SCALARS = (type(None), bool, int, float, str)
_DECLARATIONS = ("inputs", "outputs", "feedthrough", "_abc_impl")


def is_plain(value: object) -> bool:
    """Exact types only: a subclass, such as a named tuple, would come back as its base."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufcU"
    if type(value) is list or type(value) is tuple:
        return all(map(is_plain, value))
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    return type(value) in _SCALARS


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
    from cosim.component import Component, Context, Supervisor
    from cosim.session import Session
    from cosim.settings import Settings

    match value:
        case _ if value is owner or id(value) in seen:
            return True
        case Component():  # a supervisor refers to others of the run; in anything else it is a part
            return isinstance(owner, Supervisor)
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
            constant = (*_SCALARS, np.generic, np.ufunc, Enum, Fraction, PurePath, range, type, types.ModuleType)
            return isinstance(value, (*constant, Context, Session, Settings))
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


def encode(state: object) -> bytes:
    """A line of JSON, then each array in NumPy's .npy form."""
    arrays = io.BytesIO()

    def tree(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and is_plain(value):
            np.save(arrays, value, allow_pickle=False)
            return {"array" if isinstance(value, np.ndarray) else "scalar": None}
        if isinstance(value, _SCALARS):
            return value
        if isinstance(value, list | tuple):
            items = [tree(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": {key: tree(item) for key, item in value.items()}}
        raise NotImplementedError(f"its state holds a {type(value).__name__}, which is not plain data")

    return json.dumps(tree(state)).encode() + b"\n" + arrays.getvalue()


def decode(data: bytes) -> Any:
    stream = io.BytesIO(data)

    def value(tree: Any) -> Any:
        match tree:
            case list():
                return [value(item) for item in tree]
            case {"tuple": items}:
                return tuple(value(items))
            case {"dict": items}:
                return {key: value(item) for key, item in items.items()}
            case dict():
                array = np.load(stream, allow_pickle=False)
                return array if "array" in tree else array[()]
        return tree

    return value(json.loads(stream.readline()))


def carry_over(first: State, now: State, other_first: State) -> tuple[State, list[str]]:
    """A state for a component with other settings: what has changed since the start, over the other's own start.

    With it come the keys that the settings change as well, in vain.
    """
    state = {key: value for key, value in other_first.items() if key in now or key not in first}
    overruled = []
    for key, value in now.items():
        if key not in first:
            state[key] = value
        elif all(isinstance(each.get(key), dict) for each in (first, now, other_first)):
            state[key], inner = carry_over(first[key], value, other_first[key])
            overruled += [f"{key}.{name}" for name in inner]
        elif not _same(value, first[key]):
            state[key] = value
            if not _same(other_first.get(key, first[key]), first[key]):
                overruled.append(key)
    return state, overruled


def _same(one: object, other: object) -> bool:
    return encode(one) == encode(other)
