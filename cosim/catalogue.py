"""Shipped plants and their files. Any package can add a folder under the entry point group `cosim.plants`."""

import functools
import importlib
import os
from importlib.metadata import entry_points
from pathlib import Path

from cosim.errors import InputError, suggest
from cosim.files import StrPath
from cosim.settings import Settings, load_settings

_MANIFEST = "plant.toml"


class Manifest(Settings):
    description: str
    source: Path
    model: str | None = None
    scenarios: list[str]
    """Files of the folder, without `.toml`. The first runs under the plant's own name."""


@functools.cache
def folders() -> dict[str, Path]:
    points = entry_points(group="cosim.plants")
    return {point.name: Path(str(importlib.import_module(point.module).__file__)).parent for point in points}


def manifest(plant: str) -> Manifest:
    return load_settings(folders()[plant] / _MANIFEST, Manifest)


def scenarios() -> dict[str, Path]:
    return {
        plant if position == 0 else f"{plant}/{name}": folder / f"{name}.toml"
        for plant, folder in folders().items()
        for position, name in enumerate(manifest(plant).scenarios)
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


def find_plant(plant: StrPath) -> tuple[Path, str | None]:
    """The FMU or Modelica source of a path or a shipped plant, and the name of the shipped model."""
    name = os.fspath(plant)
    path = Path(name).expanduser()
    if path.is_file() or (path / "package.mo").is_file():
        return path, None
    if name in folders():
        shipped = manifest(name)
        return shipped.source.resolve(), shipped.model
    raise InputError(
        f"'{path}' is neither a file nor a shipped plant. {suggest(path.name, [*folders(), *_beside(path)])}"
    )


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
        rest = rest or default or manifest(plant).scenarios[0]
        for shipped in (folders()[plant] / rest, folders()[plant] / f"{rest}.toml"):
            if shipped.is_file():
                return shipped
    raise InputError(f"'{path}' is neither a file nor shipped. {suggest(name, [*scenarios(), *_beside(path)])}")


def _beside(path: Path) -> list[str]:
    return [other.name for other in path.parent.glob(f"*{path.suffix}")] if path.suffix[1:].isalnum() else []
