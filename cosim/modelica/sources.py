"""Finding the Modelica files that a model needs."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from cosim.modelica.standard_library import installed_folder
from cosim.support.errors import InputError
from cosim.support.files import StrPath, read_text

STRING_OR_COMMENT = r"""//[^\n]*|/\*.*?\*/|"[^"\\]*(?:\\.[^"\\]*)*"|'[^'\\]*(?:\\.[^'\\]*)*'"""
_NAME = r"[A-Za-z_]\w*"
_COMMENTS_AND_STRINGS = re.compile(STRING_OR_COMMENT, re.DOTALL)
_STANDARD_LIBRARY = ("Modelica", "ModelicaServices", "Complex")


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
        names = {class_name(root), *re.findall(rf"\bend\s+({_NAME})", self.texts.get(root, ""))}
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

    return Sources(model, roots, _read(roots, folders, set(installed)), installed)


def with_standard_library(sources: Sources) -> Sources:
    """`sources` with the Standard Library of another tool, if they use it and have none. OpenModelica finds its own."""
    is_used = "Modelica" in sources.installed or any("Modelica." in text for text in sources.texts.values())
    if not is_used or "Modelica" in map(class_name, sources.roots):
        return sources
    for folder in (*modelica_path(), *_folders_of_other_tools()):
        if library := _newest("Modelica", folder, sources.installed.get("Modelica", "")):
            version = library.name.partition(" ")[2]
            others = (_newest(name, folder, version) or _newest(name, folder) for name in _STANDARD_LIBRARY[1:])
            roots = [library, *filter(None, others)]
            installed = {name: version for name, version in sources.installed.items() if name not in _STANDARD_LIBRARY}
            return Sources(sources.model, sources.roots + roots, sources.texts | _read(roots, [], set()), installed)
    return sources


def _folders_of_other_tools() -> Iterator[Path]:
    homes = [Path(home) for name in ("APPDATA", "HOME") if (home := os.environ.get(name))]
    yield from (home / ".openmodelica/libraries" for home in homes)
    for home in filter(None, (os.environ.get("OPENMODELICAHOME"), "/usr")):
        yield Path(home, "lib/omlibrary")
    for programs in filter(None, (os.environ.get("PROGRAMFILES"), "/opt")):
        yield from sorted(Path(programs).glob("[Dd]ymola*/Modelica/Library"), reverse=True)


def _newest(name: str, folder: Path, version: str = "") -> Path | None:
    """Of those that are named like `Modelica 4.0.0+maint.om`."""
    found = [place for place in folder.glob(f"{name} {version}*" if version else f"{name}*") if _is_library(place)]
    found = [place for place in found if class_name(place) == name]
    return max(found, key=lambda place: [int(part) for part in re.findall(r"\d+", place.name)], default=None)


def _is_library(place: Path) -> bool:
    return (place / "package.mo").is_file() or (place.suffix == ".mo" and place.stem != "package" and place.is_file())


def _read(roots: list[Path], folders: list[Path], known: set[str]) -> dict[Path, str]:
    """The texts under `roots`, which gains each library in `folders` that they name."""
    beside: dict[str, list[Path]] = defaultdict(list)
    for folder in folders:
        for place in sorted(folder.glob("*")):
            beside[place.name.removesuffix(".mo")].append(place)
    texts = {}
    for root in roots:
        for file in _members(root) if root.is_dir() else [root]:
            texts[file] = read_text(file)
            if class_name(root) in _STANDARD_LIBRARY:  # too large to search at each run
                names = set(_STANDARD_LIBRARY) if class_name(root) == "Modelica" else set()
            else:
                code = _bare_code(texts[file])
                names = set(re.findall(rf"(?<![\w.]){_NAME}", code)) - set(re.findall(rf"\bend\s+({_NAME})", code))
            for name in sorted((names & beside.keys()) - known):
                if name not in map(class_name, roots):
                    roots += [place for place in beside[name] if _is_library(place)][:1]
    return texts


def _members(package: Path) -> Iterator[Path]:
    """A folder without a package.mo is no part of the package, nor is a hidden file."""
    for place in sorted(package.glob("[!.]*")):
        if place.suffix == ".mo" and not place.is_dir():
            yield place
        elif (place / "package.mo").is_file() and not package.resolve().is_relative_to(place.resolve()):
            yield from _members(place)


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


def class_name(root: Path) -> str:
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


def _only_model(file: Path) -> str:
    """The name of the model in a file that holds just one at its top."""
    code = _bare_code(read_text(file))
    first = re.match(rf"\s*(?:within\s*([\w.]*)\s*;)?\s*(?:model|block)\s+({_NAME})", code)
    if not first or not re.search(rf"\bend\s+{first[2]}\s*;\s*$", code):
        found = ", ".join(re.findall(rf"\b(?:model|block)\s+({_NAME})", code)) or "none"
        raise InputError(f"{file}: say which model to build, with --model and its full name. Models here: {found}.")
    return f"{first[1]}.{first[2]}" if first[1] else first[2]
