"""Where a name such as `aroma/base` leads. Any package can add a folder under the entry point group `cosim.plants`."""

import functools
import importlib
import os
from importlib.metadata import entry_points
from pathlib import Path

from cosim.config.toml_files import parse
from cosim.support.errors import InputError, suggest
from cosim.support.files import StrPath

MANIFEST = "plant.toml"


@functools.cache
def folders() -> dict[str, Path]:
    points = entry_points(group="cosim.plants")
    return {point.name: Path(str(importlib.import_module(point.module).__file__)).parent for point in points}


def _scenario_names(plant: str) -> list[str]:
    path = folders()[plant] / MANIFEST
    names = parse(path).get("scenarios")
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError(f'{path}: scenarios: list the files of its scenarios, like scenarios = ["mpc"].')
    return names


def scenarios() -> dict[str, Path]:
    return {
        plant if position == 0 else f"{plant}/{name}": folder / f"{name}.toml"
        for plant, folder in folders().items()
        for position, name in enumerate(_scenario_names(plant))
    }


def locate(path: Path, folder: Path) -> Path:
    """Where a path in a settings file points: into `folder`, unless only a shipped plant or file answers to it."""
    local = folder / path.expanduser()
    if local.is_file() or (local / "package.mo").is_file() or not path.parts or path.parts[0] not in folders():
        return local
    if len(path.parts) == 1:
        return path
    try:
        return find_file(path)
    except InputError:
        return local


def find_file(name: StrPath, *, folder: Path = Path(), default: str | None = None) -> Path:
    """A file by its path, or a shipped one as `plant/file`, where `.toml` may be left out.

    A plant's bare name stands for its file `default`, or else for its first scenario.
    """
    name = os.fspath(name)
    path = folder / Path(name).expanduser()
    if path.is_file():
        return path
    plant, _, rest = name.replace("\\", "/").partition("/")
    if plant in folders():
        rest = rest or default or _scenario_names(plant)[0]
        for shipped in (folders()[plant] / rest, folders()[plant] / f"{rest}.toml"):
            if shipped.is_file():
                return shipped
    raise InputError(f"'{path}' is neither a file nor shipped. {suggest(name, [*scenarios(), *beside(path)])}")


def beside(path: Path) -> list[str]:
    return [other.name for other in path.parent.glob(f"*{path.suffix}")] if path.suffix[1:].isalnum() else []
