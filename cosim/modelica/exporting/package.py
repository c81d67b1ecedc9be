"""Compiling a model and the runtime into an FMU."""

import hashlib
import zipfile
from collections.abc import Mapping
from pathlib import Path

import fmpy

from cosim.modelica.exporting.codegen import FREQUENT, RARE, ModelCode
from cosim.modelica.exporting.description import model_description
from cosim.modelica.exporting.layout import Layout
from cosim.modelica.solving.system import translate
from cosim.modelica.sources import Sources
from cosim.support.c_compiler import FMI_HEADERS, LIBRARY_SUFFIX, compile_files
from cosim.support.errors import InputError

_RUNTIME = Path(__file__).parent / "runtime"


def write_fmu(sources: Sources, modifications: Mapping[str, str], target: Path) -> None:
    """Write the FMU to `target`, whose folder is scratch space."""
    scratch, identifier = target.parent, target.stem
    layout = Layout(translate(sources, modifications))
    if not layout.references:
        raise InputError(f"{sources.roots[0]}: {sources.model} has no variables. Name another model with --model.")
    guid = hashlib.sha256(repr([sources.model, *sources.texts.values(), modifications]).encode()).hexdigest()[:32]
    for name, text in ModelCode(layout, guid).files().items():
        (scratch / name).write_text(text, encoding="utf-8")

    library = scratch / f"{identifier}{LIBRARY_SUFFIX}"
    flags = ["-fvisibility=hidden", f"-I{scratch}", f"-I{FMI_HEADERS}"]
    # Without optimisation, Zig would add checks that need a library of its own.
    compile_files([scratch / RARE], rare := scratch / "rare.o", ["-c", "-O0", "-fno-sanitize=undefined", *flags])
    compile_files([scratch / FREQUENT, rare, *sorted(_RUNTIME.glob("*.c"))], library, ["-O2", *flags])
    files = {
        "modelDescription.xml": model_description(layout, identifier, guid),
        f"binaries/{fmpy.platform}/{library.name}": library.read_bytes(),
    }
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)  # undated, so that the same build has the same hash
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
