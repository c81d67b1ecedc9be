"""The field supervisor, the paper's and offset-free control alone, under the noise and forecast errors of aroma/field.

Takes about 40 minutes of one core. Each run's summary is kept in the folder, so a second call does only the rest.
"""

import argparse
import json
import multiprocessing
import sys
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import SCRATCH, print_machine, run, verdict
from cosim_controllers import load_model
from paper import ALONE, CASES, DAY, right_model

import cosim

SEEDS, FEW_SEEDS, HEALTHY_SEEDS = range(302, 312), range(302, 305), range(401, 421)
METHODS: dict[str, dict[str, Any]] = {
    "field": {},
    "paper": {"supervisor.type": "supervisor"},
    "offset-free": ALONE | {"controller.offset_free": True},
    "none": ALONE,
    "right": ALONE,
}
SENSOR_FAULTS: dict[str, dict[str, Any]] = {
    "dead": {"stuck": 0},
    "stuck": {"stuck": True},
    "drifting": {"drift": 1, "per": "1d"},
}
NAMES = {"field": "**Field**", "paper": "Paper's", "offset-free": "Offset-free", "none": "None", "right": "Right model"}
TITLES = {
    "case1": "Case 1: the station is 1 K cold",
    "case2": "Case 2",
    "case3": "Case 3",
    "case3-hard": "Case 3, hard",
    "dead": "`T3_s` reads 0",
    "stuck": "`T3_s` is stuck",
    "drifting": "`T3_s` drifts by 1 K a day",
    "ends": "Case 1, until day 8",
    "wide": "No fault, 35 days",
}
FAST = "aroma/identify-fast"
SIGNALS = list(load_model("aroma/model.json").outputs)
Job = tuple[str, str, int]
Results = dict[Job, dict[str, Any]]


def settings_of(condition: str) -> tuple[str, dict[str, Any]]:
    """The duration and the keys. A condition such as "dead q0" is a short run, with the fault after 1.3 days."""
    kind, _, signal = condition.partition(" ")
    if kind in SENSOR_FAULTS:
        fault = {"signal": signal or "T3_s", "at": "31h" if signal else "3d", **SENSOR_FAULTS[kind]}
        return "4d" if signal else "14d", {"faults.sensor": fault}
    if condition in ("case1", "ends"):
        until = {"until": "8d"} if condition == "ends" else {}
        return "14d", {"faults.station": {"signal": "T0_s", "at": "3d", "offset": -1, **until}}
    if condition in CASES:
        loads = tomllib.loads(cosim.find_file(f"aroma/{condition}").read_text())["components"]["demand"]["signals"]
        keys = {f"demand.signals.{name}.change": {"at": "3d", **load["change"]} for name, load in loads.items()}
        return CASES[condition], keys | {"controller.model": "aroma/model-narrow.json"}
    return ("35d", {"demand.scale": [0.6, 1.4]}) if condition == "wide" else ("14d", {})


def summarise(folder: Path, job: Job) -> dict[str, Any]:
    condition, method, seed = job
    file = folder / f"{condition}, {method}, {seed}.json"
    if not file.exists():
        duration, keys = settings_of(condition)
        model = {"controller.model": right_model(condition, folder, FAST)} if method == "right" else {}
        log = run("aroma/field", duration, seed=seed, overrides=keys | METHODS[method] | model)
        daily = {name: log[name][:-1].reshape(-1, DAY).mean(axis=1).tolist() for name in ("violation", "cost")}
        events = [
            (event.time / 86400, event.kind, event.message) for event in log.events if event.source == "supervisor"
        ]
        file.write_text(json.dumps({**daily, "events": events}))
        log.path.unlink()
    return dict(json.loads(file.read_text()))


def all_jobs() -> list[Job]:
    table = [*CASES, *SENSOR_FAULTS, "ends"]
    short = [f"{kind} {name}" for kind in SENSOR_FAULTS for name in SIGNALS if kind != "drifting" or name[0] == "T"]
    return [
        *(("healthy", "none", seed) for seed in SEEDS),
        *((case, "none", seed) for case in CASES for seed in SEEDS),
        # In case 1 the healthy loop shows what is right.
        *((case, "right", seed) for case in CASES if case != "case1" for seed in SEEDS),
        *((condition, "field", seed) for seed in SEEDS for condition in table),
        *((condition, "field", SEEDS[number % len(SEEDS)]) for number, condition in enumerate(short)),
        *(("wide", "field", seed) for seed in HEALTHY_SEEDS),
        *((condition, rival, seed) for seed in FEW_SEEDS for condition in table for rival in ("offset-free", "paper")),
        *(("wide", rival, seed) for seed in HEALTHY_SEEDS[: len(FEW_SEEDS)] for rival in ("offset-free", "paper")),
    ]


def figures(results: Results, job: Job) -> dict[str, Any]:
    """The end is the last two days, or the sixth day after a fault has ended, or the days of a short sensor fault."""
    (condition, _, seed), own = job, results[job]
    signal = condition.partition(" ")[2]
    days = slice(13, 14) if condition == "ends" else slice(1, 4) if signal else slice(-2, None)
    best = own if condition == "wide" else results.get((condition, "right", seed)) or results["healthy", "none", seed]
    end, low, high = (
        np.mean(run["violation"][days]) for run in (own, best, results.get((condition, "none", seed), best))
    )
    onset, kinds = 31 / 24 if signal else 3, [kind for _, kind, _ in own["events"]]
    calls = [
        (24 * (day - onset), kind, text) for day, kind, text in own["events"] if kind in ("alarm", "sensor_failed")
    ]
    named = [hours for hours, kind, text in calls if kind != "alarm" and text.startswith(f"'{signal or 'T3_s'}'")]
    return {
        "whole": np.mean(own["violation"]),
        "end": end,
        "closed": (high - end) / (high - low) if high > low else np.nan,
        "extra": np.mean(own["cost"][days]) / np.mean(best["cost"][days]) - 1,
        "hours": calls[0][0] if calls else np.inf,
        "named": named[0] if named else np.inf,
        "calls": len(calls),
        "replaced": "model_replaced" in kinds,
        "trained": "model_replaced" in kinds or "model_rejected" in kinds,
        "excited": "identification_started" in kinds,
    }


def columns(results: Results, method: str, *conditions: str) -> dict[str, Any]:
    rows = [figures(results, job) for job in results if job[0] in conditions and job[1] == method]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def print_table(results: Results) -> None:
    """Medians, and then totals over the runs."""
    print("| Condition | Method | Runs | First alarm | ζ, run | ζ, end | Extra cost | Alarms | New model | Excited |")
    print("|---" * 10 + "|")
    for condition, title in TITLES.items():
        methods = [method for method in METHODS if any(job[:2] == (condition, method) for job in results)]
        for method in methods:
            each = columns(results, method, condition)
            m = {key: np.median(values) for key, values in each.items()}
            is_healthy, is_watched = condition == "wide", method in ("field", "paper")
            cells = [title if method == methods[0] else "", NAMES[method], len(each["end"])]
            cells += [f"{m['hours']:.1f} h" if np.isfinite(m["hours"]) and not is_healthy else ""]
            cells += [f"{m['whole']:.4f}", f"{m['end']:.4f}"]
            cells += ["" if is_healthy or method == "right" else f"{100 * round(m['extra'], 4) + 0:+.2f} %"]
            cells += [each[key].sum() if is_watched else "" for key in ("calls", "replaced", "excited")]
            print("|", " | ".join(map(str, cells)), "|")


def check_targets(results: Results) -> bool:
    def of(*kinds: str) -> dict[str, Any]:
        return columns(results, "field", *{job[0] for job in results if job[0].partition(" ")[0] in kinds})

    def at_most(what: str, values: Any, limit: float) -> bool:
        claim = f"{what}: {np.min(values):.4g} to {np.max(values):.4g} in {len(values)} runs, against {limit:g}"
        return verdict(claim, np.max(values) <= limit)

    three, flat = of("case3"), of("dead", "stuck")
    mended = three["replaced"] & (three["extra"] <= 0.004) & (three["closed"] >= 0.9)
    met = [
        at_most("case 1, hours to the alarm", np.abs(of("case1")["hours"]), 6),
        at_most("case 1, ζ over the run", of("case1")["whole"], 0.08),
        verdict(f"case 3, a new model, 90 % of the gap at 0.4 % of cost: {mended.sum()} runs", mended.mean() >= 0.9),
        at_most("dead or stuck, hours to name it", flat["named"], 2),
        at_most("dead or stuck, ζ", np.maximum(flat["whole"], flat["end"]), 0.03),
        at_most("dead or stuck, extra cost in %", 100 * np.abs(flat["extra"]), 0.3),
        at_most("drifting, K off when named", of("drifting")["named"] / 24, 1.5),
        at_most("failed sensors, models trained", 1 * of(*SENSOR_FAULTS)["trained"], 0),
        at_most("after a fault, extra cost in %", 100 * np.abs(of("ends")["extra"]), 0.15),
        at_most("healthy, alarms and failed sensors", of("wide")["calls"], 0),
    ]
    for case, share in (("case1", 1), ("case2", 0.9), ("case3-hard", 1)):
        passes = (of(case)["closed"] >= 0.75) & (of(case)["extra"] <= 0.02)
        claim = f"{case}, 75 % of the gap at 2 % of cost: {passes.sum()} of {len(passes)}"
        met.append(verdict(f"{claim}, against the paper's {share:.0%} on clean signals", passes.mean() >= share))
    return all(met)


def print_step_times() -> None:
    """CPU time, with each supervisor in turn on the same healthy days, less that of setting up."""

    def seconds(method: str, duration: str) -> float:
        start = time.process_time()
        run("aroma/field", duration, overrides=METHODS[method])
        return time.process_time() - start

    for _ in range(3):
        field, paper = ((seconds(m, "8d") - seconds(m, "1d")) / (7 * DAY) for m in ("field", "paper"))
        print(
            f"A step: {1e3 * field:.2f} ms, and {1e3 * paper:.2f} ms under the paper's supervisor: {field / paper:.2f}"
        )


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=SCRATCH)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=METHODS, help="Make these methods' runs, and print nothing.")
    options = parser.parse_args()
    folder, jobs = options.folder.absolute(), [job for job in all_jobs() if job[1] in (options.only or METHODS)]
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(partial(right_model, folder=folder, plan=FAST), {job[0] for job in jobs if job[1] == "right"}))
        results = dict(zip(jobs, pool.map(partial(summarise, folder), jobs), strict=True))
    if options.only:
        return True
    print_machine()
    print_table(results)
    met = check_targets(results)
    print_step_times()
    return met


if __name__ == "__main__":
    sys.exit(not main())
