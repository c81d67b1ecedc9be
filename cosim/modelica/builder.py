"""`cosim build`: Modelica to a cached FMU."""

import math
import re
import shutil
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

from cosim import catalogue
from cosim.cache import cached
from cosim.errors import InputError
from cosim.files import StrPath, check_output, new_file
from cosim.modelica.sources import gather


def build(
    plant: StrPath,
    *,
    model: str | None = None,
    parameters: Mapping[str, float] | None = None,
    output: StrPath | None = None,
    overwrite: bool = False,
) -> Path:
    """Build a shipped plant, a Modelica file or a package folder, and return the path of the FMU.

    `parameters` replace the model's own values, also those that set its structure.
    The FMU is built once for each content; without `output` the path lies in the cache.
    """
    target = None if output is None else check_output(output, overwrite)
    path, shipped_model = catalogue.find_plant(plant)
    if path.suffix.lower() == ".fmu":
        raise InputError(f"{path} is an FMU already. Give a Modelica file, or run this one with `cosim simulate`.")
    sources = gather(path, model or shipped_model)
    modifications = {name: _literal(name, value) for name, value in sorted((parameters or {}).items())}

    def make(file: Path) -> None:
        from cosim.modelica.package import write_fmu  # Rumoca and CasADi load only when there is work for them

        write_fmu(sources, modifications, file)

    compiler_files = sorted(f for f in Path(__file__).parent.rglob("*") if f.suffix in (".py", ".c", ".h"))
    ingredients = [
        sources.model,
        repr(modifications),
        *(f"{sources.relative(file).as_posix()}\n{text}" for file, text in sources.texts.items()),
        *(file.read_text(encoding="utf-8") for file in compiler_files),
        *map(version, ("fmu-cosim", "rumoca", "casadi")),
    ]
    fmu = cached(f"{sources.model.replace('.', '_')}.fmu", ingredients, make)
    if target is None:
        return fmu
    with new_file(target, overwrite) as scratch:
        shutil.copyfile(fmu, scratch)
    return target


def _literal(name: str, value: object) -> str:
    """A value as Modelica source. Only plain names and numbers get there."""
    if not re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*", name):
        raise InputError(f"'{name}' is not the name of a whole Modelica parameter, such as volumes or pipe.L.")
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"The parameter {name} is given {value!r}. Give a number, true or false.")
    return str(value).lower()
