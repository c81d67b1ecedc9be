"""Rumoca's errors in plain words, with the file and line that they often lack."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from cosim.modelica.reading.instances import OTHER_TOOL, declarations, named_components, refuse, walk, winner
from cosim.modelica.reading.lookup import Instance, Scope
from cosim.modelica.reading.tokens import Cursor, Token, references, spell
from cosim.support.errors import InputError


def check_syntax(texts: Mapping[Path, str]) -> None:
    import rumoca  # only to word a fault

    for file, text in texts.items():
        for fault in rumoca.validate_source(text, filename=file.name):
            if fault.level == "error":
                found = re.search("\N{MULTIPLICATION SIGN} (.*)", fault.message)
                line = located[1] if (located := re.search(r"\.mo:(\d+):\d+\]", fault.message)) else fault.line
                raise InputError(f"{file}, line {line}: syntax error: {found[1] if found else fault.message}.")


def explain(message: str, is_legal: bool, model: Instance, name: str, texts: Mapping[Path, str]) -> str:
    """For an error that has no line of its own. `is_legal` says that only Rumoca's back end objects."""
    place = model.scopes[0].definition.name.place
    if "shape mismatch" in message:
        for instance in walk(model):
            _check_sizes(instance)
        return f"{place}: in {name}, arrays of different sizes meet. Compare the sides of its equations and modifiers."
    word = re.search(r"['`]([\w.]+)['`]", message)
    if word:
        place = next(_mentions(word[1], texts), place)
    if is_legal:
        mend = f"Rewrite it, or {OTHER_TOOL}"
        return f"{place}: the built-in compiler cannot translate {name}. Rumoca says: {message}. {mend}"
    return f"{place}: cannot compile {name}: {message}."


def _check_sizes(variable: Instance) -> None:
    arrays = [i for i in (variable, *variable.ancestors()) if any(d.dimensions for d in declarations(i))]
    for attribute in ("binding", "start", "min", "max", "nominal") if variable.built_in and arrays else ():
        if not (layer := winner(variable, attribute)):
            continue
        value, origin = layer.modification.value, arrays[0].origin
        given = _length(value)
        if arrays == [variable] and origin and given:
            size = _integer(Cursor(origin.element.dimensions).until(","), origin.scope)
            if size not in (None, given):
                raise InputError(f"{value[0].place}: '{variable.path}' has {size} elements but is given {given}.")
        from_outside = any(a is not variable and layer.scope.instance in a.ancestors() for a in arrays)
        is_plain = given or len(value) == 1 or value[0].text == "[" or (value[0].text, attribute) == ("fill", "binding")
        if from_outside and not is_plain and _is_array(value, layer.scope):
            what = f"'{spell(value)}' shared out over an array of components"
            refuse(value[0], what, "Make it an array parameter of its own and give that name")


def _length(value: list[Token]) -> int | None:
    """Of a value that lists its elements in braces."""
    cursor = Cursor(value)
    inside, count = Cursor(cursor.bracketed("{")), 0
    while inside.peek() and not cursor.peek() and all(token.text != "for" for token in value):
        inside.until(",")
        inside.accept(",")
        count += 1
    return count or None


def _integer(tokens: list[Token], scope: Scope) -> int | None:
    if len(tokens) != 1:
        return None
    layer = next((winner(named, "binding") for _, named in named_components(tokens, scope)), None)
    text = spell(layer.modification.value if layer else tokens)
    return int(text) if text.isdecimal() else None


def _is_array(value: list[Token], scope: Scope) -> bool:
    named = (d for _, n in named_components(value, scope) for i in (n, *n.ancestors()) for d in declarations(i))
    calls = {parts[0] for _, parts in references(value)} & {"ones", "zeros", "fill", "linspace"}
    return bool(calls) or any(token.text in ("{", ":") for token in value) or any(d.dimensions for d in named)


def _mentions(word: str, texts: Mapping[Path, str]) -> Iterator[str]:
    for file, text in texts.items():
        for number, line in enumerate(text.split("\n"), 1):
            if re.search(rf"(?<!\w){re.escape(word)}\b", re.sub(r'"[^"]*"|//.*', "", line)):
                yield f"{file}, line {number}"
