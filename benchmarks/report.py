"""The report of 350 days: memory against 35 days, and the time to make it and to open it. Needs Linux and Chromium."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

from common import SCRATCH, print_machine, verdict

MONITOR = "components.monitor={type='monitor', baseline='aroma/baseline.json'}"
BROWSER = "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
BROWSER += " --disable-component-update --disable-sync --window-size=1366,768 --enable-logging=stderr"
STOPWATCH = """<script>
  const isDrawn = chart => chart.classList.contains("js-plotly-plot");
  let seen = 0;
  (function watch() {
    if (!seen && inView.size && [...inView].every(isDrawn)) seen = performance.now();
    charts.every(isDrawn) ? console.log("drawn", seen, performance.now()) : requestAnimationFrame(watch);
  })();
</script>"""


def measure(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a command."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "cosim", *arguments], cwd=SCRATCH, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"cosim {' '.join(arguments)} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**10


def peak_megabytes(duration: str) -> float:
    return measure("run", "aroma/rule-based", "--duration", duration, "--set", MONITOR, "--output", f"{duration}.h5")[1]


def seconds_to_open(page: Path) -> tuple[float, float]:
    """From the start of loading until the charts in view are drawn, and until all are."""
    with page.open("a", encoding="utf-8") as text:
        text.write(STOPWATCH)
    command = [*BROWSER.split(), f"--user-data-dir={SCRATCH / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    with subprocess.Popen([*command, page.as_uri()], stderr=subprocess.PIPE, text=True) as browser:
        assert browser.stderr
        times = next(filter(None, (re.search(r"drawn ([\d.]+) ([\d.]+)", line) for line in browser.stderr)))
        browser.terminate()
        browser.communicate()
    return float(times[1]) / 1e3, float(times[2]) / 1e3


if __name__ == "__main__":
    print_machine()
    peak_megabytes("5min")  # fills the cache, so that no compiler is measured
    short, long = peak_megabytes("35d"), peak_megabytes("350d")
    making, _ = measure("report", "350d.h5", "--overwrite")
    in_view, every = seconds_to_open(SCRATCH / "350d.html")
    print(f"35 days: {short:.0f} MB. 350 days: {long:.0f} MB. Ratio: {long / short:.3f}")
    print(f"Made in {making:.1f} s. The charts in view are drawn after {in_view:.1f} s, and all after {every:.1f} s.")
    claims = {"at most 10 % more memory": long <= 1.1 * short, "made and opened within 3 s": max(making, in_view) <= 3}
    sys.exit(not all(list(map(verdict, claims, claims.values()))))
