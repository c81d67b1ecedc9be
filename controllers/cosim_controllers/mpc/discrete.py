"""On/off and whole-number controls, by branch and bound over the bounds of the moves. Any solver serves it."""

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

import cosim
from cosim_controllers.mpc.problem import Problem, Situation, Solution
from cosim_controllers.mpc.solvers import Solver
from cosim_controllers.support.arrays import Array

_NEAR = 1e-6


class Discrete(cosim.Settings):
    """A control that takes whole numbers. It is off at 0, and on above."""

    min_on: cosim.Duration = 0
    min_off: cosim.Duration = 0


class Switching:
    def __init__(self, problem: Problem, settings: Mapping[str, Discrete], most_solves: int) -> None:
        self._starts, self._most_solves, self._names = problem.block_starts.tolist(), most_solves, problem.controls
        self.whole = [problem.controls.index(name) for name in settings]
        self._least = {
            index: [math.ceil(float(cosim.seconds(t)) / problem.model.step - _NEAR) for t in (s.min_off, s.min_on)]
            for index, s in zip(self.whole, settings.values(), strict=True)
            if cosim.seconds(s.min_on) or cosim.seconds(s.min_off)
        }
        """The least steps off and on."""

    def restrict(self, situation: Situation, last: Array, ages: Array) -> Situation:
        """To whole numbers, and to what the last switch still forbids. `ages` has the steps since that switch."""
        lowest, highest, whole = situation.lowest.copy(), situation.highest.copy(), self.whole
        lowest[:, whole], highest[:, whole] = np.ceil(lowest[:, whole] - _NEAR), np.floor(highest[:, whole] + _NEAR)
        for index in np.flatnonzero((lowest > highest).any(axis=0)):
            raise cosim.InputError(f"the limits of '{self._names[index]}' leave it no whole number. Widen them.")
        self._past = {index: (bool(last[index] > 0.5), -ages[index]) for index in self._least}
        return self._held(situation._replace(lowest=lowest, highest=highest))

    def rounded(self, controls: Array) -> Array:
        controls = controls.copy()
        controls[..., self.whole] = controls[..., self.whole].round() + 0.0  # no -0.0
        return controls

    def _held(self, node: Situation) -> Situation:
        """Hold on or off what must stay so, as far as the switches are settled. A limit outranks a least time."""
        for index, least in self._least.items():
            (is_on, since), low, high = self._past[index], node.lowest[:, index], node.highest[:, index]
            for block, start in enumerate(self._starts):
                if low[block] < 1 <= high[block]:
                    if start - since >= least[is_on]:
                        break
                    (low if is_on else high)[block] = is_on
                elif bool(low[block] >= 1) != is_on:
                    is_on, since = not is_on, start
        return node

    def _branch(self, node: Situation, moves: Array) -> tuple[int, int, float] | None:
        """The first move to settle, and the highest value of its lower branch."""
        for block, (low, high, own) in enumerate(zip(node.lowest, node.highest, moves, strict=True)):
            for index in self.whole:
                if index in self._least and low[index] < 1 <= high[index]:
                    return block, index, 0
                if abs(own[index] - round(own[index])) > _NEAR:
                    return block, index, math.floor(own[index])
        return None

    def _child(self, node: Situation, block: int, index: int, cut: float, is_upper: bool) -> Situation:
        lowest, highest = node.lowest.copy(), node.highest.copy()
        (lowest if is_upper else highest)[block, index] = cut + is_upper
        return self._held(node._replace(lowest=lowest, highest=highest))

    def _following(self, node: Situation, moves: Array) -> Situation:
        """The admissible plan that follows `moves` wherever it may."""
        moves = self.rounded(moves)
        while choice := self._branch(node, moves):
            node = self._child(node, *choice, is_upper=moves[choice[:2]] > choice[2])
        lowest, highest, whole = node.lowest.copy(), node.highest.copy(), self.whole
        lowest[:, whole] = highest[:, whole] = moves.clip(lowest, highest)[:, whole]
        return node._replace(lowest=lowest, highest=highest)

    def solve(self, solver: Solver, situation: Situation, guess: Array) -> Solution:
        """The best plan that is found within the budget. It dives from the most promising branch, again and again."""
        fixed = self._following(situation, guess)
        best = solver.solve(fixed, guess.clip(fixed.lowest, fixed.highest))
        order, solves = itertools.count(), 1
        waiting = [(-math.inf, next(order), situation, guess)]
        while waiting and solves < self._most_solves:
            bound, _, node, moves = heapq.heappop(waiting)
            known: Solution | None = None
            while _may_beat(bound, best):
                inside = moves.clip(node.lowest, node.highest)
                if known is None or np.abs(inside - moves).max() > _NEAR:
                    known, solves = solver.solve(node, inside), solves + 1
                if known.failure or not _may_beat(known.cost, best):
                    break
                bound, moves = known.cost, known.moves
                if (choice := self._branch(node, moves)) is None:
                    best = known
                    break
                is_upper = moves[choice[:2]] > choice[2] + 0.5
                heapq.heappush(waiting, (bound, next(order), self._child(node, *choice, not is_upper), moves))
                node = self._child(node, *choice, is_upper)
        return replace(best, moves=self.rounded(best.moves), iterations=solves)


def _may_beat(bound: float, best: Solution) -> bool:
    return bool(best.failure) or bound < best.cost - 1e-9 * abs(best.cost)


def discrete_controls(
    controls: Sequence[str], given: Mapping[str, Discrete], context: cosim.Context
) -> tuple[dict[str, Discrete], dict[str, type], dict[str, cosim.Limit]]:
    """Those that are given or that a plant reads as whole numbers, each control's type, and the limits to keep."""
    dtypes, limits = {name: context.dtype_wanted(name) for name in controls}, dict(context.limits)
    found = {name: given.get(name, Discrete()) for name in controls if name in given or dtypes[name] is not float}
    for name in found:
        if dtypes[name] is bool:
            limits[f"{name} is on or off"] = cosim.Limit(signals=[name], unit="1", min=0.0, max=1.0)
    return found, dtypes, limits
