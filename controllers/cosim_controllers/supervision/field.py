"""The supervisor for the field, as a component. Its state machine is in `course`."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

import cosim
from cosim_controllers.monitoring.component import Monitor
from cosim_controllers.mpc.tunable import Correctable
from cosim_controllers.supervision.course import Case, Course, State
from cosim_controllers.supervision.qlearning import Learning
from cosim_controllers.supervision.reidentification import Identification, obstacle
from cosim_controllers.supervision.remedies import Remedies
from cosim_controllers.supervision.supervisor import find_component
from cosim_controllers.support.arrays import Array

_STATE_VERSION = 1


class FieldSupervisor(cosim.Supervisor):
    """Finds what is wrong with a loop from its model's errors and its monitor, and takes the remedy that fits."""

    def __init__(
        self,
        controller: str = "controller",
        monitor: str = "monitor",
        false_alarm_time: cosim.Duration | None = None,
        learning: Learning | None = None,
        identification: Identification | None = None,
        identify: bool = True,
    ) -> None:
        self._names, self._identify = (controller, monitor), identify
        self._settings = false_alarm_time, learning or Learning(), identification or Identification()

    def setup(self, context: cosim.Context) -> None:
        controller = find_component(context, self._names[0], Correctable, "an MPC")
        monitor = find_component(context, self._names[1], Monitor, "a monitor")
        self._loop = Remedies(controller, monitor, *self._settings, context)
        cannot_fit = obstacle(controller.model) if self._identify else "identify is false."
        if cannot_fit and self._identify:
            context.event("note", f"It cannot fit the model again, since {cannot_fit}")
        self._course = Course(self._loop, cannot_fit, context.event)
        self.inputs = {"degraded": cosim.Port(dtype=bool)}  # so that it runs after the monitor
        states = ", ".join(f"{state.value} {state.name.lower()}" for state in State)
        self.outputs = {f"{context.name}.state": cosim.Port("1", f"Supervisor: {states}", dtype=int)}

    def step(self, time: float, inputs: cosim.Inputs) -> Array:
        return np.array([self._course.step()], dtype=float)

    def get_state(self) -> dict[str, Any]:
        case = asdict(self._course.case) | {"state": int(self._course.case.state)}
        return {"version": _STATE_VERSION, "case": case, **self._loop.get_state()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if state["version"] > _STATE_VERSION:
            raise cosim.InputError("its checkpoint is from a newer release of cosim. Resume the run with that one.")
        self._course.case = Case(**state["case"])
        self._loop.set_state(state)
