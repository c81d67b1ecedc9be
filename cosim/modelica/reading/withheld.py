"""The code that Rumoca does not get to see, and that `code_reader` reads in its place.

Rumoca gives a flat form only if its own back end takes the model. That refuses or drops much of what has to do with
events, calls, algorithms and initial equations. Such code is overwritten with blanks, so that all else keeps its place.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from cosim.modelica.reading.instances import binding_of, declarations
from cosim.modelica.reading.lookup import Instance, Layer
from cosim.modelica.reading.statements import Statement, nests, plain_rest, statements
from cosim.modelica.reading.syntax import Class, Component, Section, SourceFile
from cosim.modelica.reading.tokens import Cursor, Token

Bodies = Literal["none", "with jumps", "all"]
"""Which functions lose their bodies. Rumoca may need to run some, to find the size of an array."""

_NEEDS_CONNECTIONS = {"connect", "inStream", "actualStream", "cardinality", "Connections"}
_MISREAD = {
    "when",
    "pre",
    "edge",
    "change",
    "sample",
    "delay",
    "initial",
    "terminal",
    "Integer",
    "homotopy",
    "semiLinear",
}


class Withheld(NamedTuple):
    section: Section
    tokens: list[Token]
    """A whole algorithm, or an equation with the `if` and `for` around it."""
    unseen: list[list[Token]]
    """The stretches of them that Rumoca does not see. It keeps an `if` or a `for` that has a connect in it."""


def withheld_code(definition: Class) -> Iterator[Withheld]:
    for section in definition.sections:
        if section.is_algorithm:
            tokens = list(itertools.chain(*section.pieces))
            yield Withheld(section, tokens, [section.keywords + tokens])
            continue
        for pieces in nests(section.pieces):
            tokens = list(itertools.chain(*pieces))
            if not _NEEDS_CONNECTIONS.isdisjoint(token.text for token in tokens):
                if (part := _part_of(section, pieces)).unseen:
                    yield part
            elif is_withheld(
                tokens, section.is_initial or section.is_distrusted or any(map(_is_odd, statements(pieces)))
            ):
                yield Withheld(section, tokens, [tokens])


def _part_of(section: Section, pieces: list[list[Token]]) -> Withheld:
    part, is_in_when = Withheld(section, [], []), False
    for piece, statement in zip(pieces, map(plain_rest, pieces), strict=True):
        words = [token.text for token in piece]
        start = 0 if is_in_when else words.index("when") if "when" in words else len(piece) - len(statement)
        has_reason = any(section.is_distrusted or s.call for s in statements([statement]))
        is_own = is_in_when or "when" in words or is_withheld(statement, has_reason)
        is_in_when = (is_in_when or "when" in words) and words[:2] != ["end", "when"]
        part.tokens.extend(piece if is_own or words[start] == "end" else piece[:start])
        part.unseen.extend([piece[start:]] if is_own else [])
    return part


def unseen_tokens(definition: Class) -> set[Token]:
    return {token for part in withheld_code(definition) for stretch in part.unseen for token in stretch}


def withheld_binding(variable: Instance) -> Layer | None:
    """The value of a variable, if it comes from its own declaration and Rumoca does not see it."""
    layer, _ = binding_of(variable)
    for declaration in declarations(variable) if layer else ():
        if layer and layer.modification is declaration.modification and _has_withheld_binding(declaration):
            return layer
    return None


def _has_withheld_binding(component: Component) -> bool:
    value = component.modification.value
    return (
        bool(value)
        and not component.prefixes & {"parameter", "constant"}
        and is_withheld(value, component.is_distrusted)
    )


def is_withheld(tokens: Sequence[Token], has_reason: bool = False) -> bool:
    words = {token.text for token in tokens}
    has_reason = has_reason or bool(words & _MISREAD) or ("der" in words and _derives_an_expression(tokens))
    return has_reason and not words & _NEEDS_CONNECTIONS


def _is_odd(statement: Statement) -> bool:
    ranges = [token.text for token in statement.ranges]
    return statement.call is not None or ranges.count(":") < ranges.count("in") or "{" in ranges


def _derives_an_expression(tokens: Sequence[Token]) -> bool:
    cursor = Cursor(tokens)
    while cursor.peek():
        if cursor.take().text == "der":
            operand = "".join(token.text for token in cursor.bracketed("("))
            if not re.fullmatch(r"(\w+(\[[^\]]*\])?\.?)+", operand):
                return True
    return False


def blanked(text: str, syntax: SourceFile, functions: Bodies, idle_imports: Iterable[str]) -> bytes:
    data = bytearray(text.encode())

    def overwrite(start: int, end: int, replacement: bytes = b"") -> None:
        replacement += b"\n" * data.count(b"\n", start, end)
        if len(replacement) <= end - start:
            data[start:end] = replacement.ljust(end - start)

    for package in idle_imports:
        for clause in re.finditer(rf"\bimport\s+{re.escape(package)}\s*\.\*\s*;".encode(), bytes(data)):
            overwrite(*clause.span())
    for definition in _all_classes(syntax.classes):
        if definition.kind == "function":
            for section in definition.sections[:1]:
                words = {token.text for piece in section.pieces for token in piece}
                if words and (functions == "all" or (functions != "none" and words & {"while", "return", "break"})):
                    outputs = ",".join(name for name, e in definition.elements.items() if "output" in e.prefixes)
                    overwrite(
                        section.keywords[0].start,
                        section.pieces[-1][-1].end,
                        f'external"C"own({outputs});'.encode(),
                    )
        else:
            for stretch in (stretch for part in withheld_code(definition) for stretch in part.unseen):
                overwrite(stretch[0].start, stretch[-1].end)
            for element in definition.elements.values():
                if isinstance(element, Component) and _has_withheld_binding(element) and element.modification.sign:
                    overwrite(element.modification.sign.start, element.modification.value[-1].end)
    return bytes(data)


def distrust(syntax: SourceFile) -> None:
    for definition in _all_classes(syntax.classes):
        for section in definition.sections:
            section.is_distrusted = True
        for element in definition.elements.values() if definition.kind in ("model", "block") else ():
            if isinstance(element, Component) and ":" not in (token.text for token in element.dimensions):
                element.is_distrusted = True


def _all_classes(classes: list[Class]) -> Iterator[Class]:
    for definition in classes:
        yield definition
        inner = (element for element in definition.elements.values() if isinstance(element, Class))
        yield from _all_classes([element for element in inner if element.name.file == definition.name.file])
