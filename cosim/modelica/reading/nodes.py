"""Expressions and statements as trees of plain data, in the shape of Rumoca's flat form."""

import json
import json.scanner
import re
from collections.abc import Iterator
from typing import Any

Node = dict[str, Any]


def read_tree(text: str) -> Node:
    try:
        return dict(json.loads(text))
    except RecursionError:  # since Python 3.12, the parser in C has a depth that cannot be raised
        decoder: Any = json.JSONDecoder()
        decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
        return dict(decoder.decode(text))


def variant(node: Node) -> tuple[str, Any]:
    """The kind and the body of a node, which is written as {kind: body}."""
    ((kind, body),) = node.items()
    return kind, body


def find(tree: Any, key: str) -> Iterator[Any]:
    """Every value under `key`, at any depth."""
    waiting = [tree]
    while waiting:
        if isinstance(branch := waiting.pop(), dict):
            if key in branch:
                yield branch[key]
            waiting += reversed(branch.values())
        elif isinstance(branch, list):
            waiting += reversed(branch)


def without_subscripts(name: str) -> str:
    return re.sub(r"\[[^\]]*\]", "", name)


def split_name(name: str) -> list[str]:
    """At the dots that are outside quotes."""
    return re.findall(r"(?:'(?:[^'\\]|\\.)*'|[^.'])+", name)


def referenced_names(tree: Any) -> list[str]:
    """The variables in an expression. A member of an array of components may come without its subscripts."""

    def path(node: Node) -> str:
        kind, body = variant(node)
        if kind == "FieldAccess":
            return f"{path(body['base'])}.{body['field']}"
        return path(body["base"]) if kind == "Index" else body["name"]["name"] if kind == "VarRef" else ""

    return [path({kind: body}) for kind in ("VarRef", "FieldAccess") for body in find(tree, kind)]
