"""`cosim design` beside the hand-made designs, and its supervisor on healthy seeds and under a weak actuator.

Usage: python benchmarks/design.py [--keep FOLDER] [--workers N] [--no-supervisor] [PLANT | training]...
"""

import argparse
import os
import statistics
import sys
import time
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import cosim_controllers
import numpy as np
from common import SCRATCH, verdict

import cosim

SEEDS, HEALTHY_SEEDS = range(1, 6), range(1, 11)
INVERSE = "components.plant.parameters = { gamma1 = 0.43, gamma2 = 0.34 }"


class Case(NamedTuple):
    scenario: str
    hand_made: str
    tracked: tuple[str, ...] = ()
    """Without any, the KPI `cost` counts."""
    violation: str = ""
    under: str | None = None
    duration: str | None = None


CASES = {
    "lag": Case("lag/design", "lag", ("y",)),
    "buffer": Case("buffer/design", "buffer", ("h",)),
    "reactor": Case("reactor/design", "reactor", ("T",), under="reactor/pid"),
    "heater": Case("heater/design", "heater", ("T",)),
    "building": Case("building/design", "building", violation="discomfort"),
    "tanks": Case("tanks/design", "tanks", ("h1", "h2")),
    "inverse-tanks": Case("tanks/design", "tanks", ("h1", "h2")),
    "aroma": Case("aroma/design", "aroma/economic", violation="mean_violation", duration="7d"),
}


def run(scenario: Any, seed: int, **options: Any) -> cosim.Log:
    return cosim.run(scenario, seed=seed, output=SCRATCH / "run.h5", overwrite=True, **options)


def figures(log: cosim.Log, case: Case) -> dict[str, float]:
    kpis = {name: figure.value for name, figure in log.kpis().items()}
    travel = next(value for name, value in kpis.items() if name.endswith("travel"))
    if not case.tracked:
        return {"cost": kpis["cost"], case.violation: kpis[case.violation], "travel": travel}
    return {"error": errors(log, case).sum() * log.step, "travel": travel}


def errors(log: cosim.Log, case: Case) -> np.ndarray:
    each = [abs(log.read(name, log.signals[f"{name}_set"].unit) - log[f"{name}_set"]) for name in case.tracked]
    return np.asarray(np.sum(each, axis=0))


def excess(log: cosim.Log) -> np.ndarray:
    """How far the plant's outputs are beyond their limits, summed."""
    total = np.zeros(len(log.time))
    for limit in log.limits.values():
        for name in (name for name in limit.signals if log.signals[name].role == "output"):
            (lowest, highest), values = log.bounds(limit), log.read(name, limit.unit)
            total += np.maximum(lowest - values, values - highest).clip(0)
    return total


def inverse_tanks(folder: Path) -> Case:
    """The non-minimum-phase tanks. The hand-made design is the shipped one, with its model identified again."""
    folder.mkdir(parents=True, exist_ok=True)
    model = '\ncomponents.controller.model = "inverse-model.json"'
    for name, more in (("design", ""), ("excitation", ""), ("mpc", model)):
        (folder / f"inverse-{name}.toml").write_text(f'extends = "tanks/{name}"\n{INVERSE}{more}\n')
    if not (folder / "inverse-model.json").exists():
        overrides = {"experiment": str(folder / "inverse-excitation.toml")}
        cosim_controllers.identify("tanks", overrides=overrides).save(folder / "inverse-model.json")
    return Case(str(folder / "inverse-design.toml"), str(folder / "inverse-mpc.toml"), ("h1", "h2"))


def against_hand_made(made: cosim_controllers.Design, case: Case) -> bool:
    means = []
    for name, scenario in (("hand-made", case.hand_made), ("designed", made.mpc)):
        seeds = SEEDS[:1] if case.duration else SEEDS  # nothing in AROMA is random
        rows = [figures(run(scenario, seed, duration=case.duration), case) for seed in seeds]
        means.append({key: statistics.fmean(row[key] for row in rows) for key in rows[0]})
        print(f"  {name:10}" + "  ".join(f"{key} {value:.5g}" for key, value in means[-1].items()))
    theirs, ours = (next(iter(side.values())) for side in means)
    return verdict(f"within 10 % of the hand-made design ({ours / theirs - 1:+.1%})", ours <= 1.1 * theirs)


def supervised(made: cosim_controllers.Design, case: Case) -> list[bool]:
    def alarms(log: cosim.Log) -> list[str]:
        return [event.kind for event in log.events if event.source == "supervisor" and event.kind != "warning"]

    raised = [seed for seed in HEALTHY_SEEDS if alarms(run(made.supervised, seed))]
    task = cosim_controllers.read_task(case.scenario)
    (name, control), steps = next(iter(task.controls.items())), 3 * task.steps
    weak = {"signal": name, "at": task.time_at(steps / 4), "gain": 0.7, "offset": 0.3 * float(control.lowest.min())}
    own = tomllib.loads(made.supervised.read_text(encoding="utf-8"))["components"]
    own["monitor"]["baseline"] = str(made.folder / "baseline.json")
    scenario, ends = {"extends": str(made.folder / "healthy.toml"), "components": own}, []
    for label, faults in (("healthy", {}), ("weak", {"weak": weak})):
        log, last = run({**scenario, "faults": faults}, 1, duration=task.duration(steps)), slice(-task.steps, None)
        ends.append(((errors(log, case) if case.tracked else log["cost"])[last].mean(), excess(log)[last].mean()))
        events = ", ".join(dict.fromkeys(alarms(log))) or "none"
        print(f"  {label:10}last third's error or cost {ends[-1][0]:.4g}  violation {ends[-1][1]:.2g}  events {events}")
    copes = ends[1][0] <= (1.5 if case.tracked else 1.02) * ends[0][0] and ends[1][1] <= 2 * ends[0][1] + 0.02
    return [
        verdict(f"no alarm on 10 healthy seeds {raised or ''}", not raised),
        verdict("it mends a 30 % loss of gain, or rides it out", copes),
    ]


def training() -> bool:
    """Adam, as in the released version, gets ever more iterations until it reaches the FIT."""
    log = cosim.run("aroma/excitation", seed=0, output=SCRATCH / "excitation.h5")

    def seconds_to_97(plan: str, iterations: int) -> float:
        started = time.process_time()
        model = cosim_controllers.identify(plan, log, overrides={"training.iterations": iterations})
        fit, seconds = statistics.fmean(model.provenance["fit"].values()), time.process_time() - started
        print(f"  {plan}, {iterations} iterations: a FIT of {fit:.1f} % in {seconds:.0f} CPU seconds")
        return seconds if fit >= 97 else np.inf

    ours, theirs = (
        next(filter(np.isfinite, (seconds_to_97(plan, count) for count in counts)), np.inf)
        for plan, counts in (("aroma/identify-fast", (450, 700)), ("aroma/identify", (1500, 2000, 3000, 4000)))
    )
    return verdict(f"three times faster to 97 % ({theirs / ours:.1f})", theirs > 3 * ours)


def main() -> bool:
    parser = argparse.ArgumentParser()
    parser.add_argument("plants", nargs="*", default=[*CASES, "training"])
    parser.add_argument("--keep", type=Path, default=SCRATCH)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--no-supervisor", action="store_true")
    options, results = parser.parse_args(), []
    for plant in options.plants:
        print(f"\n{plant}", flush=True)
        if plant == "training":
            results.append(training())
            continue
        case, before = inverse_tanks(options.keep) if plant == "inverse-tanks" else CASES[plant], os.times()
        made = cosim_controllers.design(
            case.scenario, options.keep / plant, under=case.under, workers=options.workers, say=None
        )
        spent = np.subtract(os.times(), before)
        print(f"  {spent[:4].sum():.0f} CPU seconds, {spent[4]:.0f} s in all. {made.reasons['model']}")
        print(f"  {made.settings}\n  {made}")
        results.append(against_hand_made(made, case))
        results += [] if options.no_supervisor else supervised(made, case)
    return all(results)


if __name__ == "__main__":
    sys.exit(not main())
