"""Reading a large CSV file, against `pandas.read_csv` with dates: CPU time and peak memory.

Each reader runs in a process of its own, and reads every column. `--quick` leaves out the file of ten times the size.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import SCRATCH, print_machine, verdict

MEGABYTES = 42
LAYOUTS = {
    "ISO dates, 8 columns": (8, "%Y-%m-%d %H:%M:%S", ",", "."),
    "ISO dates, 1 column": (1, "%Y-%m-%d %H:%M:%S", ",", "."),
    "long format, 8 tags": (8, "%Y-%m-%d %H:%M:%S", ",", "."),
    "German dates and commas, 8 columns": (8, "%d.%m.%Y %H:%M:%S", ";", ","),
}
PROGRAM = """
import json, sys, time
{}
started = time.process_time()
{}
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([time.process_time() - started, peak / 1000, total]))
"""
OURS = PROGRAM.format(
    "from cosim import DataTable",
    "table = DataTable(sys.argv[1]); columns = [table.values(name) for name in table.columns]\n"
    "total = sum(column.sum() for column in columns) + table.times[-1]",
)
PANDAS = PROGRAM.format(
    "import pandas",
    "frame = pandas.read_csv(sys.argv[1], parse_dates=[0], index_col=0, date_format=sys.argv[2], sep=sys.argv[3], "
    "decimal=sys.argv[4])\n"
    "total = frame.select_dtypes(float).sum().sum() + (frame.index[-1] - frame.index[0]).total_seconds()",
)


def write(layout: str, megabytes: int) -> Path:
    """Days of rows at 10 s, in UTC, each with the same random values."""
    width, style, delimiter, mark = LAYOUTS[layout]
    values = np.random.default_rng(0).normal(70, 20, (8640, width))
    day = pd.DataFrame(values, pd.date_range("2000-01-01", periods=len(values), freq="10s"))
    day.columns = names = pd.Index([f"x{number}" for number in range(width)])
    if "long" in layout:
        day, names = day.stack().reset_index(level=1), pd.Index(["tag", "value"])
    rows = day.to_csv(header=False, sep=delimiter, decimal=mark, float_format="%.3f", date_format="DAY %H:%M:%S")
    path = SCRATCH / "table.csv"
    with path.open("w") as file:
        file.write(delimiter.join(["time [UTC]", *names]) + "\n")
        for date in pd.date_range("2020-01-01", periods=round(megabytes * 1e6 / (len(rows) + 7 * len(day)))):
            file.write(rows.replace("DAY", date.strftime(style.split()[0])))
    return path


def measure(program: str, path: Path, layout: str) -> list[float]:
    command = [sys.executable, "-c", program, str(path), *map(str, LAYOUTS[layout][1:])]
    return list(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def main() -> bool:
    met, seconds = [], []
    for layout in LAYOUTS:
        path = write(layout, MEGABYTES)
        ours, theirs = np.min([[measure(each, path, layout) for each in (OURS, PANDAS)] for _ in range(2)], axis=0)
        assert np.isclose(ours[2], theirs[2], rtol=1e-12), "the two read other values"
        seconds.append(ours[0])
        time, memory = ours[:2] / theirs[:2]
        claim = (
            f"{layout}: {ours[0]:.2f} s against {theirs[0]:.2f} s ({time:.2f}), "
            f"{ours[1]:.0f} MB against {theirs[1]:.0f} MB ({memory:.2f}), each at most 3 times"
        )
        met.append(verdict(claim, time <= 3 and memory <= 3))
    if "--quick" not in sys.argv:
        layout = next(iter(LAYOUTS))
        growth = measure(OURS, write(layout, 10 * MEGABYTES), layout)[0] / seconds[0]
        met.append(verdict(f"ten times the size takes {growth:.1f} times as long, at most 13", growth <= 13))
    return all(met)


if __name__ == "__main__":
    print_machine()
    sys.exit(not main())
