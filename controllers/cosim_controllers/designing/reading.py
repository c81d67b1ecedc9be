"""Reading and checking the user's scenario, which with a `survey` of it gives the task."""

import contextlib
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

import cosim
from cosim_controllers.designing.rig import DRIVER, Rig, overlaid, scratch_folder
from cosim_controllers.designing.survey import (
    Scout,
    held_rig,
    noise_on,
    passing_courses,
    reached,
    start_value,
    survey,
    varying_causes,
)
from cosim_controllers.designing.task import Control, Task, bounds_of
from cosim_controllers.models.base import Scale
from cosim_controllers.models.linear import LinearModel
from cosim_controllers.mpc.discrete import Discrete
from cosim_controllers.mpc.objective import Objective

StrPath = str | os.PathLike[str]

_WATCHERS = ("monitor", "supervisor", "field-supervisor")


class _Scenario(cosim.Settings):
    model_config = pydantic.ConfigDict(extra="allow")
    variables: dict[str, Any] = {}
    components: dict[str, dict[str, Any]] = {}
    limits: dict[str, dict[str, Any]] = {}


class _Given(cosim.Settings):
    model_config = pydantic.ConfigDict(extra="allow")
    controls: list[str] = pydantic.Field(min_length=1)
    unmeasured: list[str] = []
    discrete: dict[str, Discrete] = {}


def read_task(scenario: StrPath, under: StrPath | None = None) -> Task:
    """Check a scenario for a design. `under` is a scenario with a loop that holds the same plant."""
    path = cosim.find_file(scenario).absolute()
    file = cosim.load_settings(path, _Scenario)
    name, table = _controller(path, file)
    try:
        given = _Given(**table)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        raise cosim.InputError(f"{path}: components.{name}.{fault['loc'][0]}: {fault['msg']}.") from error
    objective = cosim.load_part(path, name, "objective", Objective)
    ports = {control: cosim.Port(_limit_unit(control, file), role="input") for control in given.controls}

    with scratch_folder() as folder:
        rig, log, ports = survey(path, {name: {"enabled": False}}, ports, folder)
        units = {signal: info.unit for signal, info in log.signals.items()}
        for key, names in (("objective", objective.inputs), ("unmeasured", given.unmeasured)):
            for signal in (signal for signal in names if signal not in units):
                lack = f"there is no signal '{signal}'. {cosim.suggest(signal, units)}"
                raise cosim.InputError(f"{path}: components.{name}.{key}: {lack}")
        moved = reached(log, ports, downstream=True)
        wanted = dict.fromkeys([*objective.inputs, *(s for limit in log.limits.values() for s in limit.signals)])
        outputs = [signal for signal in wanted if signal in moved and signal not in ports]
        _check_signals(path, log, ports, outputs, given.unmeasured)
        held, hashes = (None, []) if under is None else held_rig(cosim.find_file(under).absolute(), ports, rig, folder)
        loop = [cosim.load_settings(held.scenario, _Scenario).model_dump(), *hashes] if held else []
        first = {signal: float(log.read(signal)[0]) for signal in outputs}
        sources = [file.model_dump(), sorted(log.file_hashes.values()), _source_of(objective), loop]
        task = Task(
            scenario=path,
            controller=name,
            given=table,
            objective=objective,
            start=float(log.time[0]),
            steps=round(cosim.seconds(log.scenario["duration"]) / cosim.seconds(log.step)),
            controls={c: _control(path, c, port, given.discrete.get(c), log, rig) for c, port in ports.items()},
            disturbances=[signal for signal in varying_causes(log, rig, outputs) if signal not in given.unmeasured],
            outputs=outputs,
            step_outputs=[signal for signal in outputs if log.tells_of_last_step(signal)],
            units=units,
            first=first,
            noise={signal: noise_on(log, signal, first[signal]) for signal in outputs},
            limits=log.limits,
            passing=passing_courses(log, rig),
            rig=rig,
            held=held,
            digest=hashlib.sha256(json.dumps(sources, default=str).encode()).hexdigest(),
        )
        _check_controller(task, folder / "check.h5")
    return task


def _controller(path: Path, file: _Scenario) -> tuple[str, dict[str, Any]]:
    found = [n for n, t in file.components.items() if t.get("type") == "mpc" and t.get("enabled") is not False]
    bare = [name for name in found if "model" not in file.components[name]]
    if len(bare) != 1:
        raise cosim.InputError(
            f'{path}: a design needs one component with type = "mpc", controls and an objective, but no model. '
            + (f"Remove the model of '{found[0]}'." if found and not bare else f"This scenario has {len(bare)}.")
        )
    for name, each in file.components.items():
        if each.get("type") in _WATCHERS and each.get("enabled") is not False:
            raise cosim.InputError(f"{path}: components.{name}: the design writes its own {each['type']}. Remove this.")
    table = _filled(file.components[bare[0]], file.variables)
    for key in (key for key in ("bind", "step") if key in table):
        raise cosim.InputError(
            f"{path}: components.{bare[0]}.{key}: a designed MPC runs at the scenario's step, and uses the signals' "
            "own names. Remove this key, and bind the plant's ports if their names do not suit."
        )
    return bare[0], table


def _filled(value: Any, variables: Mapping[str, Any]) -> Any:
    if isinstance(value, dict):
        return {key: _filled(item, variables) for key, item in value.items()}
    return variables.get(value[1:], value) if isinstance(value, str) and value.startswith("$") else value


def _limit_unit(control: str, file: _Scenario) -> str | None:
    limits = (_filled(limit, file.variables) for limit in file.limits.values())
    return next((limit.get("unit") for limit in limits if control in np.atleast_1d(limit.get("signals", ""))), None)


def _check_signals(
    path: Path, log: cosim.Log, controls: Iterable[str], outputs: list[str], unmeasured: list[str]
) -> None:
    read = [name for facts in log.components.values() for name in facts["reads"]]
    for name in (name for name in controls if name not in read):
        raise cosim.InputError(f"{path}: controls: no plant reads '{name}'. {cosim.suggest(name, read)}")
    if set(outputs) <= set(unmeasured):
        raise cosim.InputError(f"{path}: neither the objective nor a limit reads a measured output of the plant.")
    for name in (name for name in outputs if log.signals[name].shape):
        raise cosim.InputError(f"{path}: '{name}' is an array, and a model takes scalars. Expose its elements.")


def _control(path: Path, name: str, port: cosim.Port, discrete: Discrete | None, log: cosim.Log, rig: Rig) -> Control:
    units = {signal: info.unit for signal, info in log.signals.items()}
    lowest, highest = bounds_of(name, port.unit, log.limits, rig.course, units)
    if port.dtype is bool:
        lowest, highest = lowest.clip(0), highest.clip(max=1)
    if not 0 < highest.max() - lowest.min() < np.inf:
        raise cosim.InputError(
            f"{path}: the control '{name}' needs a min and a higher max in [limits], like: "
            f'control = {{ signals = "{name}", unit = "{port.unit or "1"}", min = 0, max = 100 }}'
        )
    rates = [limit.to(port.unit).largest_change(rig.step) for limit in log.limits.values() if name in limit.signals]
    start, is_whole = start_value(log, name, port.unit), discrete is not None or port.dtype is not float
    rest = start if start is not None and lowest[0] <= start <= highest[0] else (lowest[0] + highest[0]) / 2
    hold = max(cosim.seconds(discrete.min_on), cosim.seconds(discrete.min_off)) if discrete else 0
    least_hold = max(int(np.ceil(float(hold) / rig.step - 1e-6)), 1)
    rest = float(np.floor(rest) if is_whole else rest)
    return Control(port, lowest, highest, min(rates, default=np.inf), rest, is_whole, least_hold)


def _check_controller(task: Task, output: Path) -> None:
    """Set the MPC up with a stand-in for its model, so that a fault in its table shows before any long run."""
    hidden = [name for name in task.unmeasured if name not in task.outputs]
    inputs, outputs = (
        {name: Scale(unit=task.units[name], mean=task.first.get(name, 0), spread=1) for name in side}
        for side in ([*task.controls, *task.disturbances, *hidden], task.outputs)
    )
    identity = np.eye(len(outputs))
    model = LinearModel(task.step, inputs, outputs, identity / 2, np.ones((len(outputs), len(inputs))), identity)
    blocks = task.given.get("blocks", 1)
    table = {"model": model, "blocks": blocks, "horizon": task.given.get("horizon", blocks)}
    cosim.run(overlaid(task.scenario, {task.controller: table}), components={DRIVER: Scout([], {})}, output=output)


def _source_of(objective: Objective) -> str:
    stage: Callable[..., Any] = type(objective).stage
    with contextlib.suppress(OSError):
        return Path(inspect.getfile(stage)).read_text(encoding="utf-8", errors="replace")
    return ""
