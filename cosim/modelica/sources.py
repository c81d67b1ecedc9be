"""Finding the Modelica files that a model needs."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from cosim.modelica.standard_library import installed_folder
from cosim.support.errors import InputError
from cosim.support.files import StrPath, read_text

_NAME = r"[A-Za-z_]\w*"
_COMMENTS_AND_STRINGS = re.compile(r'//[^\n]*|/\*.*?\*/|"(?:[^"\\]|\\.)*"', re.DOTALL)


@dataclass(frozen=True)
class Sources:
    model: str
    roots: list[Path]
    """Top-level files and package folders; the first holds the model."""
    texts: dict[Path, str]
    """Every Modelica file under the roots."""
    installed: dict[str, str]
    """The libraries that are left to OpenModelica to find, each with its version if one was given."""

    def relative(self, file: Path) -> Path:
        """The path of `file` from the folder that holds its root."""
        return next(file.relative_to(root.parent) for root in self.roots if file.is_relative_to(root))

    def resources(self, root: Path) -> list[Path]:
        """The other files that a compiler reads for `root`: package orders, tables, and C code."""
        folder = root if root.is_dir() else root.parent
        places = [folder / "Resources", *self._linked(root)]
        if root.is_dir():
            places += [file.with_suffix(".order") for file in self.texts if file.name == "package.mo"]
        files = {file for place in places for file in (place, *place.rglob("*")) if file.is_file()}
        return sorted(file for file in files - set(self.texts) if file.is_relative_to(folder))

    def _linked(self, root: Path) -> Iterator[Path]:
        """What the modelica:// addresses into `root` name."""
        names = {_class_name(root), *re.findall(rf"\bend\s+({_NAME})", self.texts.get(root, ""))}
        for text in self.texts.values():
            for top, inner, rest in re.findall(rf'(?i:modelica)://({_NAME})([\w.]*)/([^"\\]+)"', text):
                folder = root if root.is_dir() else root.parent
                for part in inner.split("."):
                    folder = folder / part if (folder / part / "package.mo").is_file() else folder
                if top in names:
                    yield _absolute(folder / unquote(rest))


def gather(path: Path, model: str | None, libraries: Iterable[StrPath] = ()) -> Sources:
    """The file or package at `path` and `libraries`, with those that they name from beside it or from MODELICAPATH."""
    file = _absolute(path / "package.mo" if path.is_dir() else path)
    model = model or _only_model(file)
    if not re.fullmatch(rf"{_NAME}(\.{_NAME})*", model):
        raise InputError(f"'{model}' is not a Modelica class name. Write it like Tank or Library.Tank.")
    roots, installed = [_root_of(file)], {}
    folders = [roots[0].parent, *modelica_path()]
    for library in (os.fspath(given) for given in libraries):
        named = re.fullmatch(rf"({_NAME})(?:@(\w[\w.+ -]*))?", library)
        if root := _library_at(library, folders):
            roots += [] if root in roots else [root]
        elif named:
            installed[named[1]] = named[2] or ""
        else:
            raise InputError(
                f"The library '{library}' is neither a Modelica file nor a package folder. "
                "Check the path, or name an installed library, like Modelica or Modelica@4.0.0."
            )

    texts = {}
    for current in roots:  # grows as libraries are found
        for member in sorted(current.rglob("*.mo")) if current.is_dir() else [current]:
            texts[member] = read_text(member)
            code = _bare_code(texts[member])
            known = {*re.findall(rf"\bend\s+({_NAME})", code), *map(_class_name, roots), *installed}
            for name in sorted(set(re.findall(rf"(?<![\w.]){_NAME}", code)) - known):
                if root := _find_library(name, folders):
                    roots.append(root)
    return Sources(model, roots, texts, installed)


def modelica_path() -> list[Path]:
    """The user's folders, and then that of `cosim install-msl`."""
    named = [Path(folder).absolute() for folder in os.environ.get("MODELICAPATH", "").split(os.pathsep) if folder]
    return [*named, installed_folder()] if installed_folder().is_dir() else named


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 - a link keeps its own name and neighbours


def _root_of(file: Path) -> Path:
    while (file.parent / "package.mo").exists() and file != file.parent:
        file = file.parent
    return file


def _class_name(root: Path) -> str:
    """A library's file or folder may have its version after a space."""
    return root.name.removesuffix(".mo").partition(" ")[0]


def _library_at(library: str, folders: list[Path]) -> Path | None:
    """A library by its path from the working folder or one of `folders`, or by its name and version."""
    for folder in (Path(), *folders):
        for name in (library, library.replace("@", " ")):
            place = _absolute(folder / Path(name).expanduser())
            for file in (place, place / "package.mo", Path(f"{place}.mo")):
                if library and file.suffix == ".mo" and file.is_file():
                    return _root_of(file)
    return None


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
