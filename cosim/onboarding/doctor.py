"""`cosim doctor`: the tools and extras that were found, and how to get the rest."""

import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from cosim.fmu.cvode import has_cvode
from cosim.modelica import omc
from cosim.modelica.builder import choose_compiler, find_unasked
from cosim.modelica.sources import modelica_path
from cosim.modelica.standard_library import GET_MSL
from cosim.support.c_compiler import find_compiler
from cosim.support.cache import cache_folder
from cosim.support.errors import CosimError, InputError
from cosim.support.shell import command_line, install_hint


@dataclass(frozen=True)
class Finding:
    name: str
    found: bool
    detail: str
    """What was found, or else how to get it."""


def doctor() -> list[Finding]:
    """Look for the compilers, a container engine and the extras. Nothing is built, installed or downloaded."""
    extras = [extra for extra in metadata.metadata("fmu-cosim").get_all("Provides-Extra", []) if extra != "dev"]
    engines = ", ".join(omc.find_engines())
    return [
        _look("C compiler", lambda: command_line(*find_compiler()), ""),
        _look("Built-in compiler", lambda: _versions(["fmu-cosim", "rumoca", "casadi"]), "Install cosim again."),
        Finding("Model Exchange", True, "CVODE" if has_cvode() else "SciPy's Radau, since FMPy has no CVODE here"),
        _look("OpenModelica", omc.find_local, omc.GET_OMC),
        _look("Standard Library", _standard_library, GET_MSL),
        _look("CMake", _cmake, "OpenModelica needs 3.21 or later: https://cmake.org/download"),
        _look("Container engine", lambda: engines, "Install Docker or Podman to use OpenModelica in the image."),
        _look("Image", lambda: engines and omc.find_container(), "It needs a container engine."),
        *map(_extra, extras),
        _look("Default compiler", _default_compiler, ""),
        Finding("Cache", True, str(cache_folder())),
    ]


def _look(name: str, find: Callable[[], object], mend: str) -> Finding:
    try:
        found = find()
    except CosimError as error:
        return Finding(name, False, str(error))
    return Finding(name, bool(found), str(found or mend))


def _cmake() -> str | None:
    program = omc.find_program()
    return shutil.which("cmake") or (program and shutil.which("cmake", path=Path(program).resolve().parent))


def _standard_library() -> Path | None:
    return next((file.parent for folder in modelica_path() for file in folder.glob("Modelica/package.mo")), None)


def _versions(packages: list[str]) -> str | None:
    try:
        return ", ".join(f"{package} {metadata.version(package)}" for package in packages)
    except metadata.PackageNotFoundError:
        return None


def _extra(extra: str) -> Finding:
    lines = [line for line in metadata.requires("fmu-cosim") or [] if f'extra == "{extra}"' in line]
    packages = [re.split(r"[^\w.-]", line)[0] for line in lines]
    return _look(f"Extra '{extra}'", lambda: _versions(packages), install_hint(extra))


def _default_compiler() -> str:
    choice = choose_compiler()
    if choice == "builtin":
        return "the built-in one, by COSIM_COMPILER"
    if choice == "openmodelica":
        return f"{omc.find_omc()}, by COSIM_COMPILER"
    try:
        return str(find_unasked() or "the built-in one")
    except CosimError:
        raise InputError("OpenModelica does not work, so a build warns and takes the built-in compiler.") from None
