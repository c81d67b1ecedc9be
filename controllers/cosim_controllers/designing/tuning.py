"""Stage 4: the MPC's settings, by sweeps of closed-loop trials."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cosim
from cosim_controllers.designing.knobs import STRIDES, Knobs, Position
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.rig import scratch_folder
from cosim_controllers.designing.rival import Rival
from cosim_controllers.designing.task import Task
from cosim_controllers.designing.trials import Outcome, Trial
from cosim_controllers.models.base import Model

_ROUNDS = 4
_WORTH_A_CHANGE = {True: 0.004, False: 0.0003}
"""Of the score, under a regulating objective and under an economic one."""


class Tried(cosim.Settings):
    position: dict[str, float]
    settings: dict[str, Any]
    outcome: Outcome | None
    """None if the run failed."""
    score: float | None
    error: str = ""


class Tuning(cosim.Settings):
    """The trials of an MPC."""

    settings: dict[str, Any]
    """The chosen keys of the controller's table."""
    trials: list[Tried]
    regulates: bool


def tune_mpc(
    task: Task,
    probe: Probe,
    model: Model,
    *,
    rival: Rival | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Tuning:
    """Stage 4. Each round turns every knob up and down, and the next goes on from all the turns that helped.

    Moving the controls more than the `rival` does counts against a trial.
    """
    trial = Trial(task, model)
    knobs, worth = Knobs(trial, probe), _WORTH_A_CHANGE[trial.regulates]
    strides = {knob: STRIDES[knob] for knob in knobs.free}
    with scratch_folder() as folder:
        bench = _Bench(trial, knobs, rival.outcome if rival else None, folder, seed, workers)
        centre: Position = dict.fromkeys(strides, 1.0)
        for number in range(_ROUNDS):

            def report(done: int, total: int, number: int = number) -> None:
                if progress:
                    progress(round(100 * (number + done / total)), 100 * _ROUNDS + 10)

            record = bench.best() if number else None
            turns = list(_turns(centre, strides, record.outcome if record else None, task))
            bench.run([centre, *({**centre, knob: value} for knob, value in turns)], report)
            base, gains = bench.score(centre), dict[str, tuple[float, float]]()
            for knob, value in turns:
                if (score := bench.score({**centre, knob: value})) < gains.get(knob, (base - worth, 0))[0]:
                    gains[knob] = score, value
            felt = {knob for knob, value in turns if abs(bench.score({**centre, knob: value}) - base) > worth / 4}
            strides = {knob: stride if knob in gains else stride**0.5 for knob, stride in strides.items()}
            strides = {k: stride for k, stride in strides.items() if k in felt and stride > STRIDES[k] ** 0.3}
            # Turns that each help may not help together, which the next round finds out.
            if record and base > _score(record) + worth:
                centre = bench.best().position
            else:
                centre = {**centre, **{knob: value for knob, (_, value) in gains.items()}}
        bench.run([centre], None)
    return Tuning(settings=bench.best().settings, trials=list(bench.tried.values()), regulates=trial.regulates)


def _turns(
    centre: Position, strides: dict[str, float], best: Outcome | None, task: Task
) -> Iterator[tuple[str, float]]:
    for knob, stride in strides.items():
        yield from ((knob, centre[knob] * factor) for factor in (stride, 1 / stride))
    depths = {f"back_off_{limit}": depth for limit, depth in (best.depths if best else {}).items()}
    for knob in dict.fromkeys([*depths, *(knob for knob in centre if knob not in STRIDES)]):
        if knob not in task.given.get("parameters", {}):
            margin, depth = centre.get(knob, 0), depths.get(knob, 0)
            values = (margin + depth / 4, 0.6 * margin or depth * 0.75)
            yield from ((knob, value) for value in values if value != margin)


class _Bench:
    def __init__(
        self, trial: Trial, knobs: Knobs, rival: Outcome | None, folder: Path, seed: int, workers: int | None
    ) -> None:
        self._rival = rival
        self._trial, self._knobs, self._folder, self._seed, self._workers = trial, knobs, folder, seed, workers
        self._model = trial.model.save(folder / "model.json")
        self.tried: dict[str, Tried] = {}
        self._reference: Outcome | None = None

    def _key(self, position: Position) -> str:
        return json.dumps(self._knobs.settings(position), sort_keys=True)

    def run(self, positions: Sequence[Position], progress: Callable[[int, int], None] | None) -> None:
        new = {key: position for position in positions[::-1] if (key := self._key(position)) not in self.tried}
        if not (new := dict(reversed(new.items()))):
            return
        trial, name = self._trial, self._trial.task.controller
        tables = [self._knobs.settings(position) for position in new.values()]
        with warnings.catch_warnings(action="ignore"):
            cases = cosim.sweep(
                trial.scenario({name: {"model": str(self._model)}}),
                cases=[{f'components."{name}"': table} for table in tables],
                seeds=[self._seed],
                output=self._folder / "sweep",
                overwrite=True,
                workers=self._workers,
                progress=progress,
            )
        for (key, position), table, case in zip(new.items(), tables, cases, strict=True):
            outcome = trial.outcome(cosim.Log(case.log)) if case.succeeded and case.log else None
            self._reference = self._reference or outcome
            score = trial.score(outcome, self._reference, self._rival) if outcome and self._reference else None
            self.tried[key] = Tried(
                position=dict(position), settings=table, outcome=outcome, score=score, error=case.error
            )
        if self._reference is None:
            first = next(iter(self.tried.values()))
            raise cosim.RunError(f"No MPC lasted through a trial on the plant. The first ended so: {first.error}")

    def score(self, position: Position) -> float:
        return _score(self.tried[self._key(position)])

    def best(self) -> Tried:
        return min(self.tried.values(), key=_score)


def _score(tried: Tried) -> float:
    return math.inf if tried.score is None else tried.score
