"""The data files that a model names by a plain path, such as `fileName="load.txt"` for a table beside it."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from cosim.modelica.sources import STRING_OR_COMMENT, Sources, class_name
from cosim.support.errors import InputError

_BEFORE = r"\b(?P<loads>loadResource)\s*\(\s*|\b\w*[Ff]il\w*\s*=\s*"
_NAMED = re.compile(rf'(?P<before>{_BEFORE})"(?P<path>[^"\\\n]+)"|{STRING_OR_COMMENT}', re.DOTALL)


PACKAGE = "CosimFiles"


def with_table_files(sources: Sources) -> tuple[dict[Path, str], dict[Path, str]]:
    """The texts with each such file loaded as a resource, so that the FMU carries it, and its place in `PACKAGE`."""
    places: dict[Path, str] = {}

    def address(table: Path) -> str:
        plain_name = re.sub(r"[^A-Za-z0-9.]", "_", table.name)
        return f"modelica://{PACKAGE}/{places.setdefault(table, f'{len(places)}/{plain_name}')}"

    theirs = [root for root in sources.roots if class_name(root) == "Modelica"]
    own = {file: text for file, text in sources.texts.items() if not any(map(file.is_relative_to, theirs))}
    return sources.texts | {file: _with_addresses(file, text, address) for file, text in own.items()}, places


def _with_addresses(file: Path, text: str, address: Callable[[Path], str]) -> str:
    def rewritten(match: re.Match[str]) -> str:
        if not match["path"] or "://" in match["path"]:
            return match[0]
        places = [file.parent / match["path"], Path(match["path"]).absolute()]
        if not (table := next(filter(os.path.isfile, places), None)):
            if match["loads"] and _is_whole(text, match):
                line = text.count("\n", 0, match.start("path")) + 1
                raise InputError(
                    f"{file}, line {line}: there is no file {places[0]}. Put it there, or correct its name."
                )
            return match[0]
        literal = f'"{address(table)}"'
        return match["before"] + (literal if match["loads"] else f"OpenModelica.Scripting.uriToFilename({literal})")

    return _NAMED.sub(rewritten, text) if re.search(r'(loadResource\s*\(|[Ff]il\w*\s*=)\s*"', text) else text


def _is_whole(text: str, match: re.Match[str]) -> bool:
    return text[match.end() :].lstrip().startswith(")")
