"""How many models that others wrote a compiler gets right.

    python benchmarks/modelica_coverage.py LIBRARY REFERENCES [--only REGEX] [--interface me] [--compiler NAME]

REFERENCES is a tree of folders like `Modelica/Blocks/Examples/Filter`, each with a CSV file of reference results, as in
the Modelica Association's MAP-LIB_ReferenceResults. Each model is run for the time that its reference covers.
A signal is right if it stays within 1e-3 of the reference's range (`--within` sets that), in a tube of 0.1 % of the
run around each time.
"""

import argparse
import csv
import re
import sys
import time
import warnings
from collections import Counter
from fractions import Fraction
from pathlib import Path

import fmpy
import numpy as np
from common import SCRATCH
from fmpy.validation import validate_fmu

import cosim

TUBE, ROWS = 1e-3, 500


def read_reference(file: Path) -> dict[str, np.ndarray]:
    with file.open(encoding="utf-8") as stream:
        names = [name.replace(" ", "") for name in next(csv.reader(stream))]
        return dict(zip(names, np.loadtxt(stream, delimiter=",", ndmin=2, usecols=range(len(names))).T, strict=True))


def worst_error(times: np.ndarray, values: np.ndarray, reference_times: np.ndarray, reference: np.ndarray) -> float:
    """As a share of the reference's range. A reference that is all but constant is measured by its size."""
    width, worst = TUBE * np.ptp(reference_times), 0.0
    for moment, value in zip(times, values, strict=True):
        ends = np.array([moment - width, moment + width])
        low, high = np.searchsorted(reference_times, ends)
        near = np.concatenate(
            [
                reference[low : high + 1][reference_times[low : high + 1] <= ends[1]],
                np.interp(ends, reference_times, reference),
            ]
        )
        worst = max(near.min() - value, value - near.max(), worst) if np.isfinite(value) else np.inf
    return float(worst / max(np.ptp(reference), 1e-3 * np.abs(reference).max(), 1e-6))


def judge(model: str, file: Path, settings: argparse.Namespace) -> tuple[str, str]:
    interface, tolerance = settings.interface, settings.tolerance
    reference = read_reference(file)
    times = reference.pop(next(iter(reference)))
    try:
        fmu = cosim.build(settings.library, model=model, compiler=settings.compiler)
    except cosim.CosimError as error:
        return "refused", str(error)
    if settings.compiler == "builtin" and (flaws := validate_fmu(str(fmu))):
        return "invalid", flaws[0]
    variables = fmpy.read_model_description(str(fmu)).modelVariables
    names = [variable.name for variable in variables if variable.name in reference and variable.causality != "input"]
    span = Fraction(f"{np.ptp(times):.9g}")
    try:
        if interface.startswith("fmpy"):
            kind = "ModelExchange" if interface == "fmpy-me" else "CoSimulation"
            options = {"output_interval": float(span / ROWS), "relative_tolerance": tolerance, "record_events": False}
            result = fmpy.simulate_fmu(
                str(fmu), start_time=times[0], stop_time=times[-1], fmi_type=kind, output=names, **options
            )
            moments = result["time"]
        else:
            plant = {
                "type": "fmu",
                "source": fmu,
                "expose": names,
                "interface": interface,
                "tolerance": tolerance,
                "bounds": "warn",
            }
            plant["hold"] = [variable.name for variable in variables if variable.causality == "input"]
            scenario = {"step": span / ROWS, "duration": span, "start": times[0], "components": {"plant": plant}}
            result = cosim.run(scenario, output=SCRATCH / "run.h5", overwrite=True)
            moments = result.time
    except Exception as error:
        return "stopped", str(error)
    errors = {name: worst_error(moments, result[name].astype(float), times, reference[name]) for name in names}
    if not errors:
        return "unchecked", "the reference has none of its variables"
    name = max(errors, key=errors.__getitem__)
    verdict = "right" if errors[name] <= settings.within else "wrong"
    return verdict, f"{errors[name]:.0e} in {name}, of {len(names)} of {len(reference)} signals"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("library", type=Path)
    parser.add_argument("references", type=Path)
    parser.add_argument("--only", default="")
    parser.add_argument("--interface", default="auto", choices=["auto", "cs", "me", "fmpy-cs", "fmpy-me"])
    parser.add_argument("--tolerance", type=float, default=1e-6)
    parser.add_argument("--compiler", default="builtin", choices=["builtin", "openmodelica"])
    parser.add_argument("--within", type=float, default=1e-3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    counts: Counter[str] = Counter()
    for file in sorted(arguments.references.rglob("*.csv")):
        model = ".".join(file.parent.relative_to(arguments.references).parts)
        if re.search(arguments.only, model):
            began = time.perf_counter()
            verdict, detail = judge(model, file, arguments)
            counts[verdict] += 1
            print(f"{verdict:9} {model} ({time.perf_counter() - began:.1f} s): {detail[:400]}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    return counts["wrong"] + counts["invalid"] > 0


if __name__ == "__main__":
    sys.exit(main())
