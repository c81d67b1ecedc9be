"""The shipped MPCs beside the best simple controller that a search finds, over five seeds of sensor noise.

Errors are those of the true output. The search has a seed of its own.

Usage: python benchmarks/plants.py [--shipped] [PLANT]...     (--shipped takes the rivals' stored settings, unsearched)
"""

import itertools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from common import SCRATCH, verdict
from scipy.optimize import minimize

import cosim

SEEDS, SEARCH_SEED = range(1, 6), 0


class Loop(NamedTuple):
    control: str
    output: str
    noise: float
    grid: Sequence[Sequence[float]]
    """Of the PID's gain, integral time and derivative time."""


LOOPS = {
    "lag": Loop("u", "y", 0.1, [(0.5, 1, 1.5), (60, 100, 150), (3, 15, 30)]),
    "buffer": Loop("qin", "h", 0.003, [(30, 100, 200), (30, 100, 300), (0.1, 3)]),
    "reactor": Loop("Tc", "T", 0.1, [(4, 8, 14), (10, 30, 90), (0.1, 2)]),
    "heater": Loop("on", "T", 0.1, []),
}


def run(scenario: str, seed: int, overrides: Mapping[str, Any] | None = None) -> cosim.Log:
    return cosim.run(scenario, seed=seed, overrides=overrides, output=SCRATCH / "run.h5", overwrite=True)


def tracking(log: cosim.Log, loop: Loop) -> dict[str, float]:
    error, control = log[loop.output] - log[f"{loop.output}_set"], log[loop.control].astype(float)
    switches = np.flatnonzero(np.diff(control))
    return {
        "error": np.abs(error).sum() * log.step,
        "error after the load": np.abs(error[len(error) // 2 :]).sum() * log.step,
        "offset": abs(error[int(0.85 * len(error)) :].mean()),
        "travel": np.abs(np.diff(control)).sum(),
        "over the limit": log.kpis()["over_limit"].value,
        "shortest hold": np.diff(switches).min() * log.step,
        "failures": log.kpis()["solver_failures"].value,
    }


def search(cost: Callable[[Sequence[float]], float], grid: Sequence[Sequence[float]], polish: int) -> list[float]:
    """The best point of the grid, and then Nelder and Mead's method from there."""
    best = np.array(min(itertools.product(*grid), key=cost))
    if polish:
        options = {"maxfev": polish, "initial_simplex": np.vstack([np.zeros(len(best)), 0.3 * np.eye(len(best))])}
        best *= np.exp(minimize(lambda x: cost(best * np.exp(x)), 0 * best, method="Nelder-Mead", options=options).x)
    return [float(f"{value:.3g}") for value in best]


def best_rival(plant: str) -> dict[str, Any]:
    loop, scenario = LOOPS[plant], rival_of(plant)
    keys = ("on_below", "off_above") if plant == "heater" else ("gain", "integral_time", "derivative_time")

    def settings(values: Sequence[float]) -> dict[str, Any]:
        return {f"controller.{key}": float(value) for key, value in zip(keys, values, strict=True)}

    def error(values: Sequence[float]) -> float:
        return tracking(run(scenario, SEARCH_SEED, settings(values)), loop)["error"]

    thresholds = [np.linspace(-1.8, 0.6, 13).tolist(), np.linspace(-0.2, 1.8, 11).tolist()]
    return settings(search(error, loop.grid or thresholds, 70 if loop.grid else 0))


def rival_of(plant: str) -> str:
    return f"{plant}/thermostat" if plant == "heater" else f"{plant}/pid"


def compare(plant: str, settings: dict[str, Any], figures: Callable[[cosim.Log], dict[str, float]]) -> list[Any]:
    """Print the means over the seeds, and return each figure's values for the rival and for the MPC."""
    print(f"\n{plant}, against {rival_of(plant)} {settings or ''}")
    sides = []
    for name, scenario, overrides in (("rival", rival_of(plant), settings), ("MPC", plant, None)):
        rows = [figures(run(scenario, seed, overrides)) for seed in SEEDS]
        sides.append({key: np.array([row[key] for row in rows]) for key in rows[0]})
        print(f"  {name:6}" + "  ".join(f"{key} {values.mean():.4g}" for key, values in sides[-1].items()))
    return sides


def track(plant: str, searches: bool) -> list[bool]:
    loop = LOOPS[plant]
    rival, ours = compare(plant, best_rival(plant) if searches else {}, lambda log: tracking(log, loop))
    gain = 1 - ours["error"].mean() / rival["error"].mean()
    if plant == "heater":
        return [
            verdict("it keeps its least switching times", ours["shortest hold"].min() >= 900),
            verdict(f"an error under the thermostat's ({gain:.0%} under)", gain > 0),
        ]
    return [
        verdict("an offset under the noise in every seed", ours["offset"].max() < loop.noise),
        verdict(f"an error 20 % under the PID's ({gain:.0%} under)", gain >= 0.2),
        verdict("no more travel", ours["travel"].mean() <= rival["travel"].mean()),
        *([verdict("it stays under its limit", not ours["over the limit"].any())] if plant == "reactor" else []),
    ]


def building(searches: bool) -> list[bool]:
    def figures(log: cosim.Log) -> dict[str, float]:
        return {name: figure.value for name, figure in log.kpis().items()}

    def settings(values: Sequence[float]) -> dict[str, Any]:
        day, night, morning, gain = map(float, values)
        times = [round(3600 * morning), "22:00"]
        return {"schedule.values": [day, night], "schedule.times": times, "controller.gain": gain}

    def cost(values: Sequence[float]) -> float:
        found = figures(run("building/pid", SEARCH_SEED, settings(values)))
        return found["cost"] + 10 * max(found["discomfort"] - 0.5, 0)

    grid = [(20, 20.3, 20.6), (20.5, 21.5, 22.5), (3, 6), (500, 1000, 2000, 6000)]
    rival, ours = compare("building", settings(search(cost, grid, 0)) if searches else {}, figures)
    saving = 1 - ours["cost"].mean() / rival["cost"].mean()
    return [verdict(f"cheaper ({saving:.1%}), with at most 0.5 K·h", saving > 0 and ours["discomfort"].mean() <= 0.5)]


def main(arguments: Sequence[str]) -> bool:
    searches, plants = "--shipped" not in arguments, [name for name in arguments if name != "--shipped"]
    results = [building(searches) if p == "building" else track(p, searches) for p in plants or [*LOOPS, "building"]]
    return all(itertools.chain(*results))


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
