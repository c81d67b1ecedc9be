"""What a run of one step shows of a scenario: its wiring, its disturbances' course, its noise and start values."""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from cosim_controllers.designing.rig import DRIVER, Driver, Rig, overlaid
from cosim_controllers.designing.task import held_name
from cosim_controllers.support.arrays import Array

_MOST_STEPS = 50_000


class Scout(Driver):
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


def survey(
    path: Path, changes: Mapping[str, Any], ports: Mapping[str, cosim.Port], folder: Path, controls: Iterable[str] = ()
) -> tuple[Rig, cosim.Log, dict[str, cosim.Port]]:
    """`ports` are the controls that nothing else writes."""
    scenario = overlaid(path, {**changes, DRIVER: {"true_values": True}})

    def run(scout: Scout, name: str) -> cosim.Log:
        try:
            return cosim.run(scenario, components={DRIVER: scout}, output=folder / name, overwrite=True)
        except cosim.InputError as error:
            raise cosim.InputError(str(error).replace("run: ", f"{path}: ")) from error

    log = run(Scout([], ports), "wiring.h5")
    moved = reached(log, [*ports, *controls], downstream=True)
    derived = {f"{name}.measured" for name in log.signals}
    is_number = {n: not i.shape and i.dtype is not str for n, i in log.signals.items() if n not in derived}
    run(scout := Scout([name for name in is_number if is_number[name] and name not in moved], ports), "course.h5")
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


def held_rig(path: Path, controls: Collection[str], rig: Rig, folder: Path) -> tuple[Rig, list[str]]:
    """The plant under the loop of `path`, and the hashes of the files that this reads."""
    held, log, _ = survey(path, {}, {}, folder / "held", controls)
    if held.step != rig.step:
        raise cosim.InputError(f"{path} has a step of {held.step:g} s, and {rig.scenario} of {rig.step:g} s. Use one.")
    changes = {name: dict(table) for name, table in held.changes.items()}
    for control in controls:
        writer = log.signals[control].writer if control in log.signals else None
        if writer is None or log.components[writer]["kind"] != "Controller":
            raise cosim.InputError(f"{path}: no controller sets '{control}'. Give --under a loop that holds the plant.")
        bindings = changes.setdefault(writer, {}).setdefault("bind", {})
        bindings[_port_of(log, writer, control)] = {"signal": held_name(control)}
    return replace(held, changes=changes), list(log.file_hashes.values())


def reached(log: cosim.Log, start: Iterable[str], *, downstream: bool) -> set[str]:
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


def varying_causes(log: cosim.Log, rig: Rig, outputs: Iterable[str]) -> list[str]:
    """The disturbances that change in the scenario's run, and may act on `outputs`."""
    inner = {name for name, info in log.signals.items() if _type_of(log, info.writer) == "fmu-forecast"}
    causes = reached(log, outputs, downstream=False) | inner
    return [name for name, values in rig.course.items() if name in causes and np.ptp(values) > 0]


def passing_courses(log: cosim.Log, rig: Rig) -> dict[str, list[str]]:
    duration, found = cosim.seconds(log.scenario["duration"]), {}
    for writer, table in log.scenario["components"].items():
        names = [name for name in rig.replayed if log.signals[name].writer == writer]
        is_slow = table.get("type") == "profile" and cosim.seconds(table["period"]) > duration
        if names and (is_slow or table.get("type") == "table") and all(rig.replayed[n].dtype is float for n in names):
            found[writer] = names
    return found


def start_value(log: cosim.Log, signal: str, unit: str | None) -> float | None:
    for plant in (name for name, facts in log.components.items() if signal in facts["reads"]):
        table, port = log.scenario["components"][plant], _port_of(log, plant, signal)
        binding = table["bind"].get(port, {})
        if table["type"] == "fmu" and (binding.get("scale", 1), binding.get("offset", 0)) == (1, 0):
            with contextlib.suppress(cosim.CosimError, ValueError):  # the middle of the limits will do
                variable = cosim.inspect(table["source"], model=table.get("model")).variables[port]
                factor, offset = cosim.conversion(variable.unit, unit)
                return float((table["parameters"] or {}).get(port, variable.start_values()[0])) * factor + offset
    return None


def noise_on(log: cosim.Log, signal: str, level: float) -> float:
    noises = (noise for noise in log.scenario["noise"].values() if signal in noise["signals"])
    return float(np.linalg.norm([noise["std"] * (level if noise["relative"] else 1) for noise in noises]))


def _type_of(log: cosim.Log, component: str) -> str | None:
    return log.scenario["components"].get(component, {}).get("type")  # type: ignore[no-any-return]


def _port_of(log: cosim.Log, component: str, signal: str) -> str:
    bindings = log.scenario["components"][component]["bind"]
    return next((port for port, binding in bindings.items() if binding.get("signal") == signal), signal)
