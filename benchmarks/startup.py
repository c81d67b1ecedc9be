"""How long the command line takes to answer, and a run with a filled cache to reach its first step."""

import os
import subprocess
import sys
from time import perf_counter

import numpy as np
from common import SCRATCH, print_machine, verdict


def seconds(*arguments: str) -> float:
    """The median of the whole command."""
    times = []
    for _ in range(10):
        start = perf_counter()
        subprocess.run([sys.executable, "-m", "cosim", *arguments], cwd=SCRATCH, capture_output=True, check=True)
        times.append(perf_counter() - start)
    return float(np.median(times))


def main() -> bool:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # a warm start has its bytecode
    helping, stepping = seconds("--help"), seconds("run", "aroma", "--duration", "5min", "--no-report")
    quick_help = verdict(f"cosim --help within 0.3 s: {helping:.2f} s", helping <= 0.3)
    return verdict(f"a run of one step, to its exit, within 1.5 s: {stepping:.2f} s", stepping <= 1.5) and quick_help


if __name__ == "__main__":
    print_machine()
    sys.exit(not main())
