"""Rumoca's flat form of a model, and the way back from it to lines of source."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import rumoca

from cosim.errors import InputError, suggest
from cosim.modelica.sources import Sources, modified_names

Node = dict[str, Any]
"""A piece of the flat form, as JSON."""

_TOP = "CosimTopModel"
_BUILT_IN_NAMES = {
    *("quantity", "unit", "displayUnit", "min", "max", "start", "fixed", "nominal", "unbounded", "stateSelect"),
    *("condition", "message", "level", "actual", "simplified"),
    *("significantDigits", "minimumLength", "leftJustified", "format"),
}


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


class FlatModel:
    def __init__(self, sources: Sources, modifications: Mapping[str, str], scratch: Path) -> None:
        self.name = sources.model
        self._main = sources.roots[0]
        # Rumoca reads clean copies, so that it sees the very text that was hashed, in UTF-8.
        self._originals = {scratch / sources.relative(file): file for file in sources.texts}
        for copy, file in self._originals.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(sources.texts[file].encode())
        changes = ", ".join(f"{name}={value}" for name, value in modifications.items())
        # Rumoca loads only the roots that the top text names, and a comment will do.
        named = " ".join(root.stem for root in sources.roots)
        top = f"model {_TOP} extends {self.name}({changes}); end {_TOP}; // {named}"
        try:
            with _without_modelica_path():
                model = rumoca.Session([str(scratch / root.name) for root in sources.roots]).loads(top, model=_TOP)
        except rumoca.RumocaError as error:
            raise InputError(self._explain(error, sources, scratch)) from error
        self.tree: Node = json.loads(model.to_json("flat"))
        self._files = {
            number: (self._originals.get(Path(name), self._main), text.encode())
            for number, name, text in json.loads(model.to_json("dae"))["source_map"]["files"]
        }
        self._check_modifications(sources, modifications)

    def _check_modifications(self, sources: Sources, modifications: Mapping[str, str]) -> None:
        """Rumoca passes over a modifier whose name is misspelt."""
        parameters = [
            name for name, variable in self.tree["variables"].items() if "Parameter" in variable["variability"]
        ]
        for name in (name for name in modifications if name not in parameters):
            raise InputError(f"{self._main}: {self.name} has no parameter '{name}'. {suggest(name, parameters)}")
        declared, modified = modified_names(sources)
        for name in sorted(modified - declared - _BUILT_IN_NAMES):
            place = _mentions(name, sources)[0]
            raise InputError(f"{place}: '{name}' is modified but declared nowhere. {suggest(name, declared)}")

    def refuse(self, node: Any, what: str, mend: str = "") -> NoReturn:
        mend = mend or "Rewrite it, or export the FMU with another tool, such as OpenModelica."
        raise InputError(f"{self.place(node)}: the built-in compiler cannot translate {what}. {mend}")

    def place(self, node: Any) -> str:
        span = self._span(node)
        if span is None:
            return str(self._main)
        file, text = self._files[span["source"]]
        line = text.count(b"\n", 0, span["start"]) + 1
        return f"{file}, line {line}"

    def source_text(self, node: Any) -> str:
        span = self._span(node)
        return self._files[span["source"]][1][span["start"] : span["end"]].decode(errors="replace") if span else ""

    def _span(self, node: Any) -> Node | None:
        spans = (span for key in ("source_span", "span") for span in find(node, key))
        return next((span for span in spans if span and span["source"] in self._files), None)

    def _explain(self, error: Exception, sources: Sources, scratch: Path) -> str:
        """Rumoca's complaint with a file and a line, which its exceptions often lack."""
        for file, text in sources.texts.items():
            for fault in rumoca.validate_source(text, filename=file.name):
                if fault.level == "error":
                    found = re.search("\N{MULTIPLICATION SIGN} (.*)", fault.message)
                    line = located[1] if (located := re.search(r"\.mo:(\d+):\d+\]", fault.message)) else fault.line
                    return f"{file}, line {line}: syntax error: {found[1] if found else fault.message}."
        message = str(error).split("\nRelated failures")[0].replace(_TOP, self.name)
        message = re.sub(r"^.*?(could not be compiled|failed in \w+): ", "", message)
        if located := re.search(r"\s*\[([^\[\]]+\.mo):(\d+):\d+\]", message):
            file = self._originals.get(scratch / located[1], self._main)
            return f"{file}, line {located[2]}: {message.replace(located[0], '')}."
        place = str(self._main)
        word = re.search(r"['`]([\w.]+)['`]", message) or re.search(r"\b(algorithm|when)\b", message)
        if word and (lines := _mentions(word[1], sources)):
            place = lines[0]
        if word and word[1].startswith("Modelica."):
            message += ". The built-in compiler has no Modelica Standard Library; export the FMU with OpenModelica"
        return f"{place}: cannot compile {self.name}: {message}."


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
