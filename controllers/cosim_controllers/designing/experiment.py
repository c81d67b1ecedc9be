"""Stage 2: random steps of the controls and the measured disturbances, with the outputs kept within their limits."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

import cosim
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.rig import Driver, Rig
from cosim_controllers.designing.task import Task, held_name
from cosim_controllers.mpc.tracking import Tracking
from cosim_controllers.support.arrays import Array

_CANDIDATES = 24
_STRETCHES = 20
_MARGIN = 0.05
"""The experiment aims to stay this share of a band inside its limits."""
_SHARES_UNDER_A_LOOP = (0.16, 0.08, 0.04, 0.02)


def run_experiment(
    task: Task,
    probe: Probe,
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> cosim.Log:
    """Stage 2. An unstable plant needs a task that was read `under` a loop, to whose controls the steps are added."""
    if probe.behaviour == "is unstable" and not task.held:
        raise cosim.InputError(
            f"{task.scenario}: the plant is unstable: left alone, an error grows by e every {task.about(probe.lag)}. "
            "Name a scenario whose controller holds it with --under pid.toml, or give records with --data."
        )
    inputs, random = len(task.controls) + len(task.disturbances), np.random.default_rng(seed)
    steps = int(np.clip(max(600 * inputs * len(task.outputs), 30 * probe.settling), 5000, 40_000))
    longest = min(longest_hold(probe), steps // 50)
    ports = {name: control.port for name, control in task.controls.items()}
    rig = task.held or task.rig
    values = _disturbances(task, rig, steps + 1, longest, random)

    with cosim.new_file(output, overwrite, suffix=".h5") as scratch:
        path = scratch.with_name(f"{scratch.name}.h5")
        try:
            for share in _SHARES_UNDER_A_LOOP if task.held else (1.0, 0.5, 0.2):
                if task.held:
                    reads = {held_name(name): port.unit for name, port in ports.items()}
                    driver = Driver(reads, ports, Dither(task, share, longest, random))
                else:
                    driver = Driver(dict.fromkeys(task.outputs), ports, _Guarded(task, probe, share, longest, random))
                log = rig.run(driver, steps, values, path, seed=seed, progress=progress)
                if log.status == "completed" and (not task.held or share_beyond_limits(task, log) < 0.002):
                    break
            else:
                raise cosim.InputError(_complaint(task, log))
            path.replace(scratch)
        finally:
            path.unlink(missing_ok=True)
    return cosim.Log(Path(output))


def share_beyond_limits(task: Task, log: cosim.Log) -> float:
    """Of the rows after the first hundredth, in which the plant may still be on its way into the limits."""
    is_beyond = np.zeros(len(log.time), bool)
    for name in task.outputs:
        (lowest, highest), values = task.envelope(name), log.read(name, task.units[name])
        is_beyond |= (values < lowest) | (values > highest)
    return float(is_beyond[len(is_beyond) // 100 :].mean())


def _complaint(task: Task, log: cosim.Log) -> str:
    if task.held:
        fault = log.error or f"it is beyond its limits {share_beyond_limits(task, log):.0%} of the time"
        return f"{task.held.scenario} does not hold the plant, even under small steps: {fault}. Tune that loop first."
    return (
        f"The plant failed in the experiment, even under small steps: {log.error} Add limits that keep it from that "
        "state, or name a loop that holds it with --under."
    )


def longest_hold(probe: Probe) -> int:
    return int(np.clip(max(probe.memory, 2 * probe.delay), 12, max(50, probe.settling / 3, probe.delay)))


def _hold(longest: int, random: np.random.Generator) -> int:
    """Short holds show the first response, which feedback depends on, and long ones show the gain."""
    return int(random.integers(1, (longest if random.random() < 0.5 else max(longest // 4, 2)) + 1))


def _disturbances(task: Task, rig: Rig, rows: int, longest: int, random: np.random.Generator) -> dict[str, Array]:
    """By turns the scenario's own course, and random steps over its range, which tell the signals' effects apart."""
    is_random, values = np.arange(rows) * _STRETCHES // rows % 2 == 0, {}
    for name, port in rig.replayed.items():
        if name in task.unmeasured:
            continue
        own = rig.course[name]
        if name in task.disturbances and not np.ptp(own):  # the holding loop's scenario keeps it still
            factor, offset = cosim.conversion(task.units[name], port.unit)
            own = task.rig.course[name] * factor + offset
        values[name] = np.resize(own, rows)
        if name in task.disturbances or task.held:
            holds = random.integers(max(longest // 6, 1), longest + 1, rows)
            levels = random.uniform(own.min(), own.max(), rows) if port.dtype is float else random.choice(own, rows)
            values[name] = np.where(is_random, levels[holds.cumsum().searchsorted(np.arange(rows))], values[name])
    return values


class _Steps:
    """What the limits of the controls allow."""

    def __init__(self, task: Task, share: float, longest: int, random: np.random.Generator) -> None:
        self._controls, self._longest, self._random = list(task.controls.values()), longest, random
        self._applied = np.array([control.rest for control in self._controls])
        self._rates = np.array([control.rate for control in self._controls])
        self._reach = share * np.array([control.span for control in self._controls])
        self._is_whole = np.array([control.is_whole for control in self._controls])
        self._least_hold, self._due = max(control.least_hold for control in self._controls), 0

    def _bounds(self, step: int) -> tuple[Array, Array]:
        lowest, highest = zip(*((c.lowest, c.highest) for c in self._controls), strict=True)
        return np.array([side[step % len(side)] for side in lowest]), np.array([s[step % len(s)] for s in highest])

    def _towards(self, wanted: Array, step: int) -> Array:
        moved = wanted.clip(self._applied - self._rates, self._applied + self._rates).clip(*self._bounds(step))
        return np.where(self._is_whole, moved.round(), moved)


class Dither(_Steps):
    """Random steps, added to the controls of another loop."""

    def __call__(self, step: int, held: Array) -> Array:
        if step >= self._due:
            self._due = step + _hold(self._longest, self._random)
            self._added = self._random.uniform(-self._reach, self._reach)
        self._applied = self._towards(held + self._added, step)
        return self._applied


class _Guarded(_Steps):
    """Of some random levels, takes the first that the probe's step responses show to keep the outputs in a band."""

    def __init__(self, task: Task, probe: Probe, share: float, longest: int, random: np.random.Generator) -> None:
        super().__init__(task, share, longest, random)
        settles = probe.behaviour == "settles"
        ahead = probe.delay + int(np.clip(probe.lag / 2, 2, 30) if settles else np.clip(2 * probe.lag, 6, 30))
        if self._is_whole.any():  # no level lies between on and off, so none is safe for long
            ahead = probe.delay + self._least_hold + 1
        length = max(min(len(response.values) for response in probe.responses) - 1, ahead + 2)
        self._rises = np.zeros((length, len(task.outputs), len(task.controls)))
        self._ramps = np.zeros(len(task.outputs), bool)
        for response in probe.responses:
            output, rises = task.outputs.index(response.output), np.diff(response.values)[:length]
            self._rises[:, output, list(task.controls).index(response.control)] = np.pad(
                rises, (0, length - len(rises)), mode="edge"
            )
            self._ramps[output] |= response.behaviour == "integrates"
        self._effects = self._rises[:ahead].cumsum(0)
        fading = np.exp(-np.arange(1, ahead + 1)[:, None] / max(probe.lag, 0.5))
        self._lasting = np.where(self._ramps, 1, fading)
        """How much of a drift that the probe does not explain is left at each step ahead."""
        self._lowest, self._highest, self._widths = np.transpose(list(_bands(task, probe).values()))
        self._is_smooth = np.array([name not in task.step_outputs for name in task.outputs])
        self._coming = np.zeros((length, len(task.outputs)))
        """The rises that past moves will still cause."""
        self._drift, self._expected = np.zeros(len(task.outputs)), None
        self._wanted, self._drawn = self._applied, -self._least_hold
        self._reach = np.where(self._is_whole, np.inf, np.minimum(self._reach, self._rates * ahead / 2))

    def __call__(self, step: int, outputs: Array) -> Array:
        if self._expected is not None:
            self._drift += 0.3 * ((outputs - self._expected) * self._is_smooth - self._drift)
        free = outputs + (self._coming[: len(self._effects)] + self._lasting * self._drift).cumsum(0)
        excess = self._excess(free, self._wanted[None])[0]
        if step - self._drawn >= self._least_hold and (step >= self._due or excess):
            excesses = self._excess(free, levels := self._levels(step))
            if step >= self._due or excesses.min() < 0.8 * excess:
                self._wanted, self._drawn = levels[excesses.argmin()], step
                self._due = step + _hold(self._longest, self._random)
        applied = self._towards(self._wanted, step)
        coming = self._coming + self._rises @ (applied - self._applied)
        self._applied, self._expected = applied, outputs + coming[0]
        self._coming = np.vstack([coming[1:], (2 * coming[-1] - coming[-2]) * self._ramps])
        return applied

    def _levels(self, step: int) -> Array:
        """The later ones lie ever nearer to the present controls."""
        lowest, highest = self._bounds(step)
        lowest, highest = (
            lowest.clip(self._applied - self._reach, highest) - 0.499 * self._is_whole,
            highest.clip(lowest, self._applied + self._reach) + 0.499 * self._is_whole,
        )
        levels = lowest + (highest - lowest) * self._random.random((_CANDIDATES, len(lowest)))
        nearness = np.geomspace(8, 0.03, _CANDIDATES).clip(max=1)[:, None]
        return np.asarray(np.where(self._is_whole, levels.round(), self._applied + nearness * (levels - self._applied)))

    def _excess(self, free: Array, levels: Array) -> Array:
        predicted = free + np.einsum("toc,lc->lto", self._effects, levels - self._applied)
        excess = np.maximum(self._lowest - predicted, predicted - self._highest).clip(0)
        return np.asarray((excess / self._widths).sum(axis=(1, 2)))


def _bands(task: Task, probe: Probe) -> Mapping[str, tuple[float, float, float]]:
    """For each output, where to keep it and the width of that. A model is best where the loop will work."""
    bands, targets = {}, task.objective.targets if isinstance(task.objective, Tracking) else {}
    for name in task.outputs:
        own, (lowest, highest) = [r for r in probe.responses if r.output == name], task.envelope(name)
        ramps, time = any(r.behaviour == "integrates" for r in own), min(4 * probe.delay + 20, 200)
        swings = (np.abs(r.values[: time if ramps else None]).max() * task.controls[r.control].span for r in own)
        reach, used = sum(swings) or 1.0, np.array([task.first[name]])
        if target := targets.get(name):
            point = target.set_point
            points, unit = (
                (task.rig.course.get(point, []), task.units[point])
                if isinstance(point, str)
                else ([point], target.unit)
            )
            factor, offset = cosim.conversion(unit, task.units[name])
            used = np.append(used, np.array(points) * factor + offset)
        if target or (ramps and np.isinf(highest - lowest)):
            used = used.clip(lowest, highest)
            margin = max(np.ptp(used), 40 * task.noise[name], 0.1 * reach)
            lowest, highest = max(lowest, used.min() - margin), min(highest, used.max() + margin)
        width = highest - lowest if 0 < highest - lowest < np.inf else reach
        bands[name] = lowest + _MARGIN * width, highest - _MARGIN * width, width
    return bands
