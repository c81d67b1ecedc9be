"""The tuned MPC beside the plain way and beside its rivals, on AROMA with loads x 0.6 to 1.4. It needs an idle machine.

Times are wall times, or the CPU time of one thread: the BLAS threads of IPOPT spin while they wait.

Usage: python benchmarks/solver.py [step | optimum | reactor | linear | BLOCKS | PYTHON]...

By default: step optimum 3 12 72 reactor linear. `reactor` and `linear` time the example plants, and PYTHON is the
interpreter of another version, to compare AROMA's step with.
"""

import subprocess
import sys
from collections.abc import Sequence
from time import perf_counter, thread_time
from typing import Any, NamedTuple
from unittest import mock

import fmpy
import numpy as np
import threadpoolctl
from common import SCRATCH, print_machine, run, verdict
from cosim_controllers import Mpc, identify
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.mpc.sqp import Sqp
from cosim_controllers.mpc.subproblem import Subproblem
from cosim_controllers.support.arrays import Array
from rivals import CompiledIpopt, DoMpc, TrackingDoMpc

import cosim

DAY = 288
LOADS = {"demand.scale": [0.6, 1.4]}
SAME_COST = 1e-4


class Solve(NamedTuple):
    situation: Situation
    guess: Array
    solution: Solution
    seconds: float


def logged_solves(scenario: str, duration: str, overrides: dict[str, Any]) -> tuple[Problem, list[Solve]]:
    """Each solve of a closed loop, timed where it runs."""
    problems, solves, solve = [], [], Sqp.solve

    def recording(self: Sqp, situation: Situation, guess: Array) -> Solution:
        start = thread_time()
        solution = solve(self, situation, guess)
        solves.append(Solve(situation, guess, solution, thread_time() - start))
        problems.append(self._problem)
        return solution

    with mock.patch.object(Sqp, "solve", recording):
        run(scenario, duration, overrides=overrides)
    return problems[0], solves


def evenly(count: int, first: int, last: int) -> list[int]:
    return [int(index) for index in np.linspace(first, last, count)]


def print_times(name: str, seconds: Sequence[float] | Array) -> float:
    median, high = 1e3 * np.percentile(seconds, [50, 99])
    print(
        f"  {name:40} median {median:8.3f} ms   99th percentile {high:8.2f} ms   mean {1e3 * np.mean(seconds):8.2f} ms"
    )
    return float(median)


def print_gaps(ours: Sequence[float], theirs: Sequence[float]) -> tuple[float, float]:
    """The mean gap, and the share of states where ours is no worse."""
    gaps = np.nan_to_num(np.subtract(ours, theirs) / np.abs(theirs), nan=np.inf)
    print(
        f"  Our cost, {len(gaps)} states: lower in {np.sum(gaps < -SAME_COST)}, higher in {np.sum(gaps > SAME_COST)}, "
        f"else within 0.01 %. Gap: mean {gaps.mean():+.4%}, best {gaps.min():+.3%}, worst {gaps.max():+.3%}"
    )
    return float(gaps.mean()), float(np.mean(gaps <= SAME_COST))


def plain_solves(states: int) -> tuple[list[float], list[float], list[float]]:
    """Our costs, and the costs and times of uncompiled CasADi with IPOPT from the same first guesses."""
    problem, solves = logged_solves("aroma", "7d", LOADS)
    ipopt, results = Ipopt(problem), []
    ipopt.solve(solves[0].situation, solves[0].guess)  # builds the solver
    for index in evenly(states, 0, len(solves) - 1):
        situation, guess, ours, _ = solves[index]
        start = perf_counter()
        results.append((ours.cost, ipopt.solve(situation, guess).cost, perf_counter() - start))
    ours_costs, costs, seconds = map(list, zip(*results, strict=True))
    return ours_costs, costs, seconds


def plain_plant_step(log: cosim.Log) -> float:
    """The mean time of a step in FMPy's own solver loop, under the inputs of the log's first day."""
    names = ["T0_s", *(f"P{load}_c" for load in range(1, 6))]
    held = [np.repeat(log.time[: DAY + 1], 2)[1:-1], *(np.repeat(log[name][:DAY], 2) for name in names)]
    inputs, fmu = np.rec.fromarrays(held, [(name, float) for name in ("time", *names)]), str(cosim.build("aroma"))
    options: dict[str, Any] = {"fmi_type": "ModelExchange", "output_interval": 300, "relative_tolerance": 1e-6}
    start = perf_counter()
    fmpy.simulate_fmu(fmu, stop_time=300 * DAY, input=inputs, validate=False, **options)
    return (perf_counter() - start) / DAY


def closed_loop_step(states: int = 50) -> bool:
    print("A closed-loop step with 3 blocks, monitor and log on")
    stamps: list[float] = []
    overrides = {"supervisor.enabled": False, **LOADS}
    log = run("aroma/supervised", "14d", overrides=overrides, progress=lambda *_: stamps.append(perf_counter()))
    steps, plain = np.diff(stamps), np.add(plain_solves(states)[2], plain_plant_step(log))
    ratio = print_times("the plain way: IPOPT, and FMPy's loop", plain) / print_times("cosim", steps)
    print(f"  Ratio: {ratio:.0f} of the medians, {plain.mean() / steps.mean():.0f} of the means")
    return verdict("a step 90 times as fast as the plain way", ratio >= 90)


def optimum(states: int = 200) -> bool:
    print("The optimum with 3 blocks, beside the plain way's")
    _, share = print_gaps(*plain_solves(states)[:2])
    return verdict("99 % of costs within 0.01 % of IPOPT's, or lower", share >= 0.99)


def solve(blocks: int, stretches: int | None = None) -> bool:
    """The rival solves stretches of five of our states. The first of each only warms its multipliers."""
    print(f"A solve with {blocks} blocks")
    problem, solves = logged_solves("aroma", "7d", {"controller.blocks": blocks, **LOADS})
    rival = DoMpc(problem) if blocks == problem.horizon else CompiledIpopt(problem)
    judge, pairs = Subproblem(problem), []
    with threadpoolctl.threadpool_limits(1):
        for first in evenly(stretches or (12 if isinstance(rival, DoMpc) else 50), 0, len(solves) - 5):
            for ours in solves[first : first + 5]:
                theirs = rival.solve(ours.situation, ours.guess)
                judge.load(ours.situation)
                if ours is not solves[first]:
                    pairs.append((ours, theirs, judge.evaluate(theirs.moves.ravel()).merit))
    ratio = print_times(rival.name, [theirs.seconds for _, theirs, _ in pairs])
    ratio /= print_times("cosim, on the same states", [ours.seconds for ours, _, _ in pairs])
    print_times(f"cosim, on all {len(solves)}", [ours.seconds for ours in solves])
    print(f"  Ratio: {ratio:.0f} of the medians")
    gap, _ = print_gaps([ours.solution.cost for ours, _, _ in pairs], [cost for _, _, cost in pairs])
    converged = sum(not ours.solution.failure for ours in solves)
    print(
        f"  Converged: {converged} of {len(solves)}; {rival.name} {sum(p[1].converged for p in pairs)} of {len(pairs)}"
    )
    return all(
        [
            verdict(f"30 times as fast as {rival.name}", ratio >= 30),
            verdict("a mean cost within 0.01 % of its, or lower", gap <= SAME_COST),
            verdict("99.9 % of solves converged", converged >= 0.999 * len(solves)),
        ]
    )


def mpc_steps(scenario: str, duration: str, **overrides: Any) -> list[float]:
    """The CPU time of each step of the controller, with its forecast and its estimator."""
    seconds, step = [], Mpc.step

    def timed(self: Mpc, time: float, inputs: cosim.Inputs) -> Array:
        start = thread_time()
        outputs = step(self, time, inputs)
        seconds.append(thread_time() - start)
        return outputs

    with mock.patch.object(Mpc, "step", timed):
        run(scenario, duration, overrides={f"controller.{key}": value for key, value in overrides.items()})
    return seconds


def reactor() -> bool:
    print("The reactor's step")
    problem, solves = logged_solves("reactor", "30min", {})
    rival, judge = TrackingDoMpc(problem, "T", 365), Subproblem(problem)
    ours, theirs, inner, costs = list[float](), [], [], []
    for _ in range(3):
        ours += mpc_steps("reactor", "30min")
        with threadpoolctl.threadpool_limits(1):
            for situation, guess, solution, _ in solves:
                result, seconds = rival.solve(situation, guess)
                judge.load(situation)
                theirs.append(result.seconds)
                inner.append(seconds)
                costs.append((solution.cost, judge.evaluate(result.moves.ravel()).merit))
    ratio = print_times("compiled do-mpc: make_step", theirs) / print_times("cosim, with its estimator", ours)
    alone = print_times("its solver alone", inner) / print_times("our solver alone", [s.seconds for s in solves])
    print(f"  Ratio: {ratio:.1f} of the steps, {alone:.1f} of the solvers")
    gap, _ = print_gaps(*zip(*costs, strict=True))
    return verdict("10 times as fast as do-mpc, at the same cost or less", ratio >= 10 and gap <= SAME_COST)


def linear() -> bool:
    print("The four tanks' step, with a linear model and with the GRU")
    model = identify("tanks", overrides={"kind": "linear"}).save(SCRATCH / "linear.json")
    of_linear, of_gru = list[float](), list[float]()
    for _ in range(5):
        of_linear += mpc_steps("tanks", "2h", model=str(model))
        of_gru += mpc_steps("tanks", "2h")
    share = print_times("linear", of_linear) / print_times("GRU", of_gru)
    return verdict(f"under a third of the GRU's ({share:.2f})", share < 1 / 3)


_TIME_AROMA = """
import time, numpy, cosim, cosim_controllers
step, stamps = cosim_controllers.Mpc.step, []
def timed(*arguments):
    start, outputs = time.thread_time(), step(*arguments)
    stamps.append((start, time.thread_time()))
    return outputs
cosim_controllers.Mpc.step = timed
cosim.run("aroma", duration="4d", output="run.h5", overwrite=True)
starts, ends = numpy.transpose(stamps)
print(numpy.median(ends - starts), numpy.median(numpy.diff(starts)))
"""


def beside(python: str) -> bool:
    print(f"The median CPU time of AROMA's step, in turns with {python}")
    turns = [
        [subprocess.check_output([own, "-c", _TIME_AROMA], cwd=SCRATCH).split() for own in (sys.executable, python)]
        for _ in range(7)
    ]
    mpc, loop = (
        print_times(f"{part}, this version", ours) / print_times(f"{part}, that version", theirs)
        for part, (ours, theirs) in zip(("the MPC", "the whole loop"), np.array(turns, float).T, strict=True)
    )
    return verdict(f"the MPC's step is no slower ({mpc:.3f} of its time; the whole loop {loop:.3f})", mpc <= 1)


def main(parts: Sequence[str] = ("step", "optimum", "3", "12", "72", "reactor", "linear")) -> bool:
    print_machine()
    named = {"step": closed_loop_step, "optimum": optimum, "reactor": reactor, "linear": linear}
    met = [named[part]() if part in named else solve(int(part)) if part.isdigit() else beside(part) for part in parts]
    return all(met)


if __name__ == "__main__":
    sys.exit(not (main(sys.argv[1:]) if sys.argv[1:] else main()))
