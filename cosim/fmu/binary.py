"""The shared library of an FMU: the one that it carries for this platform, or else one compiled from its sources."""

from collections.abc import Iterator
from pathlib import Path

import fmpy

from cosim.fmu.archive import Archive, scratch_folder, stays_inside
from cosim.fmu.description import Interface, parse_xml
from cosim.fmu.processors import HEADER_BYTES, own_processor, processor_of
from cosim.support.c_compiler import FMI_HEADERS, LIBRARY_SUFFIX, compile_files
from cosim.support.cache import cached
from cosim.support.errors import InputError, RunError

_BUILD_DESCRIPTION = "sources/buildDescription.xml"
_C_PLUS_PLUS = (".cpp", ".cc", ".cxx")


def platforms(archive: Archive) -> list[str]:
    return sorted(
        {name.split("/")[1] for name in archive.names if name.startswith("binaries/") and name.count("/") > 1}
    )


def has_sources(archive: Archive) -> bool:
    return any(name.startswith("sources/") and name.endswith((".c", *_C_PLUS_PLUS)) for name in archive.names)


def carried_binary(archive: Archive, interface: Interface) -> str | None:
    """Its name in the archive."""
    found = _candidates(archive, interface)
    return next((name for name, processor in found.items() if processor in (None, own_processor())), None)


def _candidates(archive: Archive, interface: Interface) -> dict[str, str | None]:
    """Each with its processor. Exporters mix up the folder names of FMI 2 and 3, so either will do."""
    folders = (f"{own_processor()}-{fmpy.system}", fmpy.platform_tuple, fmpy.platform)
    names = dict.fromkeys(f"binaries/{folder}/{interface.identifier}{LIBRARY_SUFFIX}" for folder in folders)
    return {name: processor_of(archive.read(name, HEADER_BYTES)) for name in names if name in archive.names}


def lacks_binary(archive: Archive, interface: Interface) -> str:
    for name, processor in _candidates(archive, interface).items():
        return f"it has no binary for this platform: {name} is for {processor} processors, not {own_processor()}"
    platform = fmpy.platform_tuple if archive.description.is_fmi3 else fmpy.platform
    return (
        f"it has no binary for this platform, {platform}/{interface.identifier}{LIBRARY_SUFFIX} "
        f"(it has: {', '.join(platforms(archive)) or 'none'})"
    )


def install(archive: Archive, interface: Interface, folder: Path) -> Path:
    """Unpack the FMU into `folder`, and return its library there.

    Each instance loads its own copy, so that two never share global variables.
    """
    name = carried_binary(archive, interface)
    if name is None and not has_sources(archive):
        raise InputError(f"{archive.path}: {lacks_binary(archive, interface)}. Export it for this platform.")
    archive.unpack(folder)
    if name is not None:
        return folder / name
    library: Path = folder / "binaries" / fmpy.platform_tuple / f"{interface.identifier}{LIBRARY_SUFFIX}"
    library.parent.mkdir(parents=True, exist_ok=True)
    compiled = cached(library.name, [archive.sha256], lambda target: _compile(archive, interface, target))
    library.write_bytes(compiled.read_bytes())
    return library


def _compile(archive: Archive, interface: Interface, target: Path) -> None:
    with scratch_folder() as folder:
        archive.unpack(folder, sources=True)
        sources = folder / "sources"
        try:
            files, flags = _recipe(archive, interface, sources)
            libraries = ["stdc++"] if any(file.suffix in _C_PLUS_PLUS for file in files) else []
            includes = [f"-I{place}" for place in (sources, sources / "include", FMI_HEADERS)]
            compile_files(files, target, ["-O2", "-w", *flags, *includes], libraries)
        except (InputError, RunError) as error:
            raise InputError(
                f"{archive.path}: {lacks_binary(archive, interface)}, and its sources do not compile. "
                f"Export it for this platform. {str(error).replace(str(folder), '.')}"
            ) from error


def _recipe(archive: Archive, interface: Interface, sources: Path) -> tuple[list[Path], list[str]]:
    """The files to compile, and their flags. The FMU's own compiler options are for another machine."""

    def inside(name: str) -> Path:
        if not stays_inside(name):
            raise InputError(f"'{name}' lies outside them.")
        return sources / name.replace("\\", "/")

    files, flags = [], []
    for tag, name, value in _build_entries(archive, interface):
        if tag == "SourceFile":
            files.append(inside(name))
        elif tag == "IncludeDirectory":
            flags.append(f"-I{inside(name)}")
        elif tag == "PreprocessorDefinition":
            flags.append(f"-D{name}" if value is None else f"-D{name}={value}")
    files = files or [inside(name) for name in interface.sources] or [*sources.glob("all.c")]
    files = [file for file in dict.fromkeys(files) if file.suffix != ".h"]
    return files or sorted(file for file in sources.iterdir() if file.suffix in (".c", *_C_PLUS_PLUS)), flags


def _build_entries(archive: Archive, interface: Interface) -> Iterator[tuple[str, str, str | None]]:
    if _BUILD_DESCRIPTION not in archive.names:
        return
    listed = parse_xml(archive.read(_BUILD_DESCRIPTION)).iterfind("BuildConfiguration")
    usable = [each for each in listed if each.get("platform") in (None, fmpy.platform_tuple, fmpy.platform)]
    named = [each for each in usable if each.get("modelIdentifier") == interface.identifier]
    for configuration in (named or usable)[:1]:
        for entry in configuration.iterfind("SourceFileSet/*"):
            if entry.get("optional") not in ("true", "1"):
                yield entry.tag, entry.get("name", ""), entry.get("value")
