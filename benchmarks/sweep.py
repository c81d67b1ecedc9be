"""16 cases of AROMA under MPC, on one core and on two, from the command's start to its report. Needs Linux."""

import csv
import os
import statistics
import subprocess
import sys
import time

from common import SCRATCH, print_machine, run, verdict

CASES = 16
SECONDS_A_CASE = 3.0
"""The cases get as many days as take this long, so that the benchmark ends within two minutes."""


def sweep(cores: int, days: int) -> tuple[float, list[dict[str, str]]]:
    output = SCRATCH / f"{cores}-cores"
    options = f"--seeds {CASES} --set demand.scale=[0.9,1.1] --duration {days}d --workers {cores}".split()
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "cosim", "sweep", "aroma", *options, "--output", output],
        check=True,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    seconds = time.perf_counter() - start
    with (output / "kpis.csv").open(encoding="utf-8") as table:
        return seconds, list(csv.DictReader(table))


if __name__ == "__main__":
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("This needs two cores.")
    print_machine()
    days = max(round(SECONDS_A_CASE / run("aroma", "1d").seconds), 1)  # this also fills the cache
    (one, alone), (two, together) = sweep(1, days), sweep(2, days)
    each = [float(row["seconds"]) for row in alone]
    size = statistics.mean(log.stat().st_size for log in SCRATCH.glob("1-cores/cases/*.h5"))
    print(f"A case of {days} days: {statistics.median(each):.2f} s (median), and a log of {size / 1e6:.2f} MB")
    print(f"Outside the cases: {one - sum(each):.1f} s")
    print(f"One core: {one:.1f} s. Two: {two:.1f} s. Ratio: {one / two:.2f}")
    same = [row["cost"] for row in alone] == [row["cost"] for row in together]
    sys.exit(not all([verdict("at least 1.7 times faster", one >= 1.7 * two), verdict("the same costs", same)]))
