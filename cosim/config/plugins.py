"""Finding a class by the name that a scenario gives it. The built-in ones are found as anyone else's are."""

import hashlib
import importlib
import importlib.util
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from cosim.support.errors import InputError, describe, suggest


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
        module = _run_file(folder / source) if source.endswith(".py") else importlib.import_module(source)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot load {source}: {describe(error)}") from error
    if not isinstance(found := getattr(module, name, None), type):
        classes = (key for key, value in vars(module).items() if isinstance(value, type))
        raise InputError(f"{source} has no class '{name}'. {suggest(name, classes)}")
    return found


def _run_file(path: Path) -> ModuleType:
    """Run the file afresh, so that an edit between two runs in one process takes effect."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Its path starts from the file that names it.")
    name = f"_cosim_user_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if (folder := str(path.parent.absolute())) not in sys.path:
        sys.path.append(folder)  # it may import the files beside it, now or in a step
    spec.loader.exec_module(module)
    return module
