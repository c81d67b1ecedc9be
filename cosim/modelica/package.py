"""Compiling a model and the runtime into an FMU."""

import hashlib
import zipfile
from collections.abc import Mapping
from pathlib import Path

import fmpy

from cosim.modelica.codegen import model_sources
from cosim.modelica.description import model_description
from cosim.modelica.flat import FlatModel
from cosim.modelica.layout import Layout
from cosim.modelica.ode import to_ode
from cosim.modelica.sources import Sources
from cosim.support.c_compiler import FMI_HEADERS, LIBRARY_SUFFIX, compile_files
from cosim.support.errors import InputError

_RUNTIME = Path(__file__).parent / "runtime"


def write_fmu(sources: Sources, modifications: Mapping[str, str], target: Path) -> None:
    """Write the FMU to `target`, whose folder is scratch space."""
    scratch, identifier = target.parent, target.stem
    layout = Layout(to_ode(FlatModel(sources, modifications, scratch / "modelica")))
    if not layout.references:
        raise InputError(f"{sources.roots[0]}: {sources.model} has no variables. Name another model with --model.")
    guid = hashlib.sha256(repr([sources.model, *sources.texts.values(), modifications]).encode()).hexdigest()[:32]
    for name, text in model_sources(layout, guid).items():
        (scratch / name).write_text(text, encoding="utf-8")

    library = scratch / f"{identifier}{LIBRARY_SUFFIX}"
    compile_files(
        [scratch / "model.c", *sorted(_RUNTIME.glob("*.c"))],
        library,
        ["-O2", "-fvisibility=hidden", f"-I{scratch}", f"-I{FMI_HEADERS}"],
    )
    files = {
        "modelDescription.xml": model_description(layout, identifier, guid),
        f"binaries/{fmpy.platform}/{library.name}": library.read_bytes(),
    }
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)  # undated, so that the same build has the same hash
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
