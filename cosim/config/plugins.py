"""Finding a class by the name that a scenario gives it. The built-in ones are found as anyone else's are."""

import hashlib
import importlib.util
import linecache
import sys
import tokenize
from importlib.machinery import SourceFileLoader
from importlib.metadata import entry_points
from pathlib import Path
from types import CodeType, ModuleType

from cosim.support.errors import InputError, describe, suggest
from cosim.support.files import read_text


class Part:
    """Base of an object that a component takes as a setting, such as an MPC's objective.

    A scenario gives it as it gives a component: a table with a `type` and the arguments of its constructor.
    """


def component_types() -> list[str]:
    return sorted(entry_points(group="cosim.components").names)


def load_class(reference: str, folder: Path = Path(), kind: str = "component") -> type:
    """The class behind `file.py:Class` (from `folder`), `package.module:Class`, or a registered type of that kind."""
    source, colon, name = reference.rpartition(":")
    if not colon:
        registered = entry_points(group=f"cosim.{kind}s")
        if reference in registered.names:
            return load_class(registered[reference].value)
        raise InputError(
            f"'{reference}' is not a {kind} type, nor written as file.py:Class. " + suggest(reference, registered.names)
        )
    try:
        module = _run_file(folder / source) if source.lower().endswith(".py") else importlib.import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot load {source}: {describe(error)}") from error
    if not isinstance(found := getattr(module, name, None), type):
        classes = (key for key, value in vars(module).items() if isinstance(value, type))
        raise InputError(f"{source} has no class '{name}'. {suggest(name, classes)}")
    return found


class _AnyEncodingLoader(SourceFileLoader):
    """Also reads what Notepad and PowerShell save, such as UTF-16, and keeps no bytecode that could go stale."""

    def get_code(self, fullname: str) -> CodeType:
        try:
            with tokenize.open(self.path) as file:  # which honours a coding line
                text = file.read()
        except (SyntaxError, UnicodeError):
            text = "\0"
        if "\0" in text:
            text = read_text(Path(self.path))
            linecache.cache[self.path] = (len(text), None, text.splitlines(keepends=True), self.path)
        return compile(text, self.path, "exec", dont_inherit=True)


def _run_file(path: Path) -> ModuleType:
    """Run the file afresh, so that an edit between two runs in one process takes effect."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Its path starts from the file that names it.")
    name = f"_cosim_user_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    loader = _AnyEncodingLoader(name, str(path.absolute()))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if (folder := str(path.parent.absolute())) not in sys.path:
        sys.path.append(folder)  # it may import the files beside it, now or in a step
    loader.exec_module(module)
    return module
