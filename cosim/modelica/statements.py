"""The equations of a class, each with the `if` and `for` around it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from cosim.modelica.tokens import Cursor, Token


@dataclass(frozen=True)
class Statement:
    tokens: list[Token]
    conditions: list[Token]
    """Of the branches around it, and of those before them."""
    ranges: list[Token]
    is_branch_in_loop: bool

    @property
    def call(self) -> str | None:
        """The name of the function, if the statement is nothing but a call."""
        cursor = Cursor(self.tokens)
        name = cursor.dotted_name()
        if not name[0].is_name or cursor.peek() != "(":
            return None
        cursor.bracketed("(")
        return ".".join(part.text for part in name) if cursor.peek()[:1] in ("", '"') else None


def statements(pieces: list[list[Token]]) -> Iterator[Statement]:
    """`pieces` is the text of a section, cut at each semicolon."""
    around: list[tuple[str, list[Token]]] = []
    for piece in pieces:
        cursor = Cursor(piece)
        while cursor.peek() in ("if", "when", "for", "elseif", "elsewhen", "else"):
            keyword = cursor.take()
            if not keyword.text.startswith("else"):
                around.append((keyword.text, []))
            if keyword.text != "else" and around:
                around[-1][1].extend([*cursor.until("loop" if keyword.text == "for" else "then"), cursor.take()])
        if cursor.peek() == "end":
            del around[-1:]
        elif cursor.peek():
            conditions = [token for keyword, head in around if keyword == "if" for token in head]
            ranges = [token for keyword, head in around if keyword == "for" for token in head]
            is_branch_in_loop = ("for", "if") in itertools.pairwise(keyword for keyword, _ in around)
            yield Statement(piece[cursor.position :], conditions, ranges, is_branch_in_loop)
