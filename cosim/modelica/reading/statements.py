"""The equations of a class, each with the `if` and `for` around it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from cosim.modelica.reading.tokens import Cursor, Token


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
        return ".".join(part.text for part in name) if cursor.peek()[:1] in (";", '"') else None


def nests(pieces: list[list[Token]]) -> Iterator[list[list[Token]]]:
    """The pieces of each outermost equation, which may be an `if`, `for` or `when` with others in it."""
    start = depth = 0
    for end, piece in enumerate(pieces, 1):
        heads, rest = _heads(piece)
        depth += sum(not keyword.startswith("else") for keyword, _ in heads) - (
            rest[:1] != [] and rest[0].text == "end"
        )
        if depth <= 0:
            yield pieces[start:end]
            start, depth = end, 0


def connects(pieces: list[list[Token]]) -> Iterator[list[Token]]:
    """Each outermost equation that has a connect in it, without the other statements."""
    for nest in nests(pieces):
        rests = [[token.text for token in plain_rest(piece)] for piece in nest]
        if any(rest[:1] == ["connect"] for rest in rests):
            lengths = (0 if rest[:1] in (["connect"], ["end"]) else len(rest) for rest in rests)
            yield [token for piece, cut in zip(nest, lengths, strict=True) for token in piece[: len(piece) - cut]]


def plain_rest(piece: list[Token]) -> list[Token]:
    """Without the `if`, `for` and `when` that it starts with."""
    return _heads(piece)[1]


def _heads(piece: list[Token]) -> tuple[list[tuple[str, list[Token]]], list[Token]]:
    """The keywords that a piece starts with, each with its condition or range, and the rest."""
    cursor, heads = Cursor(piece), []
    while cursor.peek() in ("if", "when", "for", "elseif", "elsewhen", "else"):
        keyword, head = cursor.take().text, []
        if keyword != "else":
            head = [*cursor.until("loop" if keyword == "for" else "then"), cursor.take()]
        heads.append((keyword, head))
    return heads, piece[cursor.position :]


def statements(pieces: list[list[Token]]) -> Iterator[Statement]:
    """`pieces` is the text of a section, cut after each semicolon."""
    around: list[tuple[str, list[Token]]] = []
    for piece in pieces:
        heads, rest = _heads(piece)
        for keyword, head in heads:
            if not keyword.startswith("else"):
                around.append((keyword, []))
            if around:
                around[-1][1].extend(head)
        if not rest or rest[0].text == "end":
            del around[-1:]
        else:
            conditions = [token for keyword, head in around if keyword == "if" for token in head]
            ranges = [token for keyword, head in around if keyword == "for" for token in head]
            is_branch_in_loop = ("for", "if") in itertools.pairwise(keyword for keyword, _ in around)
            yield Statement(rest, conditions, ranges, is_branch_in_loop)
