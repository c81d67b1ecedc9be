"""A scenario's components, set up and wired, with their master."""

import copy
import functools
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from fractions import Fraction
from typing import Any, Self, cast

from cosim.components.attributes import PartOfRun
from cosim.components.base import Context, Supervisor
from cosim.components.plain_data import State, decode, encode
from cosim.components.ports import Port
from cosim.components.solvable import SolvablePlant
from cosim.log.layout import Event
from cosim.master.clock import Clock
from cosim.master.coupled_plants import initialise_on_start_values
from cosim.master.loop import Master
from cosim.master.members import Member
from cosim.master.wiring import Wiring
from cosim.running.scenario import Scenario
from cosim.running.surroundings import Surroundings
from cosim.support.arrays import Array
from cosim.support.errors import InputError, RunError, describe, raise_together


class _WatchedContext(Context):
    """Notes whether its component depends on the seed."""

    used_seed = False

    def __getattribute__(self, name: str) -> Any:
        if name == "seed":
            self.used_seed = True
        return super().__getattribute__(name)

    def reseed(self, seed: int) -> None:
        object.__setattr__(self, "seed", seed)


def _close(member: Member) -> None:
    """A fault here must hide neither the run's result nor its own fault."""
    try:
        member.component.close()
    except Exception as error:
        warnings.warn(f"'{member.name}' failed to close: {describe(error)}", stacklevel=1)


class Session(PartOfRun):
    def __init__(
        self, scenario: Scenario, recast: Callable[[list[Member]], list[Member]] = list, end: Fraction | None = None
    ) -> None:
        """`recast` may change the members, once their ports are known and before any supervisor meets them.

        `end` is a time to prepare for in place of the scenario's own end.
        """
        self._end, self.has_first_inputs = end, True
        self.scenario, self.clock = scenario, Clock(scenario.step, scenario.start)
        self.events: deque[Event] = deque()
        self.components = {member.name: member.component for member in scenario.members}
        self._unsaved: set[str] = set()
        self._contexts: dict[str, _WatchedContext] = {}
        with ExitStack() as stack:
            supervisors = [member for member in scenario.members if isinstance(member.component, Supervisor)]
            others = [member for member in scenario.members if member not in supervisors]
            self._set_up(others, stack)
            self._members = [*recast(others), *supervisors]
            self.components = {member.name: member.component for member in self._members}
            self._set_up(supervisors, stack)
            self.wiring = Wiring(self._members, scenario.imperfections)
            self._check_limits_and_kpis()
            raise_together([f"{scenario.name}: {fault}" for fault in self.wiring.faults])
            self.master = Master(self.wiring, self.clock, scenario.seed, scenario.coupling == "gauss-seidel")
            self.close = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _context(self, member: Member, seed: int) -> Context:
        scenario = self.scenario
        surroundings = Surroundings(member, scenario.members, scenario.imperfections)
        self._contexts[member.name] = context = _WatchedContext(
            member.name,
            float(scenario.step * member.every),
            float(scenario.duration),
            seed,
            scenario.limits,
            functools.partial(self.event, member.name),
            self.components,
            float(scenario.start),
            functools.partial(self._stop, member.name),
            sensor_noise=surroundings.sensor_noise,
            dtype_wanted=surroundings.dtype_wanted,
            end=None if self._end is None else float(self._end),
            bound=tuple(member.bind),
        )
        return context

    def start(self, first_row: Array | None = None, first_inputs: bool = True) -> None:
        """Find the first states. Without `first_inputs`, from the start values, as the run of an older log did."""
        self.has_first_inputs = first_inputs
        if not first_inputs:
            initialise_on_start_values(self.master.slots)
        self.master.start(first_row)

    def event(self, source: str, kind: str, message: str) -> None:
        self.events.append(Event(self.clock.time, source, kind, message))

    def _stop(self, source: str, reason: str) -> None:
        if not hasattr(self, "master"):
            raise RunError(f"it asked to stop before the first step: {reason}")
        self.master.stop_reason = f"'{source}' stopped the run: {reason}"

    def _set_up(self, members: list[Member], stack: ExitStack) -> None:
        scenario, faults = self.scenario, list[str]()
        for member in sorted(members, key=lambda member: member.stage):
            stack.callback(_close, member)
            try:
                member.component.setup(self._context(member, scenario.seed))
            except InputError as error:
                faults += [f"{scenario.file.place(('components', member.name))}: {fault}" for fault in error.faults]
            except Exception as error:
                raise RunError(f"'{member.name}' failed to start: {describe(error)}") from error
        raise_together(faults)

    def _check_limits_and_kpis(self) -> None:
        scenario, wiring = self.scenario, self.wiring
        for name, limit in scenario.limits.items():
            for signal in (*limit.signals, *limit.bound_signals):
                wiring.connect(f"The limit '{name}'", signal, Port(limit.unit))
        units = {name: signal.port.unit for name, signal in wiring.signals.items() if signal.port.dtype is not str}
        for name, kpi in scenario.kpis.items():
            try:
                kpi.check(units, scenario.limits)
            except InputError as error:
                wiring.faults.append(f"The KPI '{name}': {error}")
            for signal in kpi.of if kpi.reduce == "integral" else ():
                self._advise_a_mean(name, signal)

    def _advise_a_mean(self, kpi: str, signal: str) -> None:
        """An output that jumps with an input may do anything between two rows."""
        writer = self.wiring.signals[signal].writer if signal in self.wiring.lags else ""
        for member in (m for m in self._members if m.name == writer and isinstance(m.component, SolvablePlant)):
            for port in cast(SolvablePlant, member.component).feedthrough:
                if member.signal_name(port) == signal:
                    self.event(
                        writer,
                        "note",
                        f"The KPI '{kpi}' adds up samples of {signal}, and misses what it does between them. For the "
                        f'true integral, give this component mean = ["{port}"], and take the KPI of "{port}.mean".',
                    )

    def save(self) -> dict[str, bytes]:
        """The encoded state of each component that can give one."""
        states = {}
        for name, component in self.components.items():
            if name not in self._unsaved:
                try:
                    states[name] = encode(component.get_state())
                except Exception as error:  # no reason to end the run: the component can be replayed
                    self._unsaved.add(name)
                    if not isinstance(error, NotImplementedError):
                        self.event(name, "warning", f"Its state cannot be saved: {describe(error)}")
        return states

    def states(self) -> dict[str, State]:
        return {name: decode(state) for name, state in self.save().items()}

    def restore(self, states: Mapping[str, State]) -> None:
        for name, state in states.items():
            try:
                self.components[name].set_state(state)
            except Exception as error:
                raise InputError(f"'{name}' cannot go on from its saved state: {describe(error)}") from error

    def restart(self, first_states: Mapping[str, State], renewals: Mapping[str, Callable[[], None]], seed: int) -> None:
        """Go back to before `start`. What has no saved state, or has used the old seed, is renewed and set up again."""
        self.clock.begin_at(self.scenario.start)
        self.master.bus.reset(seed)
        self.master.stop_reason = None
        for member in (member for member in self.wiring.order if member.name in self._contexts):
            name, context = member.name, self._contexts[member.name]
            if name in first_states and not context.used_seed:
                context.reseed(seed)
                self.restore({name: copy.deepcopy(first_states[name])})
            else:
                _close(member)
                renewals[name]()
                member.component.setup(self._context(member, seed))
        self.events.clear()
