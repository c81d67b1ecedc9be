"""Rumoca's flat form of a model, and the way back from it to lines of source."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import rumoca

from cosim.modelica.complaints import check_syntax, explain
from cosim.modelica.instances import OTHER_TOOL
from cosim.modelica.lookup import Instance, global_scope
from cosim.modelica.nesting import Copy, nested_copy
from cosim.modelica.pitfalls import refuse_pitfalls
from cosim.modelica.settings import as_modifiers
from cosim.modelica.sources import Sources
from cosim.modelica.tokens import SETTINGS, Token
from cosim.support.errors import InputError, suggest

Node = dict[str, Any]
"""A piece of the flat form, as JSON."""

_TOP = "CosimTopModel"


def variant(node: Node) -> tuple[str, Any]:
    """The kind and the body of a node, which Rumoca writes as {kind: body}."""
    ((kind, body),) = node.items()
    return kind, body


def find(tree: Any, key: str) -> Iterator[Any]:
    """Every value under `key`, at any depth."""
    if isinstance(tree, dict):
        if key in tree:
            yield tree[key]
        tree = list(tree.values())
    if isinstance(tree, list):
        for branch in tree:
            yield from find(branch, key)


def without_subscripts(name: str) -> str:
    return re.sub(r"\[[^\]]*\]", "", name)


def referenced_names(tree: Any) -> list[str]:
    """The variables in an expression. A member of an array of components may come without its subscripts."""

    def path(node: Node) -> str:
        kind, body = variant(node)
        if kind == "FieldAccess":
            return f"{path(body['base'])}.{body['field']}"
        return path(body["base"]) if kind == "Index" else body["name"]["name"] if kind == "VarRef" else ""

    return [path({kind: body}) for kind in ("VarRef", "FieldAccess") for body in find(tree, kind)]


class FlatModel:
    def __init__(self, sources: Sources, modifications: Mapping[str, str], scratch: Path) -> None:
        self.name = sources.model
        self._sources = sources
        self._main = sources.roots[0]
        try:
            copies = {file: nested_copy(text, file) for file, text in sources.texts.items()}
        except InputError:
            check_syntax(sources.texts)
            raise
        # Rumoca reads clean copies, so that it sees the very text that was hashed, in UTF-8.
        self._copies = {scratch / sources.relative(file): (file, copy) for file, copy in copies.items()}
        for path, (_, copy) in self._copies.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(copy.text.encode())

        try:
            plain = self._instantiate(self.name, copies)
            changes = as_modifiers(modifications, plain, self.name, self._main)
            # Rumoca loads only the roots that the top text names, and a comment will do.
            named = " ".join(root.stem for root in sources.roots)
            top = nested_copy(f"model {_TOP} extends {self.name}({changes}); end {_TOP}; // {named}", SETTINGS)
            self.top = self._instantiate(_TOP, {**copies, SETTINGS: top})
            refuse_pitfalls(self.top)
        except InputError:
            check_syntax(sources.texts)
            raise
        except RecursionError as error:
            raise InputError(f"{self._main}: a class in {self.name} is made from itself. Break the cycle.") from error
        try:
            with _without_modelica_path():
                session = rumoca.Session([str(scratch / root.name) for root in sources.roots])
                model = session.loads(top.text, model=_TOP)
        except rumoca.RumocaError as error:
            check_syntax(sources.texts)
            raise InputError(self._explain(str(error), plain, scratch)) from error
        self.tree: Node = json.loads(model.to_json("flat"))
        self._files = {
            number: self._copies.get(Path(name), (SETTINGS, top))
            for number, name, _ in json.loads(model.to_json("dae"))["source_map"]["files"]
        }
        for name in (name for name in modifications if name not in self.tree["variables"]):
            raise InputError(f"{self._main}: '{name}' is in a component that is switched off. Do not set it.")

    def _instantiate(self, name: str, copies: Mapping[Path, Copy]) -> Instance:
        files = {f if f == SETTINGS else self._sources.relative(f): copy.syntax for f, copy in copies.items()}
        scope, parts = global_scope(files), name.split(".")
        chain = scope.follow(parts)
        if not chain or not chain[-1].instance.scopes:
            package = scope.follow(parts[:-1])
            beside = (package[-1].instance if package else scope.instance).members()
            names = (member.element.name.text for member in beside)
            raise InputError(f"{self._main}: there is no model {name}. {suggest(parts[-1], names)}")
        return chain[-1].instance

    def refuse(self, node: Any, what: str, mend: str = "") -> NoReturn:
        mend = mend or f"Rewrite it, or {OTHER_TOOL}"
        raise InputError(f"{self.place(node)}: the built-in compiler cannot translate {what}. {mend}")

    def place(self, node: Any) -> str:
        span = self._span(node)
        if span is None or self._files[span["source"]][0] == SETTINGS:
            return str(self._main)
        file, copy = self._files[span["source"]]
        row = copy.text.encode().count(b"\n", 0, span["start"])
        return f"{file}, line {copy.lines[row]}"

    def source_text(self, node: Any) -> str:
        span = self._span(node)
        if span is None:
            return ""
        return self._files[span["source"]][1].text.encode()[span["start"] : span["end"]].decode(errors="replace")

    def comes_from(self, node: Any, stretches: Sequence[Sequence[Token]]) -> bool:
        """Whether a part of `node` was made from one of these stretches of tokens."""
        return any(
            self._files[span["source"]][0] == tokens[0].file and tokens[0].start <= span["start"] < tokens[-1].end
            for span in find(node, "span")
            if span and span["source"] in self._files
            for tokens in stretches
        )

    def _span(self, node: Any) -> Node | None:
        spans = (span for key in ("source_span", "span") for span in find(node, key))
        return next((span for span in spans if span and span["source"] in self._files), None)

    def _explain(self, error: str, model: Instance, scratch: Path) -> str:
        message = error.split("\nRelated failures")[0].replace(_TOP, self.name)
        message = re.sub(r"^.*?(could not be compiled|failed in \w+): ", "", message)
        if located := re.search(r"\s*\[([^\[\]]+\.mo):(\d+):\d+\]", message):
            message = message.replace(located[0], "")
            if scratch / located[1] in self._copies:
                file, copy = self._copies[scratch / located[1]]
                return f"{file}, line {copy.lines[int(located[2]) - 1]}: {message}."
        return explain(message, model, self.name, self._sources.texts)


@contextmanager
def _without_modelica_path() -> Iterator[None]:
    """Rumoca would load those libraries a second time, beside the copies."""
    hidden = os.environ.pop("MODELICAPATH", None)
    try:
        yield
    finally:
        if hidden is not None:
            os.environ["MODELICAPATH"] = hidden


def _mentions(word: str, sources: Sources) -> list[str]:
    return [
        f"{file}, line {number}"
        for file, text in sources.texts.items()
        for number, line in enumerate(text.split("\n"), 1)
        if re.search(rf"(?<!\w){re.escape(word)}\b", re.sub(r'"[^"]*"|//.*', "", line))
    ]
