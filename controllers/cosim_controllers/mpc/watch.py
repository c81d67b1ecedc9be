"""Telling the user of limits that the MPC cannot keep."""

import itertools
from collections.abc import Callable

import numpy as np

from cosim_controllers.mpc.problem import Problem, Solution

_PATIENCE = 3
"""Plans in a row."""
_ALL = 0.999


class LimitWatch:
    """A plan breaks a limit when the multipliers of its slack add up to the penalty.

    Only the late slacks count: a limit that is broken now, but kept later on, is being mended.
    """

    def __init__(self, problem: Problem, event: Callable[[str, str], None]) -> None:
        self.problem, self._event = problem, event
        width, first = len(problem.labels), problem.first_late_step % problem.horizon
        self._rows = np.array([row for row in range(first * width, problem.horizon * width) if self._label(row)], int)
        self._slacks = problem.slack_of_constraint[self._rows]
        self._is_watched = np.isin(np.arange(problem.horizon * width), self._rows).astype(float)
        self.counts: dict[str, int] = {}
        """For each fault: the plans in a row, or once it is told, minus the plans until it is forgotten."""
        for (one, name, lower), (other, same, upper) in itertools.permutations(problem.limits, 2):
            if name == same and isinstance(lower.min, float) and isinstance(upper.max, float) and lower.min > upper.max:
                event(
                    "warning",
                    f"The limits on '{name}' cross: by '{one}' it must be at least {lower.min:g}, and by "
                    f"'{other}' at most {upper.max:g}, in the model's unit. Correct one of them.",
                )

    def _label(self, row: int) -> str:
        return self.problem.labels[row % len(self.problem.labels)]

    def __call__(self, solution: Solution) -> None:
        problem, unmet = self.problem, list[str]()
        if not solution.failure and self._is_watched.dot(solution.multipliers) > _ALL * problem.penalty:
            multipliers = solution.multipliers[self._rows]
            is_broken = np.bincount(self._slacks, multipliers) > _ALL * problem.penalty
            if np.count_nonzero(is_broken):
                rows = self._rows[is_broken[self._slacks] & (multipliers > 1e-3 * problem.penalty)]
                unmet = list(dict.fromkeys(map(self._label, rows)))
        if unmet or self.counts or problem.ranges.crossed:
            self._count(unmet)

    def _count(self, unmet: list[str]) -> None:
        problem, old = self.problem, self.counts
        self.counts = {name: count + 1 for name, count in old.items() if count < -1}
        if problem.ranges.crossed:
            if "crossed" not in old:
                self._event("warning", f"{problem.ranges.crossed} The MPC takes the middle for as long as they do.")
            self.counts["crossed"] = -1
        due = [name for name in unmet if old.get(name, 0) == _PATIENCE - 1]
        for name in unmet:
            self.counts[name] = -problem.horizon if name in due or old.get(name, 0) < 0 else old.get(name, 0) + 1
        if due:
            self._event(
                "limit_unmet",
                f"Even late in its horizon, the MPC plans to break {' and '.join(due)}. Either that cannot be met "
                "together with the other limits, or the penalty is too low.",
            )
