"""A component's state is plain data, stored bit for bit and without a pickle."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

State = dict[str, Any]

SCALARS = (type(None), bool, int, float, str)


def is_plain(value: object) -> bool:
    """Exact types only: a subclass, such as a named tuple, would come back as its base."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufcU"
    if type(value) is list or type(value) is tuple:
        return all(map(is_plain, value))
    if type(value) is dict:
        return all(type(key) is str and is_plain(item) for key, item in value.items())
    return type(value) in SCALARS


def encode(state: object) -> bytes:
    """A line of JSON, then each array in NumPy's .npy form."""
    arrays = io.BytesIO()

    def tree(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and is_plain(value):
            np.save(arrays, value, allow_pickle=False)
            return {"array" if isinstance(value, np.ndarray) else "scalar": None}
        if isinstance(value, SCALARS):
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
