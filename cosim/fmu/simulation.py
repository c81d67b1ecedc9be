"""An FMU at work in this process. What goes in and out is plain data, so that another process can stand in for it."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from cosim.fmu.channel import Channel, set_values
from cosim.fmu.cosimulation import CoSimulation
from cosim.fmu.description import Description
from cosim.fmu.exchange import ModelExchange
from cosim.fmu.instance import Instance, Report
from cosim.fmu.library import Library
from cosim.fmu.variables import Value
from cosim.support.arrays import Array

DEFAULT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Plan:
    """How to run an unpacked FMU."""

    folder: str
    library: str
    name: str
    interface: str
    start: float
    tolerance: float | None
    max_step: float | None
    values: dict[str, list[Value]]
    """Parameters and start values, each flat."""
    inputs: list[str]
    outputs: list[str]
    debug_logging: bool
    leave_event: bool
    """The event at the start waits for the first inputs."""


class Running(Protocol):
    """What the components need of an FMU. Numbers are flat, in the order of the plan's variables that are no text."""

    def write(self, numbers: Array, texts: Sequence[str] = (), /) -> None: ...
    def advance(self, start: float, step: float, leave_event: bool = False, /) -> float | None: ...
    def read(self) -> Array: ...
    def read_texts(self) -> list[str]: ...
    def ended(self) -> float | None: ...
    def save(self) -> tuple[bytes, list[Any]]: ...
    def restore(self, fmu: bytes, stepper: list[Any], changes: Mapping[str, list[Value]], /) -> None: ...
    def close(self) -> None: ...


class Simulation:
    write: Callable[..., None]
    advance: Callable[..., float | None]

    def __init__(self, plan: Plan, description: Description, report: Report) -> None:
        """`description` has the shapes that follow from the plan's values."""
        with contextlib.ExitStack() as stack, contextlib.chdir(Path.cwd()):  # some FMUs move into their resources
            library = Library(Path(plan.library), Path(plan.folder))
            self._instance = instance = Instance(library, description, plan.interface, plan.name, report)
            stack.callback(instance.close)
            instance.instantiate(Path(plan.folder), plan.debug_logging)
            self._initialise(plan)
            self._stepper = stepper = (
                CoSimulation(instance, plan.max_step)
                if plan.interface == "cs"
                else ModelExchange(instance, plan.start, plan.tolerance or DEFAULT_TOLERANCE, plan.max_step)
            )
            stack.callback(stepper.close)
            if not plan.leave_event:
                stepper.settle()
            inputs = Channel(instance, [description.variables[name] for name in plan.inputs], "Set")
            outputs = Channel(instance, [description.variables[name] for name in plan.outputs], "Get")
            self._resources = stack.pop_all()
        # Bound here, to spare each step a layer of calls.
        self.write = inputs.set if plan.interface == "cs" else functools.partial(stepper.change, inputs.set)
        self.advance, self.read, self.read_texts = stepper.advance, outputs.get, outputs.get_texts

    def _initialise(self, plan: Plan) -> None:
        instance = self._instance
        groups: dict[str, dict[str, list[Value]]] = {"structuralParameter": {}, "input": {}, "other": {}}
        for name, values in plan.values.items():
            groups.get(instance.description.variables[name].causality, groups["other"])[name] = values
        if groups["structuralParameter"]:
            instance.call("EnterConfigurationMode")
            set_values(instance, groups["structuralParameter"])
            instance.call("ExitConfigurationMode")
        set_values(instance, groups["other"])
        instance.enter_initialisation(plan.start, plan.tolerance)
        set_values(instance, groups["input"])
        instance.exit_initialisation()

    def ended(self) -> float | None:
        """The time at which the FMU asked to terminate, if it has."""
        return self._stepper.ended

    def save(self) -> tuple[bytes, list[Any]]:
        return self._instance.save(), self._stepper.get_state()

    def restore(self, fmu: bytes, stepper: list[Any], changes: Mapping[str, list[Value]]) -> None:
        """Go back to a saved state, and then set `changes`."""
        self._stepper.set_state(stepper)
        self._instance.restore(fmu)
        if changes:
            self._stepper.change(set_values, self._instance, changes)

    def close(self) -> None:
        self._resources.close()
