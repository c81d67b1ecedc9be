"""A forecast of the weather or the loads that live inside an FMU, from a run of a copy of it."""

from pathlib import Path
from typing import Any

import numpy as np

from cosim.components.base import Context, Disturbance
from cosim.components.ports import Port
from cosim.config.settings import SettingsFile
from cosim.fmu.adapter import Fmu
from cosim.log.reader import Log
from cosim.running.run import execute
from cosim.running.scenario import Scenario
from cosim.support.arrays import Array
from cosim.support.cache import cached
from cosim.support.durations import Duration, seconds
from cosim.support.errors import CosimError, InputError, RunError, suggest

_STEPS_AHEAD, _STEPS_CHECKED = 200, 50


class FmuForecast(Disturbance):
    """Writes each of `signals` from a variable of the FMU `plant`, which must depend on time alone.

    The copy runs once, with its inputs at their start values, to `ahead` past the end. Its log is cached.
    """

    def __init__(self, signals: dict[str, str], plant: str = "plant", ahead: Duration | None = None) -> None:
        if not signals:
            raise InputError('signals is empty. Name a variable of the FMU, like signals.T_out = "weather.TDryBul".')
        self._signals, self._plant, self._ahead = signals, plant, ahead

    def setup(self, context: Context) -> None:
        plants = {name: each for name, each in context.components.items() if isinstance(each, Fmu)}
        if self._plant not in plants:
            raise InputError(f"plant: there is no FMU plant '{self._plant}'. {suggest(self._plant, plants)}")
        step, end = seconds(context.step), context.end or context.start + context.duration
        ahead = _STEPS_AHEAD * step if self._ahead is None else seconds(self._ahead)
        steps = round((end - context.start + ahead) / step)
        plant, variables = plants[self._plant], sorted(set(self._signals.values()))
        twin, identity = plant.left_alone(variables, {})

        def run(copy: Fmu, steps: int, path: Path) -> Log:
            times = {"step": step, "start": seconds(context.start), "duration": steps * step}
            return execute(Scenario("The forecast", SettingsFile.of(times), {}, {self._plant: copy}), path, True, None)

        def make(path: Path) -> None:
            try:
                log = run(twin, steps, path)
            except RunError as error:
                raise InputError(
                    f"the FMU failed in the run for its forecast, with its inputs at their start values: {error} "
                    "Set those under its parameters, or if its data ends with the run, set ahead = 0."
                ) from error
            try:
                moved = plant.left_alone(variables, _other_inputs(plant))[0]
                other = run(moved, min(steps, _STEPS_CHECKED), path.with_name("other.h5"))
            except CosimError:  # the FMU need not work under made-up inputs
                return
            for name in (name for name in variables if log.signals[name].dtype is not str):
                own = log.read(name)
                if not np.allclose(other.read(name), own[: len(other.time)], 0, 1e-4 * np.abs(own).max()):
                    raise InputError(f"'{name}' depends on the FMU's inputs, so it has no forecast. Use `expose`.")

        log = Log(cached("forecast.h5", [identity, f"{step} {context.start} {steps}"], make))
        infos = {name: log.signals[variable] for name, variable in self._signals.items()}
        for name in (name for name, info in infos.items() if info.shape or info.dtype is str):
            raise InputError(f"signals.{name}: '{self._signals[name]}' is not one number. Take another variable.")
        self.outputs = {n: Port(i.unit, i.description, difference=i.difference) for n, i in infos.items()}
        self._rows = np.column_stack([log.read(variable) for variable in self._signals.values()])
        self._start, self._step = context.start, context.step

    def forecast(self, times: Array) -> Array:
        return self._rows.take(np.rint((times - self._start) / self._step).astype(int), axis=0, mode="clip")

    def get_state(self) -> dict[str, object]:
        return {}


def _other_inputs(plant: Fmu) -> dict[str, Any]:
    """Values within their bounds that differ from the start values."""
    found: dict[str, Any] = {}
    for name, variable in plant.configured().description.ports("input").items():
        if variable.dtype is bool and not variable.shape:
            found[name] = not variable.start_values()[0]
        elif variable.dtype is float and not variable.shape:
            (low, high), start = variable.bounds, float(variable.start_values()[0])
            found[name] = low + 0.6 * (high - low) if np.isfinite(high - low) else np.clip(1.02 * start + 1, low, high)
    return found
