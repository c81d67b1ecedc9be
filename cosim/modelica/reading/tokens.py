"""Modelica source as tokens, and the names that they spell."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cosim.support.errors import InputError

SETTINGS = Path("--set")
"""Stands for the file of the model that wraps the user's and sets its parameters."""
_TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*.*?\*/)|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
    r"|\d+\.?\d*(?:[eE][-+]?\d+)?|\w+|[=<>:]=|<>|\.[-+*/^]|\S",
    re.DOTALL,
)
_NESTING = {**dict.fromkeys("([{", 1), **dict.fromkeys(")]}", -1)}


class Token(NamedTuple):
    text: str
    file: Path
    line: int
    start: int
    """In bytes, as Rumoca counts."""

    @property
    def place(self) -> str:
        return str(self.file) if self.file == SETTINGS else f"{self.file}, line {self.line}"

    @property
    def end(self) -> int:
        return self.start + len(self.text.encode())

    @property
    def is_name(self) -> bool:
        return self.text[:1].isalpha() or self.text[:1] in ("_", "'")


def tokenise(text: str, file: Path, lines: Sequence[int] | None = None) -> list[Token]:
    """`lines` gives the user's number for each line of a rewritten text."""
    tokens, row, offset, previous = [], 0, 0, 0
    for match in _TOKEN.finditer(text):
        passed, previous = text[previous : match.start()], match.start()
        row, offset = row + passed.count("\n"), offset + len(passed.encode())
        if not match["comment"]:
            tokens.append(Token(match[0], file, lines[row] if lines else row + 1, offset))
    return tokens


class Cursor:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.position = 0

    def peek(self, ahead: int = 0) -> str:
        position = self.position + ahead
        return self.tokens[position].text if position < len(self.tokens) else ""

    def take(self, expected: str | None = None) -> Token:
        if not self.peek() or expected not in (None, self.peek()):
            token = self.tokens[min(self.position, len(self.tokens) - 1)]
            raise InputError(f"{token.place}: the built-in compiler cannot read '{token.text}' here. Rewrite it.")
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, *texts: str) -> bool:
        found = self.peek() in texts
        self.position += found
        return found

    def until(self, *stops: str) -> list[Token]:
        """Up to a stop outside brackets, or to the bracket that closes around the cursor."""
        taken, depth = [], 0
        while self.peek() and (depth or self.peek() not in (*stops, ")", "]", "}")):
            depth += _NESTING.get(self.peek(), 0)
            taken.append(self.take())
        return taken

    def bracketed(self, opening: str) -> list[Token]:
        """What stands in the bracket at the cursor, if there is one."""
        if not self.accept(opening):
            return []
        inside = self.until()
        self.take()
        return inside

    def dotted_name(self) -> list[Token]:
        self.accept(".")
        parts = [self.take()]
        while self.peek() == "." and self.peek(1) != "{":
            self.take()
            parts.append(self.take())
        return parts


def references(tokens: Sequence[Token]) -> Iterator[tuple[Token, list[str]]]:
    """Each dotted name in an expression, without its subscripts, and the token that it starts at."""
    cursor = Cursor(tokens)
    indices = {tokens[i - 1].text for i, token in enumerate(tokens) if token.text == "in"}
    after_separator = {token for before, token in itertools.pairwise(tokens) if before.text in ("(", ",")}
    while cursor.peek():
        first = cursor.take()
        if not first.is_name:
            continue
        parts, subscripts = [first.text], cursor.bracketed("[")
        while cursor.accept("."):
            parts.append(cursor.take().text)
            subscripts += cursor.bracketed("[")
        is_argument_name = cursor.peek() == "=" and first in after_separator
        if first.text not in indices and not is_argument_name:
            yield first, parts
        yield from (found for found in references(subscripts) if found[0].text not in indices)


def spell(tokens: Sequence[Token]) -> str:
    return "".join(
        " " * (number > 0 and token.start > tokens[number - 1].end) + token.text for number, token in enumerate(tokens)
    )
