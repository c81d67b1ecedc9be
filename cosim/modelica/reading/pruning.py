"""The classes that a model can reach. Rumoca needs seconds and gigabytes for the whole Standard Library."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from cosim.modelica.reading.complaints import check_syntax
from cosim.modelica.reading.instances import refuse
from cosim.modelica.reading.library_rewrites import with_plain_services, with_plain_tables, with_units_of_version_4
from cosim.modelica.reading.size_checks import check_nesting
from cosim.modelica.reading.syntax import Class, SourceFile
from cosim.modelica.reading.tokens import Token, tokenise
from cosim.modelica.sources import STRING_OR_COMMENT, Sources, class_name
from cosim.modelica.standard_library import GET_MSL
from cosim.support.errors import InputError

_OUT_OF_REACH = ("Modelica.Fluid", "Modelica.Media", "Modelica.Mechanics.MultiBody")
_ANNOTATION = re.compile(rf"{STRING_OR_COMMENT}|(?P<start>\bannotation\s*\()", re.DOTALL)
_BRACKET = re.compile(rf"{STRING_OR_COMMENT}|[()]", re.DOTALL)
_MEANINGFUL = re.compile(r"\b(?:Evaluate|absoluteValue)\s*=\s*(?:true|false)\b|\bexperiment\s*\([^()]*\)")


class Pruned:
    """A class in a package is kept if any kept text has its name. That keeps too much, and needs no rules of lookup."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._names = set(sources.model.split("."))
        self._waiting: dict[str, list[tuple[str, Callable[[str], None]]]] = defaultdict(list)
        self._due: list[tuple[str, Callable[[str], None]]] = []
        self._files: dict[Path, str] = {}
        self._used: dict[Path, None] = {}
        self._unused: dict[Path, set[Class]] = defaultdict(set)
        self._folders: dict[Path, list[Path]] = defaultdict(list)
        for file in sources.texts:
            self._folders[file.parent.parent if file.name == "package.mo" else file.parent].append(file)
        self._library = next((root for root in sources.roots if class_name(root) == "Modelica"), None)
        for root in sources.roots:
            self._read(root / "package.mo" if root.is_dir() else root, "")
        while self._due:
            name, keep = self._due.pop()
            keep(name)
        self.texts = {file: _without(self._files[file], self._unused[file]) for file in self._used}
        """With every line in its place."""
        self.left_out = [name for offers in self._waiting.values() for name, _ in offers]

    def _offer(self, name: str, keep: Callable[[str], None]) -> None:
        if name not in _OUT_OF_REACH:
            last = name.rpartition(".")[2]
            (self._due if last in self._names else self._waiting[last]).append((name, keep))

    def _read(self, file: Path, name: str) -> None:
        text = with_plain_services(with_plain_tables(_without_annotations(self._sources.texts[file])))
        if self._library and self._library / "Units.mo" in self._sources.texts:
            text = with_units_of_version_4(text)
        tokens = tokenise(text, file)
        check_nesting(tokens)
        try:
            classes = SourceFile(tokens).classes
        except InputError:
            check_syntax({file: self._sources.texts[file]})
            raise
        self._files[file] = text
        for definition in classes:
            self._offer_class(file, name[: name.rfind(".") + 1] + definition.name.text, definition)

    def _offer_class(self, file: Path, name: str, definition: Class) -> None:
        self._unused[file].add(definition)
        self._offer(name, functools.partial(self._keep, file, definition))

    def _keep(self, file: Path, definition: Class, name: str) -> None:
        self._unused[file].remove(definition)
        inner = [e for e in definition.elements.values() if isinstance(e, Class) and definition.kind == "package"]
        own = [token for token in _outside(definition, inner) if token.is_name or token.text == "."]
        if not (self._library and file.is_relative_to(self._library)):
            self._check_libraries(own)
        for word in {token.text for token in own} - self._names:
            self._names.add(word)
            self._due += self._waiting.pop(word, [])
        for element in inner:
            self._offer_class(file, f"{name}.{element.name.text}", element)
        if file not in self._used and file.name == "package.mo" and file not in self._sources.roots:
            for member in self._folders[file.parent]:
                short = member.parent.name if member.name == "package.mo" else member.stem
                self._offer(f"{name}.{short}", functools.partial(self._read, member))
        self._used[file] = None

    def _check_libraries(self, tokens: list[Token]) -> None:
        for number, token in enumerate(tokens[:-1]):
            if token.text != "Modelica" or tokens[number + 1].text != ".":
                continue
            for package in _OUT_OF_REACH:
                if "".join(t.text for t in tokens[number : number + 2 * package.count(".") + 1]) == package:
                    refuse(token, f"the package {package}", "Use simpler parts")
            if self._library is None and not any(re.search(r"\bend\s+Modelica\s*;", t) for t in self._files.values()):
                raise InputError(
                    f"{token.place}: the model uses the Modelica Standard Library, which is not on MODELICAPATH, "
                    f"in the cache, or where OpenModelica and Dymola keep it. {GET_MSL}"
                )


def _outside(definition: Class, inner: list[Class]) -> Iterator[Token]:
    skipped = {token.start for element in inner for token in element.tokens}
    return (token for token in definition.tokens if token.start not in skipped)


def _without(text: str, classes: set[Class]) -> str:
    data, kept, position = text.encode(), [], 0
    for start, end in sorted((definition.tokens[0].start, definition.tokens[-1].end) for definition in classes):
        kept += [data[position:start], b"\n" * data.count(b"\n", start, end)]
        position = end
    return b"".join([*kept, data[position:]]).decode()


def _without_annotations(text: str) -> str:
    """Pictures and manuals are most of a library. What bears on the results stays."""
    kept, position, searched = [], 0, 0
    while found := _ANNOTATION.search(text, searched):
        searched = found.end()
        if not found["start"]:
            continue
        depth, code = 1, []
        for bracket in _BRACKET.finditer(text, found.end()):
            code += [text[searched : bracket.start()], bracket[0] if len(bracket[0]) == 1 else '""']
            depth, searched = depth + (bracket[0] == "(") - (bracket[0] == ")"), bracket.end()
            if depth == 0:
                meaningful = ",".join(_MEANINGFUL.findall("".join(code))).replace("\n", " ")
                kept += [text[position : found.end()], meaningful, "\n" * text.count("\n", found.end(), searched), ")"]
                position = searched
                break
    return "".join([*kept, text[position:]])
