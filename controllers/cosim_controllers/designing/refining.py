"""A second round of training for a GRU, on data from the closed loop.

An MPC rides its limits and seeks out what its model gets wrong, where random steps seldom go.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import cosim
from cosim_controllers.designing.experiment import Dither, longest_hold
from cosim_controllers.designing.knobs import Knobs
from cosim_controllers.designing.modelling import read_records
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.rig import Driver, scratch_folder
from cosim_controllers.designing.task import Task, held_name
from cosim_controllers.designing.trials import Trial
from cosim_controllers.identification.data import read_series
from cosim_controllers.identification.plan import Plan, Training
from cosim_controllers.identification.scores import horizon_error
from cosim_controllers.identification.workflow import scored
from cosim_controllers.models.base import Model, with_provenance
from cosim_controllers.models.gru import GruModel

_STEPS, _MOST_RUNS, _SHARE = 2500, 8, 0.06
_MORE_ITERATIONS = 300
_WORTH_IT = 0.9
"""The new model must leave no more than this share of the error."""


def refine_model(
    task: Task,
    probe: Probe,
    model: Model,
    experiment: cosim.Log | Path,
    *,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Model:
    """Run a first MPC with small random steps added, and train on. The result must predict that loop better."""
    trial = Trial(task, model)
    if not isinstance(model, GruModel) or trial.regulates or any(c.is_whole for c in task.controls.values()):
        return model  # feedback on a set point makes up for a model's small errors
    from cosim_controllers.identification.training import train

    random, ports = np.random.default_rng([seed, 1]), {name: c.port for name, c in task.controls.items()}
    bindings = {name: {"signal": held_name(name)} for name in ports}
    table = {"model": model, "bind": bindings, **Knobs(trial, probe).settings({"blocks": 0.6, "move_weights": 0.3})}
    rig = replace(task.rig, changes={**task.rig.changes, task.controller: table})
    course = {name: np.resize(rig.course[name], _STEPS) for name in rig.replayed if name not in task.unmeasured}
    seen, unseen = read_records(task, experiment)
    # Several runs, not one long one: weather inside the plant would lead that into another season.
    steps, runs = int(np.clip(task.steps, _STEPS / _MOST_RUNS, _STEPS / 4)), []
    with scratch_folder() as folder:
        for number in range(count := _STEPS // steps):
            dither = Dither(task, _SHARE, min(longest_hold(probe), 12), random)
            driver = Driver({held_name(name): port.unit for name, port in ports.items()}, ports, dither)
            if (log := rig.run(driver, steps, course, folder / "loop.h5", seed=seed + number)).status != "completed":
                return model
            runs.append(read_series(log, seen.inputs, seen.outputs))
            if progress:
                progress(number + 1, count)

    facts, settings = model.provenance, Training(**model.provenance["training"])
    copies = max(round(sum(len(series.inputs) for series in seen.segments) / _STEPS * 2), 1)
    longer = settings.model_copy(update={"iterations": settings.iterations + _MORE_ITERATIONS, "learning_rate": 0.02})
    trained = train(model, [*seen.segments, *runs[1:] * copies], longer, random, progress)
    before, after = (horizon_error(each, runs[0], facts["horizon"], facts["washout"]) for each in (model, trained))
    if after > _WORTH_IT * before:
        return model
    better = scored(trained, "gru", Plan(training=settings), seen, unseen, facts["horizon"])
    return with_provenance(better, {**better.provenance, "refined": {"before": before, "after": after}})
