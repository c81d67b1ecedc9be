"""Rows at uneven times, put on an even step. A hole stays a hole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.support.arrays import Array
from cosim.tables.sheet import Mask

_SLACK = 1.5
"""Rows further apart than this many of their usual intervals have lost one between them."""


@dataclass(frozen=True)
class Samples:
    """Signals on an even step, as `DataTable.resample` gives them. A value is NaN where the data has a gap."""

    step: float
    time: Array
    values: dict[str, Array]

    def segments(self) -> list["Samples"]:
        """The stretches in which every signal has a value."""
        is_whole = np.all([np.isfinite(column) for column in self.values.values()], axis=0)
        edges = np.flatnonzero(np.diff(is_whole, prepend=False, append=False)).reshape(-1, 2)
        return [
            Samples(self.step, self.time[first:end], {name: column[first:end] for name, column in self.values.items()})
            for first, end in edges
        ]


def usual_step(series: Sequence[Array]) -> float | None:
    """The step of the signals that are logged at a steady rate, or else of all. Jitter is rounded away."""
    intervals = [steps for times in series if len(steps := np.diff(np.unique(times)))]
    if not intervals:
        return None
    steady = [steps for steps in intervals if _is_steady(steps)] or [max(intervals, key=len)]
    steps = sorted(steady, key=np.median)[(len(steady) - 1) // 2]
    median = float(np.median(steps))
    if np.mean(np.abs(steps - median) <= 1e-6 * median) > 0.5:
        plain = float(f"{median:.3g}")
        return plain if abs(plain - median) <= 1e-6 * median else median
    # In a mean over rows that follow each other, the jitter cancels out.
    near = steps[(steps > 0.25 * median) & (steps < 1.75 * median)] if _is_steady(steps) else np.array([median])
    mean = float(near.mean()) if len(near) else median
    tolerance = mean * (0.02 + 0.5 / len(steps) if _is_steady(steps) else 0.1)
    grains = (86400, 3600, 300, 60, 10, *(10.0**-power for power in range(13)))
    rounded = (round(mean / grain) * grain for grain in grains)
    return next((float(f"{step:.9g}") for step in rounded if step and abs(step - mean) <= tolerance), mean)


def first_time(series: Sequence[Array], start: float, step: float) -> float:
    """`start`, unless the rows keep to a beat that the first of them is off."""
    beat = _beat(np.concatenate(series) - start, step)
    shift = float(np.angle(beat)) / (2 * np.pi) * step
    return start + shift if abs(beat) > 0.3 and abs(shift) > 0.1 * step else start


def resample(times: Array, values: Array, grid: Array, step: float, bridge: int, everyones: Array | None) -> Array:
    """One signal on `grid`. `everyones` has the times of all tags, if this is one tag of a file in long format."""
    is_last = np.append(np.diff(times) > 0, True)
    times, values = times[is_last], values[is_last]
    known_times, known = times[np.isfinite(values)], values[np.isfinite(values)]
    if not len(known):
        return np.full(len(grid), np.nan)
    nearest = np.searchsorted((known_times[:-1] + known_times[1:]) / 2, grid, side="right")
    is_near = np.abs(known_times[nearest] - grid) <= step / 2
    keeps_beat = abs(_beat(known_times, step)) > 0.3
    if is_near.all() and keeps_beat:
        return np.asarray(known[nearest])

    steps = np.diff(known_times) if len(known) > 1 else np.array([step])
    row_steps = np.diff(times) if len(times) > 1 else steps
    # A column that has a value in every tenth row is logged slowly, and not full of holes.
    own_steps = steps if len(steps) >= 10 and _is_steady(steps) else row_steps
    usual, hole = max(float(np.median(own_steps)), step), _hole(known_times, grid)
    is_steady = len(times) > 1 and _is_steady(row_steps)
    line = np.interp(grid, known_times, known)
    takes_nearest = keeps_beat or is_steady or np.percentile(steps, 90) <= step
    result = np.where(is_near, known[nearest], line) if takes_nearest and usual < _SLACK * step else line
    longest = _SLACK * usual + bridge * step
    if not is_steady and everyones is not None:
        # A historian that logs on change writes nothing while a value stays, so only a silence of all tags is a gap.
        before = np.maximum(np.searchsorted(times, grid + step / 2 * keeps_beat, side="right") - 1, 0)
        result = np.where(hole <= (_SLACK + bridge) * step, result, values[before])
        silences = np.diff(everyones) if len(everyones) > 1 else steps
        silence = np.minimum(_hole(everyones, grid - step / 2), _hole(everyones, grid + step / 2))
        is_logged = silence <= max(10 * step, 4 * np.percentile(silences, 90))
        return _with_gaps(result, (is_logged | is_near) & (grid >= times[0] - step / 2))
    if not is_steady and not keeps_beat:
        longest = max(longest, 4 * np.percentile(steps, 90))
    return _with_gaps(result, is_near | (hole <= longest))


def _with_gaps(values: Array, is_known: Mask) -> Array:
    return np.where(is_known, values, np.nan)


def _hole(times: Array, grid: Array) -> Array:
    """The time between the rows on either side of each point."""
    return np.asarray(np.diff(times, prepend=-np.inf, append=np.inf)[np.searchsorted(times, grid)])


def _is_steady(steps: Array) -> bool:
    median = np.median(steps)
    return bool(np.mean(np.abs(steps - median) <= median / 2) >= 0.8)


def _beat(times: Array, step: float) -> complex:
    """Its size is 1 if all times lie whole steps apart, and near 0 if they lie anywhere. Its angle is their phase."""
    return complex(np.mean(np.exp(2j * np.pi * (times[:100_000] / step % 1))))
