"""Finding, describing and unpacking an FMU."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import fmpy
from fmpy.model_description import ModelDescription

from cosim.catalogue import find_plant
from cosim.errors import InputError
from cosim.modelica.builder import build


def is_modelica(source: Path) -> bool:
    path, _ = find_plant(source)
    return path.is_dir() or path.suffix.lower() == ".mo"


def find_fmu(source: Path, model: str | None = None, parameters: Mapping[str, float] | None = None) -> Path:
    """The FMU at a path or of a shipped plant, built first if that is Modelica."""
    return build(source, model=model, parameters=parameters) if is_modelica(source) else find_plant(source)[0]


def read_description(fmu: Path) -> ModelDescription:
    if not zipfile.is_zipfile(fmu):
        raise InputError(f"{fmu} is not an FMU: it is not a zip archive. Export or download it again.")
    try:
        description = fmpy.read_model_description(str(fmu), validate=False)
    except Exception as error:
        raise InputError(f"{fmu}: cannot read its modelDescription.xml ({error}). Export it again.") from error
    if not description.fmiVersion.startswith(("2", "3")):
        raise InputError(f"{fmu} is FMI {description.fmiVersion}. Export it as FMI 2 or 3.")
    return description


def unpack(fmu: Path, folder: Path) -> None:
    try:
        fmpy.extract(str(fmu), str(folder))
    except Exception as error:
        raise InputError(f"{fmu}: cannot unpack it ({error}). Export or download it again.") from error


def has_crude_solver(fmu: Path, description: ModelDescription) -> bool:
    """OpenModelica's Co-Simulation takes one Euler step for each `doStep`, unless a flags file chose CVODE."""
    if "OpenModelica" not in (description.generationTool or ""):
        return False
    with zipfile.ZipFile(fmu) as archive:
        flags = [name for name in archive.namelist() if name.endswith("_flags.json")]
        return not any(b"cvode" in archive.read(name) for name in flags)
