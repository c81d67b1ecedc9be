"""Whether time and memory keep in proportion over long runs and many runs. Needs Linux; takes about fifteen minutes."""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from common import SCRATCH, print_machine, verdict

import cosim

RUNS, SETTLING_RUNS = 2000, 500
"""While it settles, Python's table of interned strings doubles once, by 2 MB."""


def seconds_and_megabytes(duration: str) -> tuple[float, float]:
    """Of the whole command, report included."""
    command = [sys.executable, "-m", "cosim", "run", "aroma", "--duration", duration, "--output", f"{duration}.h5"]
    start = perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=SCRATCH, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"The run of {duration} failed.")
    return perf_counter() - start, usage.ru_maxrss / 1024


def long_runs() -> bool:
    seconds_and_megabytes("5min")  # fills the cache, so that no compiler is measured
    seconds, peak = np.transpose([seconds_and_megabytes(f"{days}d") for days in (3, 35, 350)])
    print("3, 35 and 350 days: {:.1f}, {:.1f} and {:.1f} s; {:.0f}, {:.0f} and {:.0f} MB".format(*seconds, *peak))
    return all(
        [
            verdict(
                f"ten times the days in at most 11 times the time: {seconds[2] / seconds[1]:.1f}",
                seconds[2] <= 11 * seconds[1],
            ),
            verdict("at most 10 % more memory", max(peak[1:] / peak[:-1]) <= 1.1),
        ]
    )


def many_runs() -> bool:
    (folder := SCRATCH / "temporary").mkdir()
    tempfile.tempdir = str(folder)

    def held_after(runs: int) -> list[float]:
        for seed in range(runs):
            cosim.run("aroma/supervised", duration="15min", seed=seed, output=SCRATCH / "run.h5", overwrite=True)
        gc.collect()
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
        entries = [len(list(Path(f).iterdir())) for f in ("/proc/self/fd", "/proc/self/task", folder)]
        return [resident, sys.getallocatedblocks(), *entries]

    before, after = held_after(SETTLING_RUNS), held_after(RUNS)
    for runs, held in ((SETTLING_RUNS, before), (SETTLING_RUNS + RUNS, after)):
        print("After {} runs: {:.1f} MB, {} objects, {} files, {} threads, {} temporary entries".format(runs, *held))
    is_flat = after[0] <= 1.01 * before[0] and after[1] - before[1] < RUNS / 2  # a leak takes an object or more a run
    return verdict("nothing leaks", is_flat and after[2:] == before[2:])


def reset_of_an_episode() -> bool:
    options = {"action": ["T0_s"], "observation": ["T1_s", "q0"], "overrides": {"demand.scale": [0.6, 1.4]}}
    resets, steps = [], []
    with cosim.Environment("aroma/base", reward={"cost": -1}, **options) as env:  # type: ignore[arg-type]
        for seed in range(50):
            start = perf_counter()
            env.reset(seed=seed)
            resets.append(perf_counter() - start)
            for _ in range(48):
                env.step([70 + seed % 5])
            steps.append((perf_counter() - start - resets[-1]) / 48)
    reset, step = np.median(resets), np.median(steps)
    return verdict(f"a reset within 10 steps' time: {reset * 1e3:.2f} ms, {reset / step:.1f} steps", reset <= 10 * step)


if __name__ == "__main__":
    print_machine()
    sys.exit(not all([reset_of_an_episode(), long_runs(), many_runs()]))
