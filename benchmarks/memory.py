"""Peak memory of `cosim run aroma`, report included, for 3 days and for 30. Needs Linux or macOS."""

import os
import subprocess
import sys

from common import SCRATCH, verdict


def peak_megabytes(duration: str) -> float:
    command = [sys.executable, "-m", "cosim", "run", "aroma", "--duration", duration]
    process = subprocess.Popen(command, cwd=SCRATCH, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"The run of {duration} failed.")
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    peak_megabytes("5min")  # fills the cache, so that no compiler is measured
    short, long = peak_megabytes("3d"), peak_megabytes("30d")
    print(f"3 days: {short:.0f} MB. 30 days: {long:.0f} MB. Ratio: {long / short:.3f}")
    sys.exit(not verdict("at most 5 % more", long <= 1.05 * short))
