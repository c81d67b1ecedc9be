"""Runs as a script: Rumoca can overflow its stack, and does not give its memory back. It imports nothing of cosim.

It reads a job from `job.json` in the folder that it is given, and writes `flat.json` and `files.json`, or `error.txt`.
"""

import json
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import rumoca


def flatten(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text(encoding="utf-8"))
    session, spare = rumoca.Session(job["roots"]), ""
    while True:
        try:
            model = session.loads(job["text"].replace(job["gap"], spare), model=job["model"])
            break
        except rumoca.RumocaError as error:
            # Rumoca does not see all equations, and miscounts some. The count that decides is made later.
            excess = re.search(r"unbalanced model.*?balance = (-?\d+)", str(error))
            if spare or not excess:
                (folder / "error.txt").write_text(str(error), encoding="utf-8")
                return
            count = int(excess[1])
            spare = f"protected Real {job['spare']}[{count}];" if count > 0 else "equation" + " time = 0;" * -count
    (folder / "flat.json").write_text(model.to_json("flat", pretty=False), encoding="utf-8")
    files = json.loads(model.to_json("dae", pretty=False))["source_map"]["files"]
    (folder / "files.json").write_text(json.dumps([file[:2] for file in files]), encoding="utf-8")


if __name__ == "__main__":
    threading.stack_size(64 << 20)  # the main thread's is too small on Windows
    ThreadPoolExecutor(1).submit(flatten, Path(sys.argv[1])).result()
