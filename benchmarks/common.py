"""What the benchmarks share."""

import os
import platform
import tempfile
from pathlib import Path
from typing import Any

import cosim

os.environ.setdefault("COSIM_COMPILER", "builtin")

_SCRATCH = tempfile.TemporaryDirectory(prefix="cosim-benchmark-")
SCRATCH = Path(_SCRATCH.name)


def run(scenario: str, duration: str, **options: Any) -> cosim.Log:
    """A run whose log goes when the benchmark ends."""
    output = Path(tempfile.mkdtemp(dir=SCRATCH), "run.h5")
    return cosim.run(scenario, duration=duration, output=output, **options)


def print_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    print(f"{len(names) or '?'} x {names[0] if names else platform.processor()}, Python {platform.python_version()}")


def verdict(claim: str, holds: object) -> bool:
    print(f"{'met' if holds else 'MISSED'}: {claim}")
    return bool(holds)
