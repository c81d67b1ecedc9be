"""All that a scenario needs from this machine: to notice when it changes, and to send it to another."""

import ast
import copy
import functools
import importlib.machinery
import importlib.util
import os
import posixpath
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim.config.settings import Key, SettingsFile
from cosim.config.shipped_files import find_file
from cosim.modelica.sources import gather
from cosim.modelica.table_files import with_table_files
from cosim.running.scenario import Scenario, load
from cosim.sweeping.cases import Values, is_numeric, plain
from cosim.sweeping.inventory import absolute, files_under, mirrored

_OURS = ("cosim", "cosim_controllers", "cosim_catalogue")
_LONGEST_NAME = 250


def survey(request: Values) -> Values:
    """Check a scenario's keys, and return it as one table that runs in a mirror of its files."""
    scenario = load(*copy.deepcopy([request["scenario"], request["overrides"]]))  # it fills in variables
    found = _Needs(scenario)
    portable = found.portable(plain(scenario.file.data, scenario.name), ())
    return {
        "seed": scenario.seed,
        "portable": _with_numeric_variables(portable, request),
        "files": sorted(map(str, found.files)),
        "guessed": sorted(map(str, found.guessed - found.files)),
        "python_path": sorted(map(str, found.python_path)),
        "modelica_path": list(map(str, found.modelica_path)),
    }


def _with_numeric_variables(filled: Values, request: Values) -> Values:
    """Put back each "$NAME" that stood for a number, which the other cases set to theirs."""
    source = request["scenario"]
    file = SettingsFile.of(source) if isinstance(source, dict) else SettingsFile.load(find_file(source))
    for key, value in request["overrides"].items():
        first, dot, _ = key.partition(".")
        table = "" if first in (*filled, "variables") else "components." if dot else "variables."
        file.override(table + key, value)
    numbers = {name: value for name, value in file.data.get("variables", {}).items() if is_numeric(value)}

    def restored(now: Any, written: Any) -> Any:
        if isinstance(written, dict):
            return {name: restored(item, written[name]) for name, item in now.items()}
        if isinstance(written, list):
            return list(map(restored, now, written))
        return written if written in [f"${name}" for name in numbers] else now

    return {**restored(filled, file.data), "variables": numbers} if numbers else filled


class _Needs:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.files: set[Path] = set()
        self.guessed: set[Path] = set()
        """Files that plain text happens to name, in a setting or in code. They may be outputs."""
        self.python_path: set[Path] = set()
        self.modelica_path: dict[Path, None] = {}
        self._read: set[Path] = set()
        for path in scenario.files.values():
            self._add_path(absolute(path))

    def portable(self, value: Any, key: Key) -> Any:
        """The setting at `key`, with each path now from the working folder."""
        if isinstance(value, dict):
            return {name: self.portable(item, (*key, name)) for name, item in value.items()}
        if isinstance(value, list):
            return [self.portable(item, (*key, str(index))) for index, item in enumerate(value)]
        if not isinstance(value, str) or key[0] != "components" or key[1] not in self._scenario.resolved["components"]:
            return value
        source, colon, name = value.rpartition(":") if key[-1] == "type" else (value, "", "")
        dotted = ".".join(key)
        if path := self._scenario.files.get(dotted) or self._scenario.files.get(f"{dotted}.0"):  # a list of one
            return _from_here(absolute(path)) + colon + name
        if colon:
            self._add_module(source, None)
        elif self._guess(value, Path()) and Path(value).is_absolute():
            return _from_here(absolute(value))
        return value

    def _add_path(self, path: Path) -> None:
        self.files.add(path)
        if path.suffix.lower() == ".py":
            self._add_imports(path, path.parent)
        elif path.suffix.lower() == ".mo" or (path / "package.mo").is_file():
            sources = gather(path, "Any")  # they do not depend on the model
            self.files.update(sources.texts, with_table_files(sources)[1], *map(sources.resources, sources.roots))
            self.modelica_path |= dict.fromkeys(root.parent for root in sources.roots)

    def _add_imports(self, file: Path, beside: Path | None) -> None:
        if file in self._read:
            return
        self._read.add(file)
        try:
            tree = ast.parse(file.read_bytes())
        except (SyntaxError, ValueError):
            return  # whoever imports it will say so
        for node in ast.walk(tree):
            for module in _imported(node):
                self._add_module(module, beside)
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and not Path(node.value).is_absolute():
                self._guess(node.value, file.parent)
                self._guess(node.value, Path())

    def _add_module(self, name: str, beside: Path | None) -> None:
        """A module of the user's own, or the whole package that holds it."""
        top = name.partition(".")[0]
        if not top.isidentifier() or top in (*_OURS, "__main__") or top in sys.stdlib_module_names:
            return
        spec = importlib.machinery.PathFinder.find_spec(top, [*sys.path, *([str(beside)] if beside else [])])
        spec = spec or importlib.util.find_spec(top)  # an editable install
        places = [] if spec is None else spec.submodule_search_locations or [spec.origin or ""]
        for place in (absolute(place) for place in places if place and Path(place).exists()):
            if _holds_installed(place.parent):
                continue
            self.python_path.add(place.parent)
            for file in files_under(place):
                if file.suffix in (".py", ".so", ".pyd"):
                    self.files.add(file)
                if file.suffix == ".py":
                    self._add_imports(file, beside)

    def _guess(self, text: str, folder: Path) -> bool:
        if not 0 < len(text) < _LONGEST_NAME or not os.path.isfile(path := folder / text):  # noqa: PTH113 - never raises
            return False
        if path.name.startswith("."):  # such files hold secrets, and leave this machine only when asked
            return False
        self.guessed.add(absolute(path))
        return True


def _imported(node: ast.AST) -> Iterator[str]:
    match node:
        case ast.Import(names=names):
            yield from (alias.name for alias in names)
        case ast.ImportFrom(module=str(module), level=0):
            yield module
        case ast.Call(
            func=ast.Attribute(attr="import_module") | ast.Name(id="import_module" | "__import__"),
            args=[ast.Constant(value=str(module)), *_],
        ):
            yield module


def _from_here(path: Path) -> str:
    return posixpath.relpath(f"/{mirrored(path)}", f"/{mirrored(Path.cwd())}")


@functools.cache
def _holds_installed(folder: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(folder.parts)) or any(folder.glob("*.dist-info"))


def users_modules(modules: Mapping[str, ModuleType]) -> list[str]:
    """The names of those that are the user's own. A package with native code is not: it cannot be loaded twice."""
    places = {
        name: Path(file)
        for name, module in modules.items()
        if (file := getattr(module, "__dict__", {}).get("__file__")) and isinstance(file, str)
    }
    kept = {*_OURS, *sys.stdlib_module_names}
    for name, file in places.items():
        top, depth = name.partition(".")[0], name.count(".") + (file.stem == "__init__")
        if file.suffix != ".py" or _holds_installed(file.parents[min(depth, len(file.parents) - 1)]):
            kept.add(top)
    own = {name.partition(".")[0] for name in places} - kept
    return [name for name in modules if name.partition(".")[0] in own]
