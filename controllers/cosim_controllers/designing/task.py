"""What a scenario asks of a design: the controls, the signals that matter, and their limits."""

import contextlib
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic

import cosim
from cosim_controllers.designing.rig import DRIVER, Driver, Rig, overlaid, scratch_folder
from cosim_controllers.models.base import Scale
from cosim_controllers.models.linear import LinearModel
from cosim_controllers.mpc.discrete import Discrete
from cosim_controllers.mpc.objective import Objective
from cosim_controllers.support.arrays import Array

StrPath = str | os.PathLike[str]

_WATCHERS = ("monitor", "supervisor", "field-supervisor")
_MOST_STEPS = 50_000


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


class Control(NamedTuple):
    """In the unit of its first limit."""

    port: cosim.Port
    lowest: Array
    highest: Array
    """At each step of the scenario."""
    rate: float
    """The most that it may change in a step."""
    rest: float
    """The plant's start value, if that is within the limits, and else their middle."""
    is_whole: bool
    least_hold: int

    @property
    def span(self) -> float:
        return float(self.highest.max() - self.lowest.min())


@dataclass(frozen=True)
class Task:
    """A scenario with an `mpc` that has no model yet. Make one with `read_task`."""

    scenario: Path
    controller: str
    given: Mapping[str, Any]
    """The controller's table, as the user wrote it."""
    objective: Objective
    start: float
    steps: int
    controls: Mapping[str, Control]
    disturbances: list[str]
    """The measured signals that move the plant."""
    outputs: list[str]
    """What the objective and the limits read of the plant."""
    step_outputs: list[str]
    units: Mapping[str, str | None]
    first: Mapping[str, float]
    """The outputs at the start."""
    noise: Mapping[str, float]
    limits: Mapping[str, cosim.Limit]
    passing: Mapping[str, list[str]]
    """The disturbances whose course comes only once, or ends, with their signals."""
    rig: Rig
    held: Rig | None
    """The plant under another loop, which writes `held_name(control)`."""
    digest: str
    """Of all that the design depends on."""

    @property
    def step(self) -> float:
        return self.rig.step

    @property
    def unmeasured(self) -> list[str]:
        return list(self.given.get("unmeasured", ()))

    def envelope(self, name: str) -> tuple[float, float]:
        """The widest that a signal's limits ever are."""
        lowest, highest = _bounds(name, self.units[name], self.limits, self.rig.course, self.units)
        return float(lowest.min()), float(highest.max())

    def duration(self, steps: float) -> str:
        """Exact, as a scenario takes it."""
        time = round(steps) * cosim.seconds(self.step)
        return text if cosim.seconds(text := cosim.format_duration(time)) == time else f"{time} s"

    def time_at(self, steps: float) -> str:
        return self.duration(self.start / self.step + steps)

    def about(self, steps: float) -> str:
        """A duration for a person to read."""
        time, units = steps * self.step, (("d", 86400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3))
        unit, size = next(((unit, size) for unit, size in units if time >= 2 * size), ("s", 1))
        return f"{time / size:.3g} {unit}"


def held_name(control: str) -> str:
    return f"{control}.held"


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
        rig, log, ports = _survey(path, {name: {"enabled": False}}, ports, folder)
        units = {signal: info.unit for signal, info in log.signals.items()}
        for key, names in (("objective", objective.inputs), ("unmeasured", given.unmeasured)):
            for signal in (signal for signal in names if signal not in units):
                lack = f"there is no signal '{signal}'. {cosim.suggest(signal, units)}"
                raise cosim.InputError(f"{path}: components.{name}.{key}: {lack}")
        moved = _reached(log, ports, downstream=True)
        wanted = dict.fromkeys([*objective.inputs, *(s for limit in log.limits.values() for s in limit.signals)])
        outputs = [signal for signal in wanted if signal in moved and signal not in ports]
        _check_signals(path, log, ports, outputs, given.unmeasured)
        inner = [s for s, info in log.signals.items() if _type_of(log, info.writer) == "fmu-forecast"]
        causes = _reached(log, outputs, downstream=False) | set(inner)
        varying = [s for s, values in rig.course.items() if s in causes and np.ptp(values) > 0]
        held, hashes = (None, []) if under is None else _held_rig(cosim.find_file(under).absolute(), ports, rig, folder)
        first = {signal: float(log.read(signal)[0]) for signal in outputs}
        sources = [file.model_dump(), sorted(log.file_hashes.values()), _source_of(objective), hashes]
        task = Task(
            scenario=path,
            controller=name,
            given=table,
            objective=objective,
            start=float(log.time[0]),
            steps=round(cosim.seconds(log.scenario["duration"]) / cosim.seconds(log.step)),
            controls={c: _control(path, c, port, given.discrete.get(c), log, rig) for c, port in ports.items()},
            disturbances=[signal for signal in varying if signal not in given.unmeasured],
            outputs=outputs,
            step_outputs=[signal for signal in outputs if log.tells_of_last_step(signal)],
            units=units,
            first=first,
            noise={signal: _noise(log, signal, first[signal]) for signal in outputs},
            limits=log.limits,
            passing=_passing(log, rig),
            rig=rig,
            held=held,
            digest=hashlib.sha256(json.dumps(sources, default=str).encode()).hexdigest(),
        )
        _check_controller(task, folder / "check.h5")
    return task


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
    cosim.run(overlaid(task.scenario, {task.controller: table}), components={DRIVER: _Scout([], {})}, output=output)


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


class _Scout(Driver):
    """Ends the run at its first step, with the forecast of all that it reads."""

    def __init__(self, reads: Iterable[str], writes: Mapping[str, cosim.Port]) -> None:
        self.inputs, self.ports = dict.fromkeys(reads), dict(writes)

    def setup(self, context: cosim.Context) -> None:
        self._context = context
        self.outputs = self.ports = {n: replace(port, dtype=context.dtype_wanted(n)) for n, port in self.ports.items()}

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        context, names = self._context, list(self.inputs)
        steps = min(round(context.duration / context.step), _MOST_STEPS)
        self.course = dict(zip(names, inputs.forecast(names, steps).T.copy(), strict=True)) if names else {}
        context.stop("The survey is complete.")
        return np.array([self._allowed(name, port) for name, port in self.ports.items()])

    def _allowed(self, name: str, port: cosim.Port) -> float:
        limits = [limit.to(port.unit) for limit in self._context.limits.values() if name in limit.signals]
        return next((bound for limit in limits for bound in (limit.min, limit.max) if isinstance(bound, float)), 0.0)


def _survey(
    path: Path, changes: Mapping[str, Any], ports: Mapping[str, cosim.Port], folder: Path, controls: Iterable[str] = ()
) -> tuple[Rig, cosim.Log, dict[str, cosim.Port]]:
    """`ports` are the controls that nothing else writes."""
    scenario = overlaid(path, {**changes, DRIVER: {"true_values": True}})

    def run(scout: _Scout, name: str) -> cosim.Log:
        try:
            return cosim.run(scenario, components={DRIVER: scout}, output=folder / name, overwrite=True)
        except cosim.InputError as error:
            raise cosim.InputError(str(error).replace("run: ", f"{path}: ")) from error

    log = run(_Scout([], ports), "wiring.h5")
    moved = _reached(log, [*ports, *controls], downstream=True)
    derived = {f"{name}.measured" for name in log.signals}
    is_number = {n: not i.shape and i.dtype is not str for n, i in log.signals.items() if n not in derived}
    run(scout := _Scout([name for name in is_number if is_number[name] and name not in moved], ports), "course.h5")
    writers = {
        writer: [name for name in is_number if log.signals[name].writer == writer]
        for writer, facts in log.components.items()
        if facts["kind"] == "Disturbance" and _type_of(log, writer) != "fmu-forecast"
    }
    writers = {writer: names for writer, names in writers.items() if all(map(is_number.get, names))}
    infos = {name: log.signals[name] for names in writers.values() for name in names}
    replayed = {n: cosim.Port(i.unit, dtype=i.dtype, difference=i.difference) for n, i in infos.items()}
    changes = {**changes, **{writer: {"enabled": False} for writer in writers}}
    return Rig(path, changes, log.step, scout.course, replayed), log, scout.ports


def _held_rig(path: Path, controls: Collection[str], rig: Rig, folder: Path) -> tuple[Rig, list[Any]]:
    held, log, _ = _survey(path, {}, {}, folder / "held", controls)
    if held.step != rig.step:
        raise cosim.InputError(f"{path} has a step of {held.step:g} s, and {rig.scenario} of {rig.step:g} s. Use one.")
    changes = {name: dict(table) for name, table in held.changes.items()}
    for control in controls:
        writer = log.signals[control].writer if control in log.signals else None
        if writer is None or log.components[writer]["kind"] != "Controller":
            raise cosim.InputError(f"{path}: no controller sets '{control}'. Give --under a loop that holds the plant.")
        bindings = changes.setdefault(writer, {}).setdefault("bind", {})
        bindings[_port_of(log, writer, control)] = {"signal": held_name(control)}
    return replace(held, changes=changes), [
        cosim.load_settings(path, _Scenario).model_dump(),
        *log.file_hashes.values(),
    ]


def _reached(log: cosim.Log, start: Iterable[str], *, downstream: bool) -> set[str]:
    """The signals that `start` may act on through the components, or that may act on it."""
    links = [
        (set(facts["reads"]), {name for name, info in log.signals.items() if info.writer == component})
        for component, facts in log.components.items()
    ]
    found = set(start)
    for _ in links:
        for source, target in links if downstream else (link[::-1] for link in links):
            found |= target if source & found else set()
    return found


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


def _passing(log: cosim.Log, rig: Rig) -> dict[str, list[str]]:
    duration, found = cosim.seconds(log.scenario["duration"]), {}
    for writer, table in log.scenario["components"].items():
        names = [name for name in rig.replayed if log.signals[name].writer == writer]
        is_slow = table.get("type") == "profile" and cosim.seconds(table["period"]) > duration
        if names and (is_slow or table.get("type") == "table") and all(rig.replayed[n].dtype is float for n in names):
            found[writer] = names
    return found


def _type_of(log: cosim.Log, component: str) -> str | None:
    return log.scenario["components"].get(component, {}).get("type")  # type: ignore[no-any-return]


def _port_of(log: cosim.Log, component: str, signal: str) -> str:
    bindings = log.scenario["components"][component]["bind"]
    return next((port for port, binding in bindings.items() if binding.get("signal") == signal), signal)


def _bounds(
    name: str,
    unit: str | None,
    limits: Mapping[str, cosim.Limit],
    course: Mapping[str, Array],
    units: Mapping[str, str | None],
) -> tuple[Array, Array]:
    def values(bound: float | str | None, none: float) -> Array:
        if not isinstance(bound, str) or bound not in course:
            return np.array([bound if isinstance(bound, float) else none])
        factor, offset = cosim.conversion(units[bound], unit)
        return course[bound] * factor + offset

    lowest, highest = np.array([-np.inf]), np.array([np.inf])
    for limit in (limit.to(unit) for limit in limits.values() if name in limit.signals):
        lowest, highest = np.maximum(lowest, values(limit.min, -np.inf)), np.minimum(highest, values(limit.max, np.inf))
    return lowest, highest


def _control(path: Path, name: str, port: cosim.Port, discrete: Discrete | None, log: cosim.Log, rig: Rig) -> Control:
    units = {signal: info.unit for signal, info in log.signals.items()}
    lowest, highest = _bounds(name, port.unit, log.limits, rig.course, units)
    if port.dtype is bool:
        lowest, highest = lowest.clip(0), highest.clip(max=1)
    if not 0 < highest.max() - lowest.min() < np.inf:
        raise cosim.InputError(
            f"{path}: the control '{name}' needs a min and a higher max in [limits], like: "
            f'control = {{ signals = "{name}", unit = "{port.unit or "1"}", min = 0, max = 100 }}'
        )
    rates = [limit.to(port.unit).largest_change(rig.step) for limit in log.limits.values() if name in limit.signals]
    start, is_whole = _start_value(log, name, port.unit), discrete is not None or port.dtype is not float
    rest = start if start is not None and lowest[0] <= start <= highest[0] else (lowest[0] + highest[0]) / 2
    hold = max(cosim.seconds(discrete.min_on), cosim.seconds(discrete.min_off)) if discrete else 0
    least_hold = max(int(np.ceil(float(hold) / rig.step - 1e-6)), 1)
    rest = float(np.floor(rest) if is_whole else rest)
    return Control(port, lowest, highest, min(rates, default=np.inf), rest, is_whole, least_hold)


def _start_value(log: cosim.Log, signal: str, unit: str | None) -> float | None:
    for plant in (name for name, facts in log.components.items() if signal in facts["reads"]):
        table, port = log.scenario["components"][plant], _port_of(log, plant, signal)
        binding = table["bind"].get(port, {})
        if table["type"] == "fmu" and (binding.get("scale", 1), binding.get("offset", 0)) == (1, 0):
            with contextlib.suppress(cosim.CosimError, ValueError):  # the middle of the limits will do
                variable = cosim.inspect(table["source"], model=table.get("model")).variables[port]
                factor, offset = cosim.conversion(variable.unit, unit)
                return float((table["parameters"] or {}).get(port, variable.start_values()[0])) * factor + offset
    return None


def _noise(log: cosim.Log, signal: str, level: float) -> float:
    noises = (noise for noise in log.scenario["noise"].values() if signal in noise["signals"])
    return float(np.linalg.norm([noise["std"] * (level if noise["relative"] else 1) for noise in noises]))


def _source_of(objective: Objective) -> str:
    stage: Callable[..., Any] = type(objective).stage
    with contextlib.suppress(OSError):
        return Path(inspect.getfile(stage)).read_text(encoding="utf-8", errors="replace")
    return ""
