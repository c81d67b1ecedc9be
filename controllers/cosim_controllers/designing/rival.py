"""The simple rival of a tracking MPC: a PID for each set point, with the least error on the same trial."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize

import cosim
from cosim_controllers.designing.knobs import rounded
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.rig import run_as_far_as_it_goes, scratch_folder
from cosim_controllers.designing.task import Task
from cosim_controllers.designing.trials import Outcome, Trial, step_responses
from cosim_controllers.models.base import Model
from cosim_controllers.mpc.tracking import Tracking
from cosim_controllers.support.arrays import Array

Tables = dict[str, dict[str, Any]]

_GRID = (np.log([0.15, 0.4, 1, 2.5]), np.log([0.4, 1.5, 6]), np.log([0.1, 1]))
"""Factors on the first guesses of the gain, the integral time and the derivative time."""
_POLISH = 50


class Rival(cosim.Settings):
    """The best PIDs that were found."""

    components: Tables
    outcome: Outcome


def why_no_pid(task: Task) -> str | None:
    if not isinstance(task.objective, Tracking):
        return "the objective is not of the type tracking"
    if any(control.is_whole or math.isfinite(control.rate) for control in task.controls.values()):
        return "a control takes whole numbers, or has a limit on its rate"
    tracked = [name for name in task.objective.targets if name in task.outputs]
    if len(tracked) != len(task.controls) or set(tracked) & set(task.unmeasured):
        return "there is not one measured output with a set point for each control"
    return None


def tune_pid(
    task: Task, probe: Probe, model: Model, *, seed: int = 0, progress: Callable[[int, int], None] | None = None
) -> Rival | None:
    """A PID for each set point, from a grid and then a simplex search. None where no PID applies, or none lasts."""
    if why_no_pid(task) or not isinstance(task.objective, Tracking) or not set(task.outputs) <= set(model.outputs):
        return None
    trial, targets = Trial(task, model), task.objective.targets
    tracked, soon = [name for name in targets if name in task.outputs], probe.delay + int(np.clip(probe.lag / 4, 3, 10))
    changes = {name: control.span / 10 for name, control in task.controls.items()}
    late = max(probe.settling, soon) if probe.behaviour == "settles" else soon
    responses = step_responses(model, changes, late)[:, [list(model.outputs).index(name) for name in tracked]]
    relative = responses[-1] * np.linalg.pinv(responses[-1]).T
    pairs = list(zip(*linear_sum_assignment(np.abs(relative - 1) + 100 * (relative <= 0)), strict=True))

    def tables(logarithms: Array) -> Tables:
        made: Tables = {}
        for (row, column), factors in zip(pairs, np.exp(logarithms).reshape(-1, 3), strict=True):
            (name, control), target = list(task.controls.items())[column], targets[tracked[row]]
            effect = np.abs(responses[: soon + 1, row, column]).max() * np.sign(responses[-1, row, column])
            effect *= cosim.conversion(task.units[tracked[row]], target.unit)[0]
            made[f"{task.controller} {name}" if made else task.controller] = {
                "type": "pid",
                "measurement": tracked[row],
                "measurement_unit": target.unit,
                "set_point": target.set_point,
                "output": name,
                **({"output_unit": control.port.unit} if control.port.unit else {}),
                "gain": rounded(factors[0] / (effect or 1), 3),
                "integral_time": rounded(factors[1] * 2 * soon * task.step, 3),
                "derivative_time": rounded(factors[2] * (probe.delay + 1) / 2 * task.step, 3),
                "bias": control.rest,
                "min": float(control.lowest.max()),
                "max": float(max(control.highest.min(), control.lowest.max())),
            }
        return made

    grid = [np.tile(point, len(pairs)) for point in itertools.product(*_GRID)]
    runs, total = itertools.count(1), len(grid) + _POLISH * len(pairs)
    found: list[Rival] = []
    with scratch_folder() as folder:

        def error(logarithms: Array) -> float:
            if progress:
                progress(min(next(runs), total), total)
            log = run_as_far_as_it_goes(trial.scenario(tables(logarithms)), folder / "pid.h5", seed=seed)
            if outcome := trial.outcome(log):
                found.append(Rival(components=tables(logarithms), outcome=outcome))
            return outcome.cost if outcome else 1e300

        start = min(grid, key=error)
        simplex = start + np.vstack([np.zeros(len(start)), 0.5 * np.eye(len(start))])
        options = {"maxfev": total - len(grid), "initial_simplex": simplex, "xatol": 0.03, "fatol": np.inf}
        minimize(error, start, method="Nelder-Mead", options=options)
    return min(found, key=lambda rival: rival.outcome.cost, default=None)
