"""The tuned MPC beside the plain way: its optimum, and the speed of a whole closed-loop step.

The plain way is the same single-shooting problem in uncompiled CasADi, with the weights as constants, solved by IPOPT
from the same first guess. Usage: python benchmarks/solver.py [BLOCKS [STATES]]
"""

import sys
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
from common import print_machine, run, verdict
from cosim_controllers.mpc.ipopt import Ipopt
from cosim_controllers.mpc.sqp import Sqp


def main(blocks: int = 3, states: int = 200) -> bool:
    print_machine()
    overrides = {"controller.blocks": blocks, "demand.scale": [0.6, 1.4]}
    solves: list[Any] = []
    solve = Sqp.solve

    def recording(self: Sqp, *arguments: Any) -> Any:
        solves.append((self._problem, *arguments, solve(self, *arguments)))
        return solves[-1][-1]

    with mock.patch.object(Sqp, "solve", recording):
        run("aroma", "7d", overrides=overrides)
    ipopt = Ipopt(solves[0][0])
    ipopt.solve(*solves[0][1:3])  # builds the solver

    gaps, plain_times = [], []
    for index in np.linspace(0, len(solves) - 1, states).astype(int):
        _, situation, guess, ours = solves[index]
        start = perf_counter()
        theirs = ipopt.solve(situation, guess)
        plain_times.append(perf_counter() - start)
        gaps.append(np.inf if ours.failure else (ours.cost - theirs.cost) / abs(theirs.cost))
    close = np.mean(np.array(gaps) <= 1e-4)
    print(f"Cost against IPOPT's on {states} states: {100 * close:.1f} % within 0.01 % or lower")
    print(f"  gap: median {np.median(gaps):+.1e}, best {min(gaps):+.1e}, worst {max(gaps):+.1e}")
    print(f"  SQP converged in {sum(not s[-1].failure for s in solves)} of {len(solves)} solves")

    log = run("aroma", "7d", overrides=overrides)
    step, plain = log.seconds / len(log.time), np.median(plain_times)
    print(f"Closed-loop step with plant and log: {1e3 * step:.2f} ms (mean)")
    print(f"The plain way's solve alone: {1e3 * plain:.0f} ms (median). Ratio: {plain / step:.0f}")
    return all([verdict("99 % of costs within 0.01 %", close >= 0.99), verdict("27 times", plain / step >= 27)])


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
