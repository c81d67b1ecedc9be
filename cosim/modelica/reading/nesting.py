"""Dotted modifiers, which Rumoca drops, rewritten in nested form: `c.a=1, c.b=2` as `c(a=1, b=2)`."""

from dataclasses import dataclass
from pathlib import Path

from cosim.modelica.reading.syntax import Argument, Modification, SourceFile
from cosim.modelica.reading.tokens import Token, tokenise
from cosim.support.errors import InputError


@dataclass(frozen=True)
class Copy:
    """The text that Rumoca reads for a file."""

    text: str
    lines: list[int]
    """The user's number for each line. Merging moves modifiers past each other, so the numbers can go back."""
    syntax: SourceFile


def nested_copy(text: str, file: Path) -> Copy:
    lines = list(range(1, text.count("\n") + 2))
    while True:
        syntax = SourceFile(tokenise(text, file, lines))
        dotted = [m for m in syntax.modifications if m.brackets and _needs_nesting(m)]
        if not dotted:
            return Copy(text, lines, syntax)
        # From the back, so that offsets stay true. One that holds another waits for the next round.
        done_from = len(text.encode())
        for modification in sorted(dotted, key=lambda m: -_brackets(m)[0].start):
            opening, closing = _brackets(modification)
            if closing.start < done_from:
                tokens = [opening, *_merged(modification.arguments), closing]
                text, lines = _spliced(text, lines, tokens)
                done_from = opening.start


def _brackets(modification: Modification) -> tuple[Token, Token]:
    assert modification.brackets
    return modification.brackets


def _needs_nesting(modification: Modification) -> bool:
    names = {argument.path[0].text for argument in modification.arguments}
    return len(names) < len(modification.arguments) or any(len(a.path) > 1 for a in modification.arguments)


def _merged(arguments: list[Argument]) -> list[Token]:
    groups: dict[str, list[Argument]] = {}
    for argument in arguments:
        groups.setdefault(argument.path[0].text, []).append(argument)
    return _listed([g[0].tokens if len(g) == 1 and len(g[0].path) == 1 else _nested(g) for g in groups.values()])


def _nested(group: list[Argument]) -> list[Token]:
    """The modifiers of one element as one, with a level of dots less."""
    name = group[-1].path[0]
    undotted = [argument for argument in group if len(argument.path) == 1]
    values = [argument.modification.value for argument in undotted if argument.modification.value]
    if len(values) > 1 or any(argument.redeclared or argument.prefixes for argument in undotted):
        raise InputError(f"{name.place}: '{name.text}' is modified twice. Join the two, as in {name.text}(a=1, b=2).")
    inner = []
    for argument in group:
        if len(argument.path) > 1:  # each and final belong to the last name
            inner.append([*argument.prefixes, *argument.tokens[argument.tokens.index(argument.path[1]) :]])
        else:
            inner += [member.tokens for member in argument.modification.arguments]
    tokens = [name, name._replace(text="("), *_listed(inner), name._replace(text=")")]
    return [*tokens, name._replace(text="="), *values[0]] if values else tokens


def _listed(items: list[list[Token]]) -> list[Token]:
    return [token for item in items for token in (*item, item[-1]._replace(text=","))][:-1]


def _spliced(text: str, lines: list[int], tokens: list[Token]) -> tuple[str, list[int]]:
    """`text` with `tokens` in place of all from the first of them to the last."""
    before, after = text.encode()[: tokens[0].start].decode(), text.encode()[tokens[-1].end :].decode()
    numbers, middle, end = lines[: before.count("\n") + 1], "", tokens[0].start
    for token in tokens:
        if token.line != numbers[-1]:
            middle += "\n"
            numbers.append(token.line)
        middle += " " * (token.start != end) + token.text
        numbers += [token.line + 1 + row for row in range(token.text.count("\n"))]
        end = token.end
    return before + middle + after, numbers + lines[len(lines) - after.count("\n") :]
