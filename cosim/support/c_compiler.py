"""Compiling C to a shared library with whichever compiler the machine has."""

import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import fmpy
import numpy as np

from cosim.support.cache import cached
from cosim.support.errors import InputError, RunError
from cosim.support.shell import install_hint, split_command

LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
FMI_HEADERS = Path(fmpy.__file__).parent / "c-code"


def find_compiler() -> list[str]:
    """The command of a C compiler: $CC, one on the PATH, or the `ziglang` package."""
    if chosen := os.environ.get("CC", "").strip():
        command = [chosen] if shutil.which(chosen) else split_command(chosen)
        if shutil.which(command[0]):
            return command
        raise InputError(f"CC names the C compiler '{chosen}', which is not there. Correct or unset CC.")
    for name in ("cc", "gcc", "clang"):
        if found := shutil.which(name):
            return [found]
    if importlib.util.find_spec("ziglang"):
        # Zig would build for this very CPU, and an FMU should run on others too.
        return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-g0"]
    raise InputError(f"No C compiler was found. Install gcc or clang, or get the Zig one with: {install_hint('zig')}")


def compile_files(sources: Sequence[Path], library: Path, flags: Sequence[str], libraries: Sequence[str] = ()) -> None:
    command = [*find_compiler(), "-shared", "-fPIC", "-fno-math-errno", *flags, *map(str, sources)]
    linked = [f"-l{name}" for name in (*libraries, "m")]
    done = subprocess.run(
        [*command, "-o", str(library), *linked], capture_output=True, text=True, errors="replace", check=False
    )
    if done.returncode != 0:
        errors = "\n".join([line[:300] for line in done.stderr.splitlines() if "error:" in line][:5])
        raise RunError(f"The C compiler {command[0]} failed. Set CC to another.\n{errors or done.stderr[-2000:]}")


def compile_c(source: str) -> Path:
    """The shared library of one C source text, compiled for this CPU on first use and then cached."""
    flags = ["-O3", *_vector_flags()]

    def make(library: Path) -> None:
        file = library.with_suffix(".c")
        file.write_text(source, encoding="utf-8")
        compile_files([file], library, flags)

    return cached(f"library{LIBRARY_SUFFIX}", [source, *flags], make)


def _vector_flags() -> list[str]:
    """Named one by one, not as -march=native: the flags are in the cache key, and machines may share a cache."""
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    present = {*extensions.get("baseline", []), *extensions.get("found", [])}
    return ["-mavx2", "-mfma"] if "X86_V3" in present or {"AVX2", "FMA3"} <= present else []
