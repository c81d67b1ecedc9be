"""The chosen MPC beside its rival, on seeds that neither was tuned on, and what a user should hear first."""

import statistics
from pathlib import Path

import cosim
from cosim_controllers.designing.rig import run_as_far_as_it_goes
from cosim_controllers.designing.rival import Rival, why_no_pid
from cosim_controllers.designing.trials import Outcome, Trial
from cosim_controllers.designing.tuning import Tuning

_SEEDS = 3
_A_REAL_GAIN = 0.02


class Comparison(cosim.Settings):
    verdict: str
    is_better: bool | None
    """Than the PID. None where there is none."""
    figures: dict[str, dict[str, float]]
    """For "MPC" and "PID", the means over the seeds."""
    warnings: list[str]


def compare(trial: Trial, tuning: Tuning, rival: Rival | None, model: Path, folder: Path, seed: int) -> Comparison:
    """Leaves a log of each in `folder`, as MPC.h5 and PID.h5."""
    task, figures, warnings = trial.task, {}, []
    sides = {"MPC": {task.controller: {"model": str(model.absolute()), **tuning.settings}}}
    for side, components in (sides | ({"PID": rival.components} if rival else {})).items():
        rows = []
        for other in range(seed + (_SEEDS if rival else 1), seed, -1):
            log = run_as_far_as_it_goes(trial.scenario(components), folder / f"{side}.h5", seed=other)
            if outcome := trial.outcome(log):
                rows.append(_figures(trial, outcome))
            else:
                warnings.append(f"The {side} did not last through a trial with the seed {other}: {log.error}")
        if rows:
            figures[side] = {name: statistics.fmean(row[name] for row in rows) for name in rows[0]}
    if "MPC" not in figures:
        return Comparison(verdict=warnings[0], is_better=False, figures=figures, warnings=warnings[1:])
    warnings += [
        f"In the trial: {broken}"
        for broken in cosim.Log(folder / "MPC.h5").broken_limits()
        if broken.signal in trial.model.outputs
    ]
    if "PID" not in figures:
        verdict = f"There is no PID to compare the MPC with: {why_no_pid(task) or 'none held the plant'}."
        return Comparison(verdict=verdict, is_better=None, figures=figures, warnings=warnings)
    (error, travel, *_), (its_error, its_travel, *_) = (figures[side].values() for side in ("MPC", "PID"))
    is_better = error < (1 - _A_REAL_GAIN) * its_error
    verdict = (
        ("The MPC beats the best PID" if is_better else "The MPC is no better than a PID")
        + f": its error is {_beside(error, its_error)}, and its travel {_beside(travel, its_travel)}."
        + ("" if is_better else " Consider pid.toml, unless the MPC keeps a limit that the PID breaks.")
    )
    return Comparison(verdict=verdict, is_better=is_better, figures=figures, warnings=warnings)


def _figures(trial: Trial, outcome: Outcome) -> dict[str, float]:
    return {
        "Mean error" if trial.regulates else "Mean cost of a step": outcome.cost,
        "Mean move, % of the range": 100 * outcome.travel,
        "Mean violation, % of the spread": 100 * outcome.violation,
        "Steps with a failed solve, %": 100 * outcome.failures,
    }


def _beside(own: float, other: float) -> str:
    if not other:
        return "higher" if own else "the same"
    return f"{abs(own / other - 1):.0%} {'lower' if own < other else 'higher'}".replace("%", " %")
