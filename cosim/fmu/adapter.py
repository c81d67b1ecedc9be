"""The component that runs an FMU."""

import hashlib
import math
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from cosim.bus import Inputs
from cosim.component import Array, Context, Plant
from cosim.durations import Duration, seconds
from cosim.errors import InputError, listing, suggest
from cosim.fmu import archive
from cosim.fmu.instance import Channel, Instance
from cosim.fmu.stepping import CoSimulation, ModelExchange
from cosim.fmu.variables import dtype_of, is_supported, port_of, variables_with

_CVODE_TOLERANCE = 1e-6


def _flattened(table: Any, prefix: str = "") -> Any:
    """TOML takes `pipe.L = 3` for a table in a table, where the FMU has one dotted name."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if not isinstance(value, dict | int | float):
            raise ValueError(f"{prefix}{name} is {value!r}. Give a number, true or false.")
        flat.update(_flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value})
    return flat


Parameters = Annotated[dict[str, bool | int | float], pydantic.BeforeValidator(_flattened)]


class Fmu(Plant):
    """An FMI 2 or 3 FMU, a Modelica model or a shipped plant.

    `parameters` sets parameters and the start values of inputs. The inputs in `hold` keep their start values and are
    no ports. For `warm_up` the plant runs on its start values before the run begins; its own clock is that far ahead.
    """

    def __init__(
        self,
        source: Path,
        model: str | None = None,
        interface: Literal["auto", "me", "cs"] = "auto",
        tolerance: pydantic.PositiveFloat | None = None,
        parameters: Parameters | None = None,
        hold: list[str] | None = None,
        warm_up: Duration = 0,
    ) -> None:
        self._source, self._model, self._interface, self._tolerance = source, model, interface, tolerance
        self._parameters, self._hold, self._warm_up = parameters or {}, hold or [], float(seconds(warm_up))
        self._resources = ExitStack()

    def setup(self, context: Context) -> None:
        self._step = context.step
        values = self._load()
        inputs, outputs = (variables_with(self._description, side) for side in ("input", "output"))
        for name in self._hold:
            if inputs.pop(name, None) is None:
                raise InputError(f"hold: '{name}' is not an input. {suggest(name, inputs)}")
        self.inputs = {name: port_of(variable) for name, variable in inputs.items()}
        self.outputs = {name: port_of(variable) for name, variable in outputs.items()}
        self._note_unconnected(context)
        self._exchange = self._choose_model_exchange(context)

        folder = Path(self._resources.enter_context(tempfile.TemporaryDirectory(prefix="cosim-"))).absolute()
        archive.unpack(self._fmu, folder)
        try:
            self._instance = Instance(folder, self._description, self._exchange, context.event)
        except InputError as error:
            raise InputError(f"{self._fmu}: {error}") from error
        self._resources.callback(self._instance.close)
        self._to_fmu = Channel(self._instance, list(inputs.values()))
        self._from_fmu = Channel(self._instance, list(outputs.values()))
        with self._instance.explaining():
            self._start(values)

    def _load(self) -> dict[str, float]:
        """Find and describe the FMU, and return the values that are left to set on it."""
        self._fmu = archive.find_fmu(self._source, self._model)
        self._description = archive.read_description(self._fmu)
        constants = {v.name for v in self._description.modelVariables if v.variability == "constant"}
        structural = {name: value for name, value in self._parameters.items() if name in constants}
        if not structural or not archive.is_modelica(self._source):
            return dict(self._parameters)
        self._fmu = archive.find_fmu(self._source, self._model, structural)
        self._description = archive.read_description(self._fmu)
        return {name: value for name, value in self._parameters.items() if name not in structural}

    def _note_unconnected(self, context: Context) -> None:
        if self._hold:
            context.event("note", f"These inputs keep their start values: {listing(self._hold)}.")
        variables = self._description.modelVariables
        if skipped := [v.name for v in variables if v.causality in ("input", "output") and not is_supported(v)]:
            context.event("warning", f"Strings, arrays and clocks are not connected: {listing(skipped)}.")

    def _choose_model_exchange(self, context: Context) -> bool:
        offered = {"me": self._description.modelExchange, "cs": self._description.coSimulation}
        choice: str = self._interface
        crude = offered["cs"] is not None and archive.has_crude_solver(self._fmu, self._description)
        if choice == "auto":
            choice = "me" if offered["cs"] is None or (crude and offered["me"] is not None) else "cs"
        if offered[choice] is None:
            has = " and ".join(name for name, interface in offered.items() if interface is not None) or "neither"
            raise InputError(f"{self._fmu} does not offer the interface '{choice}'. It has: {has}.")
        if crude and choice == "cs":
            context.event("warning", "This FMU takes one Euler step for each step. Check it with a shorter step.")
        elif crude and self._interface == "auto":
            context.event("note", "This FMU's own solver is one Euler step, so it runs as Model Exchange with CVODE.")
        return choice == "me"

    def _start(self, values: Mapping[str, float]) -> None:
        variables = [self._settable(name, value) for name, value in values.items()]

        def set_all(are_inputs: bool) -> None:
            chosen = [variable for variable in variables if (variable.causality == "input") == are_inputs]
            Channel(self._instance, chosen).set(np.array([values[variable.name] for variable in chosen], dtype=float))

        set_all(are_inputs=False)
        self._instance.initialise(self._tolerance, lambda: set_all(are_inputs=True))
        self._stepper: CoSimulation | ModelExchange = (
            ModelExchange(self._instance, self._tolerance or _CVODE_TOLERANCE)
            if self._exchange
            else CoSimulation(self._instance)
        )
        count = math.ceil(self._warm_up / self._step)
        for number in range(count):
            self._stepper.advance(number * self._warm_up / count, self._warm_up / count, lambda: None)

    def _settable(self, name: str, value: float) -> Any:
        variables = {variable.name: variable for variable in self._description.modelVariables}
        free = [
            v.name
            for v in variables.values()
            if is_supported(v) and v.variability != "constant" and v.start is not None and v.initial != "calculated"
        ]
        if name not in variables:
            raise InputError(f"parameters: the FMU has no variable '{name}'. {suggest(name, free)}")
        if name not in free:
            raise InputError(f"parameters: '{name}' is constant or computed from others. Set those instead.")
        variable = variables[name]
        if dtype_of(variable)(value) != value:
            raise InputError(f"parameters: '{name}' is of type {variable.type}, and cannot be {value}.")
        low, high = float(variable.min or -math.inf), float(variable.max or math.inf)
        if not low <= value <= high:
            raise InputError(f"parameters: '{name}' = {value} is outside its bounds [{low:g}, {high:g}].")
        return variable

    def measure(self, time: float) -> Array:
        with self._instance.explaining():
            return self._from_fmu.get()

    def step(self, time: float, inputs: Inputs) -> None:
        with self._instance.explaining():
            self._stepper.advance(time + self._warm_up, self._step, lambda: self._to_fmu.set(inputs.array))

    def get_state(self) -> dict[str, Any]:
        return {"fmu": np.frombuffer(self._instance.save(), np.uint8)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._instance.restore(state["fmu"].tobytes())

    def metadata(self) -> Mapping[str, str]:
        return {
            "sha256": hashlib.sha256(self._fmu.read_bytes()).hexdigest(),
            "fmi_version": self._description.fmiVersion,
            "interface": "me" if self._exchange else "cs",
            "generation_tool": self._description.generationTool or "",
        }

    def close(self) -> None:
        self._resources.close()
