"""`cosim build`: Modelica to a cached FMU, by either compiler."""

import hashlib
import math
import os
import re
import shutil
import sys
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Literal, cast, get_args

from cosim.config import catalogue
from cosim.modelica import omc, openmodelica, table_files
from cosim.modelica.sources import Sources, gather, with_standard_library
from cosim.modelica.standard_library import GET_MSL
from cosim.support.cache import cached
from cosim.support.durations import Duration, seconds
from cosim.support.errors import CosimError, InputError, suggest
from cosim.support.files import StrPath, check_output, new_file

Compiler = Literal["auto", "openmodelica", "builtin"]

_failures: dict[str, str] = {}
"""What `auto` could not export in this process. One run asks for its plant several times, and must get the same."""


def build(
    plant: StrPath,
    *,
    model: str | None = None,
    parameters: Mapping[str, float] | None = None,
    libraries: Sequence[StrPath] = (),
    compiler: Compiler | None = None,
    timeout: Duration = "10min",
    output: StrPath | None = None,
    overwrite: bool = False,
) -> Path:
    """Build a shipped plant, a Modelica file or a package folder, and return the path of the FMU.

    `parameters` replace the model's own values, also those that set its structure.
    `libraries` are files, package folders, or names such as `Modelica` and `Modelica@4.0.0`.
    `compiler` is $COSIM_COMPILER by default, or else `auto`: OpenModelica where it is present and succeeds within
    `timeout`, and otherwise the built-in one.
    The FMU is built once for each content; without `output` the path lies in the cache.
    """
    target = None if output is None else check_output(output, overwrite, suffix=".fmu", inputs=[plant])
    fmu, _ = build_in_cache(plant, model, parameters, libraries, compiler, timeout)
    if target is None:
        return fmu
    with new_file(target, overwrite) as scratch:
        shutil.copyfile(fmu, scratch)
    return target


def read_plant(
    plant: StrPath, model: str | None, parameters: Mapping[str, float] | None, libraries: Sequence[StrPath]
) -> tuple[Sources, dict[str, str]]:
    """The files of a plant, and `parameters` as Modelica source."""
    path, shipped_model = catalogue.find_plant(plant)
    if path.suffix.lower() == ".fmu":
        raise InputError(f"{path} is an FMU already. Give a Modelica file, or run this one with `cosim simulate`.")
    sources = gather(path, model or shipped_model, [libraries] if isinstance(libraries, str | Path) else libraries)
    return sources, {name: _literal(name, value) for name, value in sorted((parameters or {}).items())}


def build_in_cache(
    plant: StrPath,
    model: str | None = None,
    parameters: Mapping[str, float] | None = None,
    libraries: Sequence[StrPath] = (),
    compiler: Compiler | None = None,
    timeout: Duration = "10min",
) -> tuple[Path, str]:
    """The FMU, and a hash of its sources and parameters, which is the same for every compiler."""
    compiler, limit = choose_compiler(compiler), float(seconds(timeout))
    if limit <= 0:
        raise InputError(f"The timeout is {timeout}. Give a duration above zero, like 10min.")
    job = _Job(*read_plant(plant, model, parameters, libraries), limit)

    if compiler == "openmodelica":
        fmu = job.with_openmodelica(omc.find_omc())
    else:
        try:
            fmu = (job.try_openmodelica() if compiler == "auto" else None) or job.with_builtin()
        except InputError as error:
            if "OpenModelica" in str(error) and not omc.find_program():
                raise InputError(
                    *error.faults[:-1], f"{error.faults[-1]}\nOpenModelica is not here. {omc.GET_OMC}"
                ) from error
            raise
    return fmu, job.source_sha256


def choose_compiler(given: str | None = None) -> Compiler:
    name = given or os.environ.get("COSIM_COMPILER") or "auto"
    if name not in get_args(Compiler):
        place = "compiler" if given else "COSIM_COMPILER"
        raise InputError(f"{place}: there is no compiler '{name}'. {suggest(name, get_args(Compiler))}")
    return cast(Compiler, name)


def find_unasked() -> omc.Omc | None:
    """The OpenModelica that `auto` takes. An image is one only if named, and if its Linux FMUs run here."""
    if local := omc.find_local():
        return local
    return omc.find_container() if os.environ.get("COSIM_IMAGE") and sys.platform == "linux" else None


class _Job:
    def __init__(self, sources: Sources, modifications: Mapping[str, str], timeout: float) -> None:
        self._sources, self._modifications, self._timeout = sources, modifications, timeout
        self._name = f"{sources.model.replace('.', '_')}.fmu"
        self._ingredients = [
            sources.model,
            repr(modifications),
            *(f"{sources.relative(file).as_posix()}\n{text}" for file, text in sources.texts.items()),
        ]

    @property
    def source_sha256(self) -> str:
        return hashlib.sha256(repr(self._ingredients).encode()).hexdigest()

    def with_builtin(self) -> Path:
        sources = with_standard_library(self._sources)
        for name in sources.installed:
            download = f" {GET_MSL}" if name == "Modelica" else ""
            raise InputError(
                f"The library {name} is neither beside {self._sources.roots[0]} nor on MODELICAPATH. "
                f"Give its path, or take one that OpenModelica has installed with --compiler openmodelica.{download}"
            )

        def make(file: Path) -> None:
            from cosim.modelica.exporting.package import (
                write_fmu,
            )  # Rumoca and CasADi load only when there is work for them

            write_fmu(sources, self._modifications, file)

        further = [text for file, text in sources.texts.items() if file not in self._sources.texts]
        own_files = sorted(f for f in Path(__file__).parent.rglob("*") if f.suffix in (".py", ".c", ".h"))
        compiler = [*map(_digest, own_files), *map(version, ("fmu-cosim", "rumoca", "casadi"))]
        return cached(self._name, [*self._ingredients, *further, *compiler], make)

    def with_openmodelica(self, compiler: omc.Omc) -> Path:
        def make(file: Path) -> None:
            openmodelica.export(compiler, self._sources, self._modifications, file, self._timeout)

        return cached(self._name, self._for_openmodelica(compiler), make)

    def try_openmodelica(self) -> Path | None:
        attempt = ""
        try:
            if (compiler := find_unasked()) is None:
                return None
            everything = (compiler, self._timeout, self._sources.roots, self._for_openmodelica(compiler))
            attempt = hashlib.sha256(repr(everything).encode()).hexdigest()
            if attempt not in _failures:
                return self.with_openmodelica(compiler)
        except CosimError as error:
            _failures[attempt] = str(error)
        advice = "The built-in compiler takes over. To go straight to it, set COSIM_COMPILER=builtin."
        warnings.warn(f"{_failures[attempt]}\n{advice}", stacklevel=1)
        return None

    def _for_openmodelica(self, compiler: omc.Omc) -> list[str]:
        sources = self._sources
        resources = [
            (file.relative_to(root.parent), file) for root in sources.roots for file in sources.resources(root)
        ]
        return [
            *self._ingredients,
            repr(sources.installed),
            *(f"{name.as_posix()} {_digest(file)}" for name, file in resources),
            *map(_digest, table_files.with_table_files(sources)[1]),
            *(_digest(Path(str(module.__file__))) for module in (openmodelica, table_files)),
            _digest(openmodelica.MENDS),
            *compiler.identity(),
        ]


def _digest(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{file}: cannot read it ({error.strerror}). Check its permissions.") from error


def _literal(name: str, value: object) -> str:
    """A value as Modelica source. Only plain names and numbers get there."""
    if not re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*", name):
        raise InputError(f"'{name}' is not the name of a whole Modelica parameter, such as volumes or pipe.L.")
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*", value):
        return value  # a literal of an enumeration
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"The parameter {name} is given {value!r}. Give a number, true, false or a literal.")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**31:
        value = int(value)  # 8 suits a Real too, but 8.0 no Integer
    return str(value).lower()
