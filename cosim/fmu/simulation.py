"""An FMU at work in this process. What goes in and out is plain data, so that another process can stand in for it."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cosim.fmu.channel import Channel, set_values
from cosim.fmu.cosimulation import CoSimulation
from cosim.fmu.description import Description
from cosim.fmu.exchange import ModelExchange
from cosim.fmu.instance import Instance, Report
from cosim.fmu.library import Library
from cosim.fmu.means import IntegratedMeans, SampledMeans
from cosim.fmu.variables import Value
from cosim.support.arrays import Array

DEFAULT_TOLERANCE = 1e-6

Changes = Mapping[str, list[Value]]


@dataclass(frozen=True)
class Plan:
    """How to run an unpacked FMU."""

    folder: str
    library: str
    name: str
    interface: str
    start: float
    stop: float
    tolerance: float | None
    max_step: float | None
    values: dict[str, list[Value]]
    """Parameters and start values, each flat."""
    inputs: list[str]
    outputs: list[str]
    means: list[str]
    may_save_state: bool
    keeps_history: bool
    debug_logging: bool
    leave_event: bool
    """The event at the start waits for the first inputs."""


class Running(Protocol):
    """What the components need of an FMU. Numbers are flat, in the order of the plan's variables that are no text.

    It starts in initialisation mode. The means are read after the outputs.
    """

    def initialise(self, inputs: Changes, /) -> None: ...
    def respond(self, inputs: Changes, is_trial: bool, /) -> None: ...
    def start_anew(self) -> None: ...
    def last_words(self) -> str: ...
    def write(self, numbers: Array, texts: Sequence[str] = (), /) -> None: ...
    def advance(self, start: float, step: float, leave_event: bool = False, /) -> float | None: ...
    def read(self) -> Array: ...
    def read_texts(self) -> list[str]: ...
    def ended(self) -> float | None: ...
    def save(self) -> tuple[bytes, list[Any]]: ...
    def restore(self, fmu: bytes, stepper: list[Any], changes: Changes, /) -> None: ...
    def close(self) -> None: ...


class Simulation:
    write: Callable[..., None]
    advance: Callable[..., float | None]

    def __init__(self, plan: Plan, description: Description, report: Report) -> None:
        """`description` has the shapes that follow from the plan's values."""
        self._plan, self._description, self._report = plan, description, report
        self._resources = contextlib.ExitStack()
        self.start_anew()

    def start_anew(self) -> None:
        """With a new instance, so `write`, `advance` and `read` are other functions after this."""
        self._resources.close()
        plan, description = self._plan, self._description
        with contextlib.ExitStack() as stack, contextlib.chdir(Path.cwd()):  # some FMUs move into their resources
            library = Library(Path(plan.library), Path(plan.folder))
            self._instance = instance = Instance(library, description, plan.interface, plan.name, self._report)
            stack.callback(instance.close)
            instance.instantiate(Path(plan.folder), plan.debug_logging)
            self._enter_initialisation()
            inputs, self._outputs = self._channel(plan.inputs, "Set"), self._channel(plan.outputs, "Get")
            self._choose_stepper()
            stack.callback(self._stepper.close)
            self._resources = stack.pop_all()
        # Bound here, to spare each step a layer of calls.
        self.write = inputs.set if plan.interface == "cs" else functools.partial(self._stepper.change, inputs.set)
        self.advance, self.read_texts = (self._means or self._stepper).advance, self._outputs.get_texts
        self.read = self._read_with_means if self._means else self._outputs.get

    def _channel(self, names: Sequence[str], verb: str) -> Channel:
        return Channel(self._instance, [self._description.variables[name] for name in names], verb)

    def _choose_stepper(self) -> None:
        plan, instance = self._plan, self._instance
        self._averaged = averaged = self._channel(plan.means, "Get") if plan.means else None
        self._stepper: CoSimulation | ModelExchange
        self._means: SampledMeans | IntegratedMeans | None = None
        # An FMU with a history may note in it each trial point at which an output is read.
        integrands = None if plan.keeps_history else averaged
        if plan.interface == "cs":
            self._stepper = CoSimulation(instance, plan.max_step, plan.may_save_state)
        else:
            tolerance = plan.tolerance or DEFAULT_TOLERANCE
            self._stepper = ModelExchange(
                instance, plan.start, tolerance, plan.max_step, integrands, plan.keeps_history
            )
        if integrands and isinstance(self._stepper, ModelExchange):
            self._means = IntegratedMeans(self._stepper)
        elif averaged:
            self._means = SampledMeans(self._stepper, averaged, instance.capabilities, plan.max_step)

    def _enter_initialisation(self) -> None:
        plan, instance = self._plan, self._instance
        groups: dict[str, dict[str, list[Value]]] = {"structuralParameter": {}, "input": {}, "other": {}}
        for name, values in plan.values.items():
            groups.get(instance.description.variables[name].causality, groups["other"])[name] = values
        if groups["structuralParameter"]:
            instance.call("EnterConfigurationMode")
            set_values(instance, groups["structuralParameter"])
            instance.call("ExitConfigurationMode")
        instance.set_up_experiment(plan.start, plan.stop, plan.tolerance)
        set_values(instance, groups["other"])
        instance.enter_initialisation()
        set_values(instance, groups["input"])
        self._is_initialising = True

    def initialise(self, inputs: Changes) -> None:
        with contextlib.chdir(Path.cwd()):
            set_values(self._instance, inputs)
            self._instance.exit_initialisation()
            self._is_initialising = False
            if not self._plan.leave_event:
                self._stepper.settle()
        self._begin_means()

    def _begin_means(self) -> None:
        """Before the first step, a mean is the value itself."""
        if self._means and self._averaged:
            self._means.values = self._averaged.get().copy()

    def respond(self, inputs: Changes, is_trial: bool) -> None:
        """Set inputs, so that `read` gives the answer. Only a real one can be tried without an event."""
        variables = self._description.variables
        if self._is_initialising:
            set_values(self._instance, inputs)
            self._begin_means()
        elif is_trial:
            reals = {name: values for name, values in inputs.items() if variables[name].variability == "continuous"}
            self._stepper.try_out(set_values, self._instance, reals if self._plan.interface == "me" else inputs)
        else:
            self._stepper.change(set_values, self._instance, inputs)

    def _read_with_means(self) -> Array:
        assert self._means
        return np.concatenate([self._outputs.get(), self._means.values])

    def ended(self) -> float | None:
        """The time at which the FMU asked to terminate, if it has."""
        return self._stepper.ended

    def last_words(self) -> str:
        return self._instance.last_words

    def save(self) -> tuple[bytes, list[Any]]:
        means = [self._means.values.tolist()] if self._means else []
        return self._instance.save(), [*self._stepper.get_state(), *means]

    def restore(self, fmu: bytes, stepper: list[Any], changes: Changes) -> None:
        """Take a saved state, and then set `changes`."""
        means = stepper.pop() if isinstance(stepper[-1], list) else []
        self._stepper.set_state(stepper)
        self._instance.restore(fmu)
        if changes:
            self._stepper.change(set_values, self._instance, changes)
        if self._means and len(means) == len(self._means.values):
            self._means.values = np.array(means)
        else:
            self._begin_means()

    def close(self) -> None:
        self._resources.close()
