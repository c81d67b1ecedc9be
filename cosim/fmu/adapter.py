"""The components that run an FMU: as a plant, and as a controller."""

import math
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import pydantic

from cosim.components.base import Component, Context, Controller, Plant, Values
from cosim.components.inputs import Inputs
from cosim.fmu import binary, method, parameters
from cosim.fmu.archive import is_modelica, scratch_folder
from cosim.fmu.bounds import OutputBounds
from cosim.fmu.cosimulation import rounding
from cosim.fmu.isolation import IsolatedSimulation
from cosim.fmu.parameters import Parameters
from cosim.fmu.simulation import Plan, Running, Simulation
from cosim.fmu.snapshots import Snapshots
from cosim.modelica.builder import Compiler
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError, RunError, listing, raise_together, suggest

_DEFAULT_TIMEOUT = 60.0

_ONLY_INSTANCES: "weakref.WeakValueDictionary[str, _FmuComponent]" = weakref.WeakValueDictionary()
"""Who has, in this process, each FMU that allows one instance."""


class _FmuComponent(Component):
    """The settings are described in docs/fmus.md."""

    def __init__(
        self,
        source: Path,
        model: str | None = None,
        interface: Literal["auto", "me", "cs"] = "auto",
        tolerance: pydantic.PositiveFloat | None = None,
        parameters: Parameters | None = None,
        hold: list[str] | None = None,
        warm_up: Duration = 0,
        max_step: Duration | None = None,
        expose: list[str] | None = None,
        bounds: Literal["stop", "warn"] = "stop",
        isolate: bool = False,
        timeout: Duration | None = None,
        debug_logging: bool = False,
        save_state: bool = True,
        compiler: Compiler | None = None,
        libraries: list[Path] | None = None,
    ) -> None:
        found = [path if path.exists() else path.name for path in map(Path, libraries or [])]  # else it is a name
        self._build_options = {"compiler": compiler, "libraries": found}
        self._source, self._model, self._parameters = Path(source), model, parameters or {}
        self._asked = method.Method(interface, tolerance, _above_zero("max_step", max_step))
        self._hold, self._expose, self._warm_up = hold or [], expose or [], float(seconds(warm_up))
        self._timeout = _above_zero("timeout", timeout) or (_DEFAULT_TIMEOUT if isolate else None)
        self._warns_of_bounds, self._debug_logging = bounds == "warn", debug_logging
        self._may_save_state, self._resources = save_state, ExitStack()

    def setup(self, context: Context) -> None:
        self._context, self._step = context, context.step
        configured = parameters.configure(self._source, self._model, self._parameters, **self._build_options)
        self._archive, self._description, self._values, _ = configured
        self._choose_ports()
        self._method = method.choose(
            self._archive, self._asked, self._step, context.event, prefer_exchange=isinstance(self, Controller)
        )
        self._interface = self._description.interfaces[self._method.interface]
        self._saves_state = self._may_save_state and self._interface.saves_state
        self._snapshots = Snapshots(configured, self._method, self._warm_up, self._hold)
        self._ended: float | None = None
        self._remark()
        folder = self._resources.enter_context(scratch_folder())
        library = binary.install(self._archive, self._interface, folder)
        try:
            self._fmu = self._start(folder, library)
            self._resources.callback(self._fmu.close)
            self._warm()
        except (InputError, RunError) as error:
            raise type(error)(f"{self._archive.path}: {error}") from error

    def _choose_ports(self) -> None:
        inputs, outputs = self._description.ports("input"), self._description.ports("output")
        readable = {n: v for n, v in self._description.variables.items() if v.can_be_port and n not in inputs}
        raise_together(
            [f"hold: '{name}' is not an input. {suggest(name, inputs)}" for name in self._hold if name not in inputs]
            + [
                f"expose: the FMU has no variable '{name}' to read. {suggest(name, readable)}"
                for name in self._expose
                if name not in readable
            ]
        )
        inputs = {name: variable for name, variable in inputs.items() if name not in self._hold}
        outputs |= {name: readable[name] for name in self._expose}
        # Texts go last, so that the numbers are one stretch of the bus's flat array.
        self._inputs, self._outputs = (sorted(v.values(), key=lambda v: v.dtype is str) for v in (inputs, outputs))
        self.inputs = {variable.name: variable.port(bounded=True) for variable in self._inputs}
        self.outputs = {variable.name: variable.port() for variable in self._outputs}
        self._text_inputs, self._text_outputs = (
            [v.name for v in side if v.dtype is str] for side in (self._inputs, self._outputs)
        )
        self._numeric_outputs = [variable for variable in self._outputs if variable.dtype is not str]
        self._bounds = OutputBounds(self._numeric_outputs, self._context.event if self._warns_of_bounds else None)

    def _remark(self) -> None:
        event, variables = self._context.event, self._description.variables
        if not is_modelica(self._source) and (flaws := self._archive.flaws):
            more = f" `cosim inspect` lists all {len(flaws)} flaws." if len(flaws) > 1 else ""
            event("warning", f"Its model description is invalid, but can be used: {flaws[0]}{more}")
        if self._hold:
            event("note", f"These inputs keep their start values: {listing(self._hold)}.")
        for omission in self._description.omissions:
            event("warning", omission)
        if guesses := [name for name in self._values if variables[name].initial == "approx"]:
            event("warning", f"The FMU takes these values only as first guesses: {listing(guesses)}.")
        suggested = self._description.experiment.start
        if suggested and suggested != self._context.start:
            event("note", f"The FMU suggests a start at {suggested:g} s. This run starts at {self._context.start:g} s.")

    def _start(self, folder: Path, library: Path) -> Running:
        context, chosen = self._context, self._method
        plan = Plan(
            folder=str(folder),
            library=str(library),
            name=context.name,
            interface=chosen.interface,
            start=context.start - self._warm_up,
            tolerance=chosen.tolerance,
            max_step=chosen.max_step,
            values=self._values,
            inputs=list(self.inputs),
            outputs=list(self.outputs),
            debug_logging=self._debug_logging,
            leave_event=isinstance(self, Controller),
        )
        token, is_single = self._description.token, self._interface.has("canBeInstantiatedOnlyOncePerProcess")
        if self._timeout or (is_single and token in _ONLY_INSTANCES):
            if not self._timeout:
                context.event("note", "This FMU allows one instance in a process, so this one runs in another.")
            return IsolatedSimulation(plan, context.event, self._timeout)
        if is_single:
            _ONLY_INSTANCES[token] = self
            self._resources.callback(_ONLY_INSTANCES.pop, token, None)
        return Simulation(plan, self._description, context.event)

    def _warm(self) -> None:
        span, start = self._warm_up, self._context.start
        is_fixed = self._method.interface == "cs" and not self._interface.has("canHandleVariableCommunicationStepSize")
        if is_fixed and not method.is_multiple(span, self._step):
            raise InputError(f"it cannot vary its step, so warm_up must be a multiple of {self._step:g} s.")
        count = math.ceil(span / self._step - 1e-9)
        size = self._step if method.is_multiple(span, self._step) else span / count
        for number in range(count):
            leave_event = isinstance(self, Controller) and number == count - 1
            if (ended := self._fmu.advance(start - span + number * size, size, leave_event)) is not None:
                raise RunError(f"it asked to terminate during the warm-up, at t = {ended:.10g} s.")
        self._note_end(self._fmu.ended())

    def _write(self, inputs: Inputs) -> None:
        texts = [inputs[name] for name in self._text_inputs]
        self._fmu.write(inputs.array[: len(inputs.array) - len(texts)], texts)

    def _read(self) -> Values:
        numbers = self._fmu.read()
        if self._bounds.bounds:
            self._bounds.check(numbers)
        if not self._text_outputs:
            return numbers
        values: dict[str, Any] = dict(zip(self._text_outputs, self._fmu.read_texts(), strict=True))
        for variable in self._numeric_outputs:
            values[variable.name], numbers = numbers[: variable.size].reshape(variable.shape), numbers[variable.size :]
        return values

    def _note_end(self, ended: float | None) -> None:
        if self._ended is None and ended is not None:
            self._ended = ended
            self._context.event("warning", f"{self._request()} The run ends early.")

    def _request(self) -> str:
        return f"{self._archive.path.name} asked to terminate at t = {self._ended:.10g} s."

    def _named(self, error: Exception) -> RunError:
        return RunError(f"{self._archive.path.name}: {error}")

    def get_state(self) -> dict[str, Any]:
        if self._saves_state:
            try:
                return self._snapshots.pack(*self._fmu.save(), self._bounds.warned)
            except (InputError, RunError) as error:
                self._saves_state = False
                self._context.event("warning", f"The FMU claims that it can save its state, but: {error}")
        raise NotImplementedError(f"{self._archive.path.name} cannot save its state.")

    def set_state(self, state: Mapping[str, Any]) -> None:
        fmu, stepper, self._bounds.warned, changes = self._snapshots.unpack(state)
        try:
            self._fmu.restore(fmu, stepper, changes)
        except RunError as error:
            raise self._named(error) from error
        self._ended = self._fmu.ended()

    def metadata(self) -> Mapping[str, str]:
        return {
            "sha256": self._archive.sha256,
            "fmi_version": self._description.version,
            "interface": self._method.interface,
            "generation_tool": self._description.tool,
        }

    def close(self) -> None:
        self._resources.close()


class Fmu(_FmuComponent, Plant):
    """An FMI 2 or 3 FMU, a Modelica model or a shipped plant."""

    def setup(self, context: Context) -> None:
        super().setup(context)
        self.feedthrough = {name: self._description.feedthrough(name, self.inputs) for name in self.outputs}
        # A step of a small FMU takes less time than a call in Python, so the usual case goes straight to it.
        self._has_plain_inputs = bool(self._inputs) and not self._text_inputs
        self._get = self._read if self._text_outputs or self._bounds.bounds else self._fmu.read

    def measure(self, time: float) -> Values:
        if self._ended is not None:
            self._context.stop(self._request())
        try:
            return self._get()
        except RunError as error:
            raise self._named(error) from error

    def step(self, time: float, inputs: Inputs) -> None:
        try:
            if self._has_plain_inputs:
                self._fmu.write(inputs.array)
            elif self._text_inputs:
                self._write(inputs)
            ended = self._fmu.advance(time, self._step)
        except RunError as error:
            raise self._named(error) from error
        if ended is not None:
            self._note_end(ended)
            if ended < time + self._step - rounding(time, self._step):  # or else the next row is true, and is the last
                self._context.stop(self._request())


class FmuController(_FmuComponent, Controller):
    """An FMU whose outputs answer this step's inputs.

    Through Model Exchange they are read at once. A Co-Simulation FMU need not heed an input before it has taken a
    step, so there they are read at the step's end.
    """

    def step(self, time: float, inputs: Inputs) -> Values:
        try:
            if self._method.interface == "me":
                if time > self._context.start:
                    self._fmu.advance(time - self._step, self._step, True)
                self._write(inputs)
            else:
                self._write(inputs)
                self._fmu.advance(time, self._step)
            values = self._read()
            self._note_end(self._fmu.ended())
        except RunError as error:
            raise self._named(error) from error
        if self._ended is not None:
            self._context.stop(self._request())
        return values


def _above_zero(key: str, duration: Duration | None) -> float | None:
    if duration is not None and seconds(duration) == 0:
        raise InputError(f"{key} must be above 0.")
    return None if duration is None else float(seconds(duration))
