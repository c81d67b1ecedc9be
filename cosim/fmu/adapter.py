"""The components that run an FMU: as a plant, and as a controller."""

import copy
import math
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import pydantic

from cosim.components.base import Context, Controller, Values
from cosim.components.inputs import Inputs
from cosim.components.solvable import Solvable, SolvablePlant
from cosim.fmu import binary, crashes, method, parameters, printing
from cosim.fmu.archive import is_modelica, scratch_folder
from cosim.fmu.bounds import OutputBounds
from cosim.fmu.cosimulation import rounding
from cosim.fmu.isolation import IsolatedSimulation
from cosim.fmu.openmodelica import simulation_of
from cosim.fmu.parameters import Parameters
from cosim.fmu.port_choice import PortChoice
from cosim.fmu.simulation import Plan, Running
from cosim.fmu.snapshots import Snapshots
from cosim.fmu.variables import Value
from cosim.modelica.builder import Compiler
from cosim.support.arrays import Array
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError, RunError, listing
from cosim.support.units import is_unit

_DEFAULT_TIMEOUT = 60.0

_ONLY_INSTANCES: "weakref.WeakValueDictionary[str, _FmuComponent]" = weakref.WeakValueDictionary()
"""Who has, in this process, each FMU that allows one instance."""


class _FmuComponent(Solvable):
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
        mean: list[str] | None = None,
    ) -> None:
        found = [path if path.exists() else path.name for path in map(Path, libraries or [])]  # else it is a name
        self._build_options = {"compiler": compiler, "libraries": found}
        self._source, self._model, self._parameters = Path(source), model, parameters or {}
        self._asked = method.Method(interface, tolerance, _above_zero("max_step", max_step))
        self._hold, self._expose, self._warm_up = hold or [], expose or [], float(seconds(warm_up))
        self._mean = mean or []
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
        self._snapshots = Snapshots(configured, self._method, self._warm_up, self._ports.held, self._stop_time())
        self._remark()
        self._open()

    def _open(self) -> None:
        self._has_stepped = False
        folder = self._resources.enter_context(scratch_folder())
        library = binary.install(self._archive, self._interface, folder)
        try:
            self._fmu = self._start(folder, library)
            self._resources.callback(self._fmu.close)
            self._await_inputs()
        except (InputError, RunError) as error:
            raise type(error)(f"{self._archive.path}: {error}") from error

    def _choose_ports(self) -> None:
        self._ports = ports = PortChoice(self._description, self._hold, self._expose, self._mean, self._context.bound)
        self.inputs = {variable.name: variable.port(bounded=True) for variable in ports.inputs}
        self.outputs = {variable.name: variable.port() for variable in ports.outputs}
        self._bounds = OutputBounds(ports.numeric_outputs, self._context.event if self._warns_of_bounds else None)

    def _stop_time(self) -> float:
        """Where its last step ends, and no later: EnergyPlus wants whole days."""
        start, end = self._context.start, self._context.end
        steps = (self._context.duration if end is None else end - start) / self._step
        is_ahead = isinstance(self, Controller) and self._method.interface == "cs"
        stop = start + self._step * (math.floor(steps + 1e-9) + 1 if is_ahead else math.ceil(steps - 1e-9))
        self._last_time = stop - rounding(stop, self._step)
        is_exact = self._step % 1 == start % 1 == 0 and not (self._method.max_step or self._mean)
        return stop if is_exact else stop + 4 * math.ulp(stop)  # a sum of steps may be rounded up

    def _remark(self) -> None:
        event, variables = self._context.event, self._description.variables
        if not is_modelica(self._source) and (flaws := self._archive.flaws):
            more = f" `cosim inspect` lists all {len(flaws)} flaws." if len(flaws) > 1 else ""
            event("warning", f"Its model description is invalid, but can be used: {flaws[0]}{more}")
        if self._ports.held:
            event("note", f"These inputs keep their start values: {listing(self._ports.held)}.")
        ports = (
            variable for variable in (*self._ports.inputs, *self._ports.read) if variable.exact_unit != variable.unit
        )
        if unusual := {str(variable.exact_unit) for variable in ports if is_unit(str(variable.unit))}:
            event("note", f"The FMU gives these units a meaning of its own, which holds: {listing(sorted(unusual))}.")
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
            stop=self._stop_time(),
            tolerance=chosen.tolerance,
            max_step=chosen.max_step,
            values=self._values,
            inputs=list(self.inputs),
            outputs=[variable.name for variable in self._ports.read],
            means=self._ports.averaged,
            keeps_history=chosen.keeps_history,
            may_save_state=self._may_save_state,
            debug_logging=self._debug_logging,
            leave_event=isinstance(self, Controller),
        )
        token, is_single = self._description.token, self._interface.has("canBeInstantiatedOnlyOncePerProcess")
        # OpenModelica's FMUs tell a `terminate` from a failure only by what they print.
        if self._timeout or (self._description.is_from_openmodelica and not printing.can_be_caught()):
            return IsolatedSimulation(plan, context.event, self._timeout)
        if is_single and token in _ONLY_INSTANCES:
            context.event("note", "This FMU allows one instance in a process, so this one runs in another.")
            return IsolatedSimulation(plan, context.event, None)
        if is_single:
            _ONLY_INSTANCES[token] = self
            self._resources.callback(_ONLY_INSTANCES.pop, token, None)
        self._resources.enter_context(crashes.watched(self, f"'{context.name}' ({self._archive.path.name})"))
        return simulation_of(plan, self._description, context.event)

    def _await_inputs(self) -> None:
        """With a warm-up it initialises at once, on its start values."""
        self._ended: float | None = None
        self._last_words, self._bounds.warned, self.is_initialising = "", [], True
        # A step of a small FMU takes less time than a call in Python, so the usual case goes straight to it.
        self._get = self._read if self._ports.text_outputs or self._bounds.bounds else self._fmu.read
        if self._warm_up:
            self._initialise({})
            self._warm()

    def _start_anew(self) -> None:
        self._fmu.start_anew()
        self._await_inputs()

    def initialise(self, inputs: Mapping[str, Any]) -> None:
        try:
            self._initialise(inputs)
        except RunError as error:
            raise self._named(error) from error

    def _initialise(self, inputs: Mapping[str, Any]) -> None:
        self._fmu.initialise(self._first_inputs(inputs))
        self.is_initialising = False
        self._note_end(self._fmu.ended())

    def _first_inputs(self, inputs: Mapping[str, Any]) -> dict[str, list[Value]]:
        """A start value that the user has set goes first."""
        return self._ports.flat(self._ports.within_bounds({k: v for k, v in inputs.items() if k not in self._values}))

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
        texts = [inputs[name] for name in self._ports.text_inputs]
        self._fmu.write(inputs.array[: len(inputs.array) - len(texts)], texts)

    def _read(self) -> Values:
        numbers = self._fmu.read()
        if self._bounds.bounds:
            self._bounds.check(numbers)
        return self._by_name(numbers)

    def _by_name(self, numbers: Array) -> Values:
        return self._ports.by_name(numbers, self._fmu.read_texts()) if self._ports.text_outputs else numbers

    def _note_end(self, ended: float | None) -> None:
        if self._ended is None and ended is not None and ended < self._last_time:
            self._ended, self._last_words = ended, self._fmu.last_words()
            self._context.event("warning", f"{self._request()} The run ends early.")

    def _request(self) -> str:
        return f"{self._archive.path.name} asked to terminate at t = {self._ended:.10g} s.{self._last_words}"

    def _named(self, error: Exception) -> RunError:
        return RunError(f"{self._archive.path.name}: {error}")

    def get_state(self) -> dict[str, Any]:
        if self.is_initialising:
            return {"fmu": None}
        if self._saves_state:
            try:
                return self._snapshots.pack(*self._fmu.save(), self._bounds.warned)
            except (InputError, RunError) as error:
                self._saves_state = False
                self._context.event("warning", f"The FMU claims that it can save its state, but: {error}")
        raise NotImplementedError(f"{self._archive.path.name} cannot save its state.")

    def set_state(self, state: Mapping[str, Any]) -> None:
        try:
            can_go_back = self._description.is_ours and self._method.interface == "cs"
            if state["fmu"] is None or (self._has_stepped and not can_go_back):
                self._has_stepped = False
                self._start_anew()
            if state["fmu"] is not None:
                self._restore(state)
        except RunError as error:
            raise self._named(error) from error

    def _restore(self, state: Mapping[str, Any]) -> None:
        fmu, stepper, warned, changes = self._snapshots.unpack(state)
        if self.is_initialising:
            self._initialise({})
        self._fmu.restore(fmu, stepper, changes)
        self._bounds.warned, self._ended = warned, self._fmu.ended()

    def can_restore(self, state: Mapping[str, Any]) -> bool:
        """Some FMUs save states that they cannot take back, so a stranger's is tried."""
        if state["fmu"] is None or self._description.is_ours:
            return True
        if not self._snapshots.lasts_to_the_end(state):
            return False
        try:
            self._restore(state)
        except RunError:
            return False
        finally:
            self._resources.close()
            self._open()
        return True

    def metadata(self) -> Mapping[str, str]:
        return {
            "sha256": self._archive.sha256,
            **({"source_sha256": self._archive.source_sha256} if self._archive.source_sha256 else {}),
            "fmi_version": self._description.version,
            "interface": self._method.interface,
            "generation_tool": self._description.tool,
        }

    def close(self) -> None:
        self._resources.close()


class Fmu(_FmuComponent, SolvablePlant):
    """An FMI 2 or 3 FMU, a Modelica model or a shipped plant."""

    def setup(self, context: Context) -> None:
        super().setup(context)
        self.means = [variable.name for variable in self._ports.means]
        self.feedthrough = {v.name: self._description.feedthrough(v.name, self.inputs) for v in self._ports.read}
        self.may_need_a_step = self._method.interface == "cs" and not self._description.is_ours
        self._has_plain_inputs = bool(self.inputs) and not self._ports.text_inputs

    def configured(self) -> parameters.Configuration:
        return parameters.configure(self._source, self._model, self._parameters, **self._build_options)

    def left_alone(self, expose: list[str], starts: Mapping[str, Any]) -> tuple["Fmu", str]:
        """Before `setup`: a copy that shows these variables and holds its inputs, and all that its run depends on."""
        twin = copy.copy(self)
        twin._parameters, twin._resources = {**self._parameters, **starts}, ExitStack()
        archive, description, values, _ = twin.configured()
        twin._expose, twin._mean, twin._hold, twin._warns_of_bounds = expose, [], list(description.ports("input")), True
        return twin, repr((archive.sha256, values, self._asked, self._warm_up, expose))

    def respond(self, inputs: Mapping[str, Any], is_trial: bool) -> Values:
        try:
            self._fmu.respond(
                self._first_inputs(inputs) if self.is_initialising else self._ports.flat(inputs), is_trial
            )
            if not (is_trial or self.is_initialising):
                self._note_end(self._fmu.ended())
            return self._by_name(self._fmu.read())
        except RunError as error:
            raise self._named(error) from error

    def measure(self, time: float) -> Values:
        if self._ended is not None:
            self._context.stop(self._request())
        try:
            return self._get()
        except RunError as error:
            raise self._named(error) from error

    def step(self, time: float, inputs: Inputs) -> None:
        self._has_stepped = True
        try:
            if self._has_plain_inputs:
                self._fmu.write(inputs.array)
            elif self._ports.text_inputs:
                self._write(inputs)
            ended = self._fmu.advance(time, self._step)
        except RunError as error:
            raise self._named(error) from error
        if ended is not None:
            self._note_end(ended)
            if self._ended is not None and ended < time + self._step - rounding(
                time, self._step
            ):  # or else the next row is true, and is the last
                self._context.stop(self._request())


class FmuController(_FmuComponent, Controller):
    """An FMU whose outputs answer this step's inputs, and whose first state follows from the first of them.

    Through Model Exchange they are read at once. A Co-Simulation FMU need not heed an input before it has taken a
    step, so there they are read at the step's end.
    """

    def step(self, time: float, inputs: Inputs) -> Values:
        self._has_stepped = True
        if self.is_initialising:
            self.initialise(dict(inputs))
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
