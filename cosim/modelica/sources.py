"""Finding the Modelica files that a model needs."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from cosim.errors import InputError
from cosim.files import read_text

_NAME = r"[A-Za-z_]\w*"
_COMMENTS_AND_STRINGS = re.compile(r'//[^\n]*|/\*.*?\*/|"(?:[^"\\]|\\.)*"', re.DOTALL)


@dataclass(frozen=True)
class Sources:
    model: str
    roots: list[Path]
    """Top-level files and package folders; the first holds the model."""
    texts: dict[Path, str]
    """Every file under the roots."""

    def relative(self, file: Path) -> Path:
        """The path of `file` from the folder that holds its root."""
        return next(file.relative_to(root.parent) for root in self.roots if file.is_relative_to(root))


def gather(path: Path, model: str | None) -> Sources:
    """The file or package at `path`, with the libraries that it names from beside it or from MODELICAPATH."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 - a link keeps its own name and neighbours
    file = path / "package.mo" if path.is_dir() else path
    model = model or _only_model(file)
    if not re.fullmatch(rf"{_NAME}(\.{_NAME})*", model):
        raise InputError(f"'{model}' is not a Modelica class name. Write it like Tank or Library.Tank.")
    root = file
    while (root.parent / "package.mo").exists() and root != root.parent:
        root = root.parent

    folders = [root.parent, *(Path(p).absolute() for p in os.environ.get("MODELICAPATH", "").split(os.pathsep) if p)]
    roots, texts = [root], {}
    for current in roots:  # grows as libraries are found
        for member in sorted(current.rglob("*.mo")) if current.is_dir() else [current]:
            texts[member] = read_text(member)
            code = _bare_code(texts[member])
            own = set(re.findall(rf"\bend\s+({_NAME})", code))
            for name in sorted(set(re.findall(rf"(?<![\w.]){_NAME}", code)) - own - {r.stem for r in roots}):
                if library := _find_library(name, folders):
                    roots.append(library)
    return Sources(model, roots, texts)


def _bare_code(text: str) -> str:
    """Source without its comments and strings."""
    return _COMMENTS_AND_STRINGS.sub(" ", text)


def _find_library(name: str, folders: list[Path]) -> Path | None:
    for folder in folders:
        if (folder / name / "package.mo").is_file():
            return folder / name
        if name != "package" and (folder / f"{name}.mo").is_file():
            return folder / f"{name}.mo"
    return None


def _only_model(file: Path) -> str:
    """The name of the model in a file that holds just one at its top."""
    code = _bare_code(read_text(file))
    first = re.match(rf"\s*(?:within\s*([\w.]*)\s*;)?\s*(?:model|block)\s+({_NAME})", code)
    if not first or not re.search(rf"\bend\s+{first[2]}\s*;\s*$", code):
        found = ", ".join(re.findall(rf"\b(?:model|block)\s+({_NAME})", code)) or "none"
        raise InputError(f"{file}: say which model to build, with --model and its full name. Models here: {found}.")
    return f"{first[1]}.{first[2]}" if first[1] else first[2]
