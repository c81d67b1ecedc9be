"""The paper's algorithm on clean signals: its recoveries beside other ways to adapt, and its false alarms.

Takes about 25 minutes on two cores. Usage: python benchmarks/paper.py [FOLDER]
Each run's summary is kept in FOLDER, so that a second call does only what is missing.
"""

import json
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import SCRATCH, print_machine, run, verdict
from cosim_controllers import GruModel, identify, monitor

import cosim

DAY = 288
CASES = {"case1": "14d", "case2": "14d", "case3": "14d", "case3-hard": "21d"}
SEEDS, FEW_SEEDS, UNCHANGED_SEEDS = range(101, 111), range(101, 106), range(201, 221)
ALONE = {"supervisor.enabled": False, "monitor.enabled": False}
METHODS: dict[str, tuple[range, dict[str, Any]]] = {
    "no supervisor": (SEEDS, ALONE),
    "right model": (SEEDS, ALONE),
    "calibrated": (SEEDS, {}),
    "paper's monitor": (FEW_SEEDS, {"monitor.mode": "paper"}),
    "continuous Q-learning": (FEW_SEEDS, {"supervisor.rules.persistence": 0}),
    "identification alone": (FEW_SEEDS, {"supervisor.rules.max_updates": 0}),
}
NOISES = {"0.6 to 1.4": [0.6, 1.4], "0.95 to 1.05": [0.95, 1.05]}
Job = tuple[str, str, int]


def right_model(case: str, folder: Path, plan: str | None = None) -> Path:
    """A model trained for the changed plant. The shipped full-range one covers the loads of cases 2 and 3."""
    shipped, path = cosim.find_file("aroma/model.json"), folder / f"{case}-model.json"
    if case == "case1" and not path.exists():
        # Training on a plant that gets 1 K less is training with every set point read 1 K higher.
        model = GruModel.load(shipped)
        scale = model.inputs["T0_s"].model_copy(update={"mean": model.inputs["T0_s"].mean + 1})
        replace(model, inputs=model.inputs | {"T0_s": scale}).save(path)
    if case == "case3-hard" and not path.exists():
        days = run(f"aroma/{case}", "4d", overrides=ALONE)
        demands = {f"P{load}_c": days[f"P{load}_c"][3 * DAY :] for load in range(1, 6)}
        ranges = {name: {"min": 0.6 * values.min(), "max": 1.4 * values.max()} for name, values in demands.items()}
        experiment = run("aroma/excitation", "300d", overrides={"demand.signals": ranges})
        identify(plan, [experiment]).save(path)
    return path if path.exists() else shipped


def summarise(folder: Path, job: Job) -> dict[str, Any]:
    case, method, seed = job
    file = folder / f"{case}, {method}, {seed}.json"
    if not file.exists():
        file.write_text(json.dumps(unchanged(method, seed) if case == "unchanged" else changed(folder, *job)))
    return dict(json.loads(file.read_text()))


def changed(folder: Path, case: str, method: str, seed: int) -> dict[str, Any]:
    model = {"controller.model": right_model(case, folder)} if method == "right model" else {}
    log = run(f"aroma/{case}", CASES[case], seed=seed, overrides=METHODS[method][1] | model)
    return {
        "violation": log["violation"][-2 * DAY - 1 : -1].mean(),
        "cost": log["cost"][-2 * DAY - 1 : -1].mean(),
        "whole violation": log["violation"][:-1].mean(),
        "events": [(event.time / 86400, event.kind) for event in log.events if event.source == "supervisor"],
    }


def unchanged(noise: str, seed: int) -> dict[str, Any]:
    """The run has the calibrated monitor. The paper's is scored on its log, under the supervisor's own rule."""
    log = run("aroma/supervised", "35d", seed=seed, overrides={"demand.scale": NOISES[noise]})
    paper = monitor(log, "aroma", mode="paper")
    bad_days = np.nanmean(np.where(np.isnan(paper.t2), np.nan, paper.degraded)[:-1].reshape(-1, DAY), axis=1) >= 0.3
    return {
        "calibrated": [any(event.kind == "alarm" for event in log.events), log["degraded"][DAY // 2 :].mean()],
        "paper": [bool(np.convolve(bad_days, np.ones(3)).max() == 3), paper.degraded[DAY // 2 :].mean()],
    }


def path_of(events: list[tuple[float, str]]) -> str:
    stages = {"alarm": "alarm", "tuning_stalled": "stalled", "model_replaced": "identified"}
    stages |= {"recovered": "recovered", "gave_up": "gave up"}
    return " > ".join(stages[kind] for _, kind in events if kind in stages) or "-"


def print_case(case: str, results: dict[Job, dict[str, Any]]) -> bool:
    print(f"\n{case}: the last 2 days, medians over the seeds")
    print("| Method | Mean violation | Gap closed | Extra cost | Both targets | Violation, whole run | Course |")
    passes = {}
    for method, (seeds, _) in METHODS.items():
        own, none, right = ([results[case, m, s] for s in seeds] for m in (method, "no supervisor", "right model"))
        violation, worst, best = (np.array([run["violation"] for run in runs]) for runs in (own, none, right))
        closed = np.where(worst > best, (worst - violation) / (worst - best), np.nan)
        extra = np.array([a["cost"] / b["cost"] - 1 for a, b in zip(own, right, strict=True)])
        passes[method] = np.sum((closed >= 0.75) & (extra <= 0.02))
        courses = Counter(path_of(run["events"]) for run in own).most_common()
        print(
            f"| {method} | {np.median(violation):.4f} | {np.nanmedian(closed):.0%} | {np.median(extra):+.2%} "
            f"| {passes[method]} of {len(seeds)} | {np.median([run['whole violation'] for run in own]):.4f} "
            f"| {'; '.join(f'{count}: {course}' for course, count in courses)} |"
        )
    return verdict("75 % of the gap at 2 % of cost, in 8 of 10 seeds", passes["calibrated"] >= 8)


def main(folder: Path) -> bool:
    print_machine()
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [(case, method, seed) for method, (seeds, _) in METHODS.items() for seed in seeds for case in CASES]
    jobs += [("unchanged", noise, seed) for noise in NOISES for seed in UNCHANGED_SEEDS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        models = [pool.submit(right_model, case, folder) for case in CASES]
        first = pool.map(partial(summarise, folder), [job for job in jobs if job[1] == "calibrated"])
        _ = [model.result() for model in models], list(first)
        results = dict(zip(jobs, pool.map(partial(summarise, folder), jobs), strict=True))
    met = [print_case(case, results) for case in CASES]
    for noise in NOISES:
        print(f"\nUnchanged runs of 35 days, loads x {noise}")
        for mode in ("calibrated", "paper"):
            started, shares = np.array([results["unchanged", noise, seed][mode] for seed in UNCHANGED_SEEDS]).T
            print(f"  {mode}: {shares.mean():.1%} of windows degraded; adaptation starts in {started.sum():.0f} of 20")
            if mode == "calibrated":
                met.append(verdict("at most one start", started.sum() <= 1))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]).absolute() if sys.argv[1:] else SCRATCH))
