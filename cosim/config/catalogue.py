"""The shipped plants, as their `plant.toml` describes them."""

import os
from pathlib import Path

from cosim.config.settings import Settings, load_settings
from cosim.config.shipped_files import MANIFEST, beside, folders
from cosim.support.errors import InputError, suggest
from cosim.support.files import StrPath


class Manifest(Settings):
    description: str
    source: Path
    model: str | None = None
    scenarios: list[str]
    """Files of the folder, without `.toml`. The first runs under the plant's own name."""


def manifest(plant: str) -> Manifest:
    return load_settings(folders()[plant] / MANIFEST, Manifest)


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
        f"'{path}' is neither a file nor a shipped plant. {suggest(path.name, [*folders(), *beside(path)])}"
    )
