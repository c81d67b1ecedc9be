"""Whether a run that is killed at random moments, and resumed each time, ends as the unbroken run does."""

import random
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
from common import SCRATCH, print_machine, verdict

import cosim

STATES = ("watching", "tuning", "identifying", "resigned")
RUNS: list[tuple[list[str], int, set[str]]] = [
    (["aroma", "--duration", "35d", "--set", "demand.scale=[0.6, 1.4]"], 8, set()),
    (["aroma/pid", "--duration", "10d", "--set", "plant.interface=me"], 5, set()),
    (["aroma/pid", "--duration", "100d", "--set", "plant.save_state=false"], 5, set()),
    (["tanks/weak-pump"], 6, {"identifying"}),
    (["aroma/case3"], 8, {"watching", "tuning"}),
    (["aroma/case3-hard"], 12, {"watching", "tuning", "identifying"}),
    (["aroma/case3-hard", "--set", "supervisor.identify=false"], 6, {"resigned"}),
]
"""Arguments, the least number of kills, and the supervisor's states that must have had one."""
CHANCE = random.Random(0)


def start(arguments: list[str], log: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "cosim", "run", *arguments, "--output", str(log), "--resume", "--no-report"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def rows_in(log: Path) -> int:
    if not log.exists():
        return 0
    with h5py.File(log) as file:
        return len(file["time"])


def agrees(log: cosim.Log, whole: cosim.Log) -> bool:
    return all(np.array_equal(log[name], whole[name][: len(log.time)]) for name in whole)


def kill_and_resume(arguments: list[str], kills: int, states: set[str], folder: Path) -> tuple[list[str], bool]:
    """Where each kill fell, and whether every log on the way agreed bit for bit."""
    start(arguments, folder / "whole.h5").wait()
    whole, path, places, is_same = cosim.Log(folder / "whole.h5"), folder / "broken.h5", list[str](), True
    while len(places) < kills or states - set(places):
        before, child = rows_in(path), start(arguments, path)
        give_up = time.monotonic() + CHANCE.uniform(0, 30)  # which may be while it starts or trains
        while child.poll() is None and rows_in(path) <= before and time.monotonic() < give_up:
            time.sleep(0.02)
        time.sleep(CHANCE.uniform(0, 1))
        if child.poll() is not None:
            is_same &= cosim.Log(path).status == "completed" and agrees(cosim.Log(path), whole)
            path.unlink()
            continue
        child.kill()
        child.wait()
        if rows_in(path):
            log = cosim.Log(path)
            is_same &= agrees(log, whole)
            places.append(STATES[log["supervisor.state"][-1]] if "supervisor.state" in log.signals else "unsupervised")
    start(arguments, path).wait()
    log = cosim.Log(path)
    return places, is_same and agrees(log, whole) and (len(log.time), log.events) == (len(whole.time), whole.events)


def main() -> bool:
    print_machine()
    met = []
    for number, (arguments, kills, states) in enumerate(RUNS):
        (folder := SCRATCH / str(number)).mkdir()
        places, is_same = kill_and_resume(arguments, kills, states, folder)
        met.append(
            verdict(f"{' '.join(arguments)}: the same after {len(places)} kills: {dict(Counter(places))}", is_same)
        )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
