"""A Jacobian by finite differences, in as few evaluations as the dependencies that an FMU declares allow."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cosim.fmu.description import Description
from cosim.support.arrays import Array

_INCREMENT = 1.5e-8
"""The root of the rounding error."""
_FEWEST_STATES = 20
_MISMATCH = 0.005


def declared_pattern(description: Description) -> NDArray[np.bool_] | None:
    """Which derivative (row) depends on which state (column), if that is known and may be worth using."""
    count = len(description.derivatives)
    if count < _FEWEST_STATES or not count == description.state_count == len(description.states):
        return None
    columns = {description.states[name]: column for column, name in enumerate(description.derivatives)}
    pattern = np.eye(count, dtype=bool)
    for row, needs in enumerate(description.derivatives.values()):
        pattern[row, slice(None) if needs is None else [columns[name] for name in needs if name in columns]] = True
    return pattern


class SparseJacobian:
    """States that no derivative shares are nudged together."""

    def __init__(self, pattern: NDArray[np.bool_]) -> None:
        size = len(pattern)
        groups, taken = np.zeros(size, int), np.zeros((size, size), bool)
        for column in np.argsort(-pattern.sum(axis=0), kind="stable"):
            rows = pattern[:, column]
            groups[column] = group = int(taken[: groups.max() + 2, rows].any(axis=1).argmin())
            taken[group] |= rows
        self._rows, self._columns = np.nonzero(pattern)
        self._groups = groups[self._columns]
        # Two more directions, in all states at once, show whether the declaration is true.
        self._probes = 0.5 + np.outer(np.sqrt([2, 3]), np.arange(size)) % 1
        self._directions = np.vstack([groups == np.arange(groups.max() + 1)[:, None], self._probes])
        self.is_worthwhile = len(self._directions) < 0.7 * size

    def fill(self, matrix: Array, x: Array, rates: Array, nominals: Array, evaluate: Callable[[Array], Array]) -> None:
        """`rates` are the derivatives at `x`, and `evaluate` gives them for each row of states. `matrix` is zero."""
        steps = _INCREMENT * np.maximum(np.abs(x), nominals)
        changes = evaluate(x + self._directions * steps) - rates
        entries = changes[self._groups, self._rows]
        foreseen = [np.bincount(self._rows, entries * probe[self._columns], len(x)) for probe in self._probes]
        allowed = _MISMATCH * np.bincount(self._rows, np.abs(entries), len(x)) + 1e-14 * np.abs(rates)
        if np.all(np.abs(changes[-2:] - foreseen) <= allowed):
            matrix[self._rows, self._columns] = entries / steps[self._columns]
        else:
            dense_jacobian(matrix, x, rates, nominals, evaluate)


def dense_jacobian(matrix: Array, x: Array, rates: Array, nominals: Array, evaluate: Callable[[Array], Array]) -> None:
    """As `SparseJacobian.fill`, with one evaluation for each state."""
    steps = _INCREMENT * np.maximum(np.abs(x), nominals)
    matrix[:] = (evaluate(x + np.diag(steps)) - rates).T / steps
