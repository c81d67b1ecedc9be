"""The AROMA plant's step beside `fmpy.simulate_fmu` at the same error, in CPU time.

Given the path of the paper's FMU, it also runs that beside its authors' sub-steps of 0.01 s.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from time import process_time
from typing import Any
from unittest import mock

import fmpy.sundials
import numpy as np
from common import SCRATCH, print_machine, verdict

import cosim

STEP, REPEATS = 300, 3
REFERENCE = np.genfromtxt(Path(__file__).parents[1] / "tests/data/aroma_reference.csv", delimiter=",", names=True)
LOADS = range(1, 6)
INPUTS = ["T0_s", *(f"P{load}_c" for load in LOADS)]
THEIR_OUTPUTS = {"T0_r": "T_ret", "q0": "mfr_ret"} | {
    ours.format(load): f"{theirs}[{load}]"
    for ours, theirs in (("T{}_s", "Ts_load"), ("T{}_c", "Tr_load"), ("q{}_c", "mfr_load"))
    for load in LOADS
}
OUTPUTS, STEPS = list(THEIR_OUTPUTS), len(REFERENCE) - 1

# FMPy gives up after 500 solver steps, which the start of this plant exceeds at a tight tolerance.
fmpy.sundials.CVodeSolver = functools.partial(fmpy.sundials.CVodeSolver, maxNumSteps=100_000)

Run = tuple[float, np.ndarray]
"""CPU seconds a step, and the outputs."""


def ours(fmu: Path, columns: dict[str, np.ndarray], outputs: list[str], steps: int = STEPS, **settings: Any) -> Run:
    """From the first step until the log is closed."""
    table, starts = SCRATCH / "inputs.csv", list[float]()
    rows = np.column_stack([REFERENCE["time"], *columns.values()])
    np.savetxt(table, rows, delimiter=",", header=",".join(["time", *columns]), comments="")

    def note_start(done: int, total: int) -> None:
        if not done:
            starts.append(process_time())

    where: dict[str, Any] = {"output": SCRATCH / "run.h5", "overwrite": True, "progress": note_start}
    log = cosim.simulate(fmu, step=STEP, duration=steps * STEP, inputs=table, **where, **settings)
    return (process_time() - starts[0]) / steps, np.column_stack([log[name] for name in outputs])


def plain(fmu: Path, **settings: Any) -> Run:
    """From the end of the first step. A time that is written twice is a jump to FMPy."""
    held = REFERENCE[["time", *INPUTS]].repeat(2)[:-1]
    held["time"] = REFERENCE["time"].repeat(2)[1:]
    starts: list[float] = []

    def note_start(*_: object) -> bool:
        starts.append(process_time())
        return True

    options = {"stop_time": STEPS * STEP, "output_interval": STEP, "record_events": False, "step_finished": note_start}
    result = fmpy.simulate_fmu(str(fmu), input=held, output=OUTPUTS, **options, **settings)
    rows = result[np.searchsorted(result["time"], REFERENCE["time"] - 1e-6)]
    return (starts[-1] - starts[0]) / (STEPS - 1), np.column_stack([rows[name] for name in OUTPUTS])


def median_time(run: Callable[[], Run]) -> float:
    return float(np.median([run()[0] for _ in range(REPEATS)]))


def our_plant() -> bool:
    fmu, columns = cosim.build("aroma"), {name: REFERENCE[name] for name in INPUTS}
    truth = ours(fmu, columns, OUTPUTS, interface="me", tolerance=1e-10)[1]

    def error(run: Run) -> float:
        return float(np.abs(run[1] - truth).max())

    own_error, own = error(ours(fmu, columns, OUTPUTS)), median_time(lambda: ours(fmu, columns, OUTPUTS))
    print(f"cosim: {own * 1e3:.3f} ms a step, largest error {own_error:.1e}")
    # FMPy gets the benefit of the doubt: the last tolerance at which it is still less exact.
    tolerance = 1e-6
    while error(plain(fmu, fmi_type="ModelExchange", relative_tolerance=tolerance / 3)) > own_error:
        tolerance /= 3
        if tolerance < 1e-10:
            raise SystemExit("FMPy does not reach that error.")
    ratios = []
    for label, settings in (
        (f"its CVODE at {tolerance:.1e}", {"fmi_type": "ModelExchange", "relative_tolerance": tolerance}),
        ("the solver that cosim built into the FMU", {"fmi_type": "CoSimulation"}),
    ):
        runs = [plain(fmu, **settings) for _ in range(REPEATS)]
        seconds = float(np.median([run[0] for run in runs]))
        ratios.append(seconds / own)
        print(f"FMPy, {label}: {seconds * 1e3:.3f} ms, largest error {error(runs[0]):.1e}, {ratios[-1]:.1f} x")
    return verdict("3 times as fast as FMPy's solver loop", ratios[0] >= 3)


def without_cvode() -> None:
    """What Model Exchange costs on a machine for which FMPy has no CVODE."""
    fmu, columns = cosim.build("aroma"), {name: REFERENCE[name] for name in INPUTS}
    truth = ours(fmu, columns, OUTPUTS, interface="me", tolerance=1e-10)[1]
    for name, has_cvode in (("CVODE", True), ("SciPy's Radau", False)):
        with mock.patch("cosim.fmu.exchange.has_cvode", return_value=has_cvode):
            seconds, outputs = ours(fmu, columns, OUTPUTS, interface="me")
        print(f"Model Exchange, {name}: {seconds * 1e3:.2f} ms, largest error {np.abs(outputs - truth).max():.1e}")


def their_plant(fmu: Path) -> bool:
    columns = {"T_boiler_ref": REFERENCE["T0_s"], **{f"P_load{n}": -REFERENCE[f"P{n}_c"] for n in LOADS}}
    outputs = list(THEIR_OUTPUTS.values())
    error = np.abs(ours(fmu, columns, outputs)[1] - np.column_stack([REFERENCE[name] for name in OUTPUTS])).max()
    fast = median_time(lambda: ours(fmu, columns, outputs))
    slow = ours(fmu, columns, outputs, steps=6, interface="cs", max_step=0.01)[0]
    print(f"The paper's FMU: {fast * 1e3:.2f} ms a step, largest error {error:.4f}")
    print(f"In sub-steps of 0.01 s: {slow * 1e3:.0f} ms, {slow / fast:.0f} x")
    return verdict("within 0.02, and 200 times as fast as sub-steps", error <= 0.02 and slow >= 200 * fast)


if __name__ == "__main__":
    print_machine()
    without_cvode()
    sys.exit(not all([our_plant(), *(their_plant(Path(path)) for path in sys.argv[1:])]))
