"""Seven days of AROMA under each shipped controller and each number of blocks, and the shipped model's fit.

Usage: python benchmarks/control.py [controllers | true-costs | offset-free]...
"""

import sys
from time import process_time

import numpy as np
from common import run, verdict
from cosim_controllers import GruModel
from cosim_controllers.identification.data import read_series
from cosim_controllers.identification.scores import free_run_fit


def blocks(counts: tuple[int, ...] = (1, 2, 3, 6, 12, 24, 72)) -> None:
    """What more blocks buy in closed loop, and what they cost in CPU time."""
    rule = run("aroma/rule-based", "7d").kpis()["cost"].value
    print("| Blocks | Cost | Saving | Mean violation | Input travel, K | Step, ms |")
    for count in counts:
        start = process_time()
        log = run("aroma", "7d", overrides={"controller.blocks": count})
        step, kpis = (process_time() - start) / len(log.time), log.kpis()
        cost, violation, travel = (kpis[key].value for key in ("cost", "mean_violation", "input_travel"))
        print(f"| {count} | {cost:,.0f} | {1 - cost / rule:.2%} | {violation:.4f} | {travel:,.0f} | {1e3 * step:.1f} |")


def true_costs() -> bool:
    """The controllers act every 5 minutes, and the meter reads every 10 s, so that no cost hides between samples."""
    fine = {"step": 10, "controller.step": "5min"}
    kpis = {name: run(f"aroma/{name}", "7d", overrides=fine).kpis() for name in ("rule-based", "mpc", "economic")}
    print("| Integrated at 10 s | Cost | Saving | Mean violation | Input travel, K |")
    for name, own in kpis.items():
        cost, violation, travel = (own[key].value for key in ("cost", "mean_violation", "input_travel"))
        saving = 1 - cost / kpis["rule-based"]["cost"].value
        print(f"| {name} | {cost:,.0f} | {saving:.3%} | {violation:.4f} | {travel:,.0f} |")
    return verdict(
        "2.75 % saved at a violation of 0.007 and 1,200 K", saving >= 0.0275 and violation <= 0.007 and travel < 1200
    )


def offset_free() -> bool:
    """The station that is 1 K cold, under the paper's method and under offset-free control alone."""
    alone = {"supervisor.enabled": False, "monitor.enabled": False}
    methods = {"Neither": alone, "Supervisor": {}, "Offset-free": {**alone, "controller.offset_free": True}}
    print("| Case 1, medians of 5 seeds | Violation, last two days | Whole run | Cost |")
    for name, overrides in methods.items():
        logs = [run("aroma/case1", "14d", seed=seed, overrides=overrides) for seed in range(5)]
        rows = np.array([[log["violation"][-576:].mean(), log["violation"].mean(), log["cost"].sum()] for log in logs])
        print("| {} | {:.4f} | {:.4f} | {:,.0f} |".format(name, *np.median(rows, axis=0)))
    return verdict(f"a violation under 0.05 in every seed (at most {rows[:, 1].max():.4f})", rows[:, 1].max() < 0.05)


def controllers() -> bool:
    kpis = {name: run(f"aroma/{name}", "7d").kpis() for name in ("mpc", "rule-based", "pid")}
    print(f"{'':32}" + "".join(f"{name:>12}" for name in kpis))
    for key, figure in kpis["mpc"].items():
        print(f"{key:24}{figure.unit:8}" + "".join(f"{table[key]!s:>12}" for table in kpis.values()))
    saving = 1 - kpis["mpc"]["cost"].value / kpis["rule-based"]["cost"].value
    print(f"Saving: {100 * saving:.2f} %")
    blocks()

    model = GruModel.load("aroma/model.json")
    inputs, outputs = ({name: scale.unit for name, scale in side.items()} for side in (model.inputs, model.outputs))
    unseen = read_series(run("aroma/unseen-days", "30d", seed=100), inputs, outputs)
    fits = np.array(list(free_run_fit(model, [unseen], washout=48).values()), dtype=float)
    print(f"Free-run FIT over 30 unseen days: mean {fits.mean():.1f} %, worst output {fits.min():.1f} %")
    return all(
        [
            verdict("a saving of 2 %", saving >= 0.02),
            verdict("a mean violation of 0.025 or less", kpis["mpc"]["mean_violation"].value <= 0.025),
            verdict("a mean FIT of 95 %", fits.mean() >= 95),
        ]
    )


if __name__ == "__main__":
    parts = {"controllers": controllers, "true-costs": true_costs, "offset-free": offset_free}
    met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
