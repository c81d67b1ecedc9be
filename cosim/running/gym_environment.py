"""Any scenario as a Gymnasium environment, on the same master as `cosim run`."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cosim.components.attributes import renewal
from cosim.components.base import Component, Controller, Disturbance, Plant, Supervisor
from cosim.components.inputs import Inputs
from cosim.components.limits import Limit
from cosim.components.ports import Port
from cosim.config.settings import Overrides, read_overrides
from cosim.master.members import Member
from cosim.running.scenario import Scenario, load
from cosim.running.set_up import Session
from cosim.support.arrays import Array
from cosim.support.durations import Duration, seconds
from cosim.support.errors import InputError, RunError, describe, suggest
from cosim.support.files import StrPath
from cosim.support.shell import install_hint

try:
    import gymnasium
except ImportError as error:
    raise InputError(f"The environment needs Gymnasium: {install_hint('gym')}") from error

_AGENT = "agent"
_UNBOUNDED = float(np.finfo(np.float32).max)


class Environment(gymnasium.Env[Array, Array]):
    """The agent writes `action` in place of the component that did, and sees `observation`.

    `action` maps each signal to its (low, high), or lists signals that have both among the scenario's limits.
    `reward` gives the weight of each signal in it. `forecast` adds the values of so many later steps of a signal.
    An episode is truncated after the scenario's duration, and terminates if a component stops the run.
    """

    def __init__(
        self,
        scenario: StrPath | Mapping[str, Any],
        *,
        action: Sequence[str] | Mapping[str, tuple[float, float]],
        observation: Sequence[str],
        reward: Mapping[str, float],
        forecast: Mapping[str, int] | None = None,
        duration: Duration | None = None,
        overrides: Overrides = None,
        components: Mapping[str, Component] | None = None,
    ) -> None:
        if isinstance(action, str) or isinstance(observation, str) or not (action and observation):
            raise InputError("Give action and observation as lists of one or more signals.")
        if not isinstance(reward, Mapping):
            raise InputError("Give reward as signals with their weights, like {'cost': -1}.")
        options = {} if duration is None else {"duration": duration}
        loaded = load(scenario, {**read_overrides(overrides), **options}, components)
        self._forecast, self._steps, self._seed = forecast or {}, loaded.steps, loaded.seed
        self._start = loaded.start
        self._agent = _Agent(list(action), list(dict.fromkeys([*observation, *self._forecast])))
        self._renewals = {member.name: _renewal(loaded, member) for member in loaded.members}
        self._session = session = Session(loaded, self._agent.take_over)
        try:
            self._check_reward(reward)
            bounds = [self._bounds(name, action) for name in action]
        except InputError:
            session.close()
            raise
        self._master, signals = session.master, session.wiring.signals
        sizes = [signals[name].port.size for name in action]
        self._range = np.repeat(np.array(bounds, dtype=float), sizes, axis=0).T  # float32 may round it outwards
        self.action_space = gymnasium.spaces.Box(*self._range.astype(np.float32))  # type: ignore[assignment]
        self._observed = sum(signals[name].port.size for name in dict.fromkeys(observation))
        size = self._observed + sum(signals[name].port.size * count for name, count in self._forecast.items())
        self.observation_space = gymnasium.spaces.Box(-_UNBOUNDED, _UNBOUNDED, (size,), np.float64)

        # A signal that follows from the action is there at once; one of a plant shows the action's effect a step later.
        slots, following = self._master.slots, {_AGENT, *self._agent.followers}
        self._after = [slot for slot in slots if slot.name in following or isinstance(slot.component, Supervisor)]
        self._before = [slot for slot in slots if slot not in self._after]
        self._weights = np.zeros((2, len(self._master.bus.values)))
        outcomes = {slot.name for slot in self._before if not isinstance(slot.component, Disturbance)}
        for name, weight in reward.items():
            self._weights[int(signals[name].writer in outcomes), signals[name].columns] = weight
        self._first_states, self._is_over = session.states(), True

    def _check_reward(self, reward: Mapping[str, float]) -> None:
        numbers = [name for name, signal in self._session.wiring.signals.items() if signal.port.dtype is not str]
        for name in (name for name in reward if name not in numbers):
            raise InputError(f"reward: there is no signal '{name}'. {suggest(name, numbers)}")

    def _bounds(self, name: str, action: Sequence[str] | Mapping[str, tuple[float, float]]) -> tuple[float, float]:
        port = self._agent.outputs[name]
        assert isinstance(port, Port)
        if isinstance(action, Mapping):
            low, high = action[name]
        else:
            limits: list[Limit] = [
                lim.to(port.unit) for lim in self._session.scenario.limits.values() if name in lim.signals
            ]
            low = max((limit.min for limit in limits if isinstance(limit.min, float)), default=-math.inf)
            high = min((limit.max for limit in limits if isinstance(limit.max, float)), default=math.inf)
        if not -math.inf < low < high < math.inf:
            raise InputError(f"The action '{name}' needs a range. Give it as action={{'{name}': (low, high)}}.")
        return low, high

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """With a seed, the episode is the run that `cosim run --seed` makes. Without one, it takes the next.

        The one option is `start`, the time at which this episode begins. By default it is the scenario's.
        """
        for key in (key for key in options or {} if key != "start"):
            raise InputError(f"reset has no option '{key}'. {suggest(str(key), ['start'])}")
        start, session = seconds((options or {}).get("start", self._start)), self._session
        is_first = self._np_random is None
        super().reset(seed=self._seed if seed is None and is_first else seed)
        if seed is None:
            seed = self._seed if is_first else int(self.np_random.integers(2**31))
        self._is_over = True
        if start != session.scenario.start:
            session.scenario.start, self._first_states = start, {}  # they belong to another time
        session.restart(self._first_states, self._renewals, seed)
        self._first_states = self._first_states or session.states()
        session.start()
        self._master.compute(self._before)
        self._is_over = False
        return self._observe()

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._is_over:
            raise RunError("The episode is over, or has not begun. Call reset().")
        master, (low, high) = self._master, self._range
        if np.size(action) != low.size:
            raise InputError(f"The action has {np.size(action)} numbers, and should have {low.size}.")
        self._agent.choose(np.asarray(action, dtype=float).ravel().clip(low, high))
        self._is_over = True  # unless the step succeeds
        master.compute(self._after)
        reward = self._weights[0] @ master.bus.values
        if master.stop_reason is None:
            master.advance(master.plants)
        if master.stop_reason is None:
            master.compute(self._before)
        reward += self._weights[1] @ master.bus.values
        terminated, truncated = master.stop_reason is not None, master.clock.tick >= self._steps
        self._is_over = terminated or truncated
        observation, info = self._observe()
        return observation, float(reward), terminated, truncated, info

    def _observe(self) -> tuple[Array, dict[str, Any]]:
        inputs, events = self._master.bus.readers[_AGENT](), self._session.events
        ahead = [inputs.forecast(name, count + 1)[1:].ravel() for name, count in self._forecast.items()]
        info = {"time": self._master.clock.time, "events": tuple(events)}
        events.clear()
        return np.concatenate([inputs.array[: self._observed], *ahead]), info

    def close(self) -> None:
        self._is_over = True
        self._session.close()


def _renewal(scenario: Scenario, member: Member) -> Callable[[], None]:
    try:
        return renewal(member.component, scenario.arguments.get(("components", member.name)))
    except Exception as error:
        message = f"'{member.name}' cannot be copied ({describe(error)}), so reset leaves it all to its setup method."
        return lambda: warnings.warn(message, stacklevel=4)


class _Agent(Controller):
    """The agent's place on the bus. Its ports are like those of the components that it meets."""

    def __init__(self, action: list[str], observation: list[str]) -> None:
        self.outputs, self.inputs = dict.fromkeys(action), dict.fromkeys(observation)

    def take_over(self, members: Sequence[Member]) -> list[Member]:
        """The members with this one in place of those that write its outputs."""

        def ports(members: Sequence[Member], side: str) -> dict[str, Port]:
            each = ((m, name, port) for m in members for name, port in m.ports(side).items())
            return {m.signal_name(name): m.face(side, name, port).port for m, name, port in each}

        replaced = [m for m in members if self.outputs.keys() & ports([m], "outputs").keys()]
        others = [member for member in members if member not in replaced]
        for member in (m for m in members if (m in replaced and isinstance(m.component, Plant)) or m.name == _AGENT):
            raise InputError(f"The agent cannot take the place of '{member.name}'. Choose another action or name.")
        written, known = ports(others, "outputs"), ports(others, "inputs") | ports(replaced, "outputs")
        for name in (name for name in self.outputs if name not in known):
            raise InputError(f"action: no component reads or writes '{name}'. {suggest(name, known)}")
        self.outputs = own = {n: Port(known[n].unit, dtype=known[n].dtype, shape=known[n].shape) for n in self.outputs}
        followers = _downstream(others, set(own))
        self.followers, later = [member.name for member in followers], ports(followers, "outputs") | own

        def observed(name: str) -> Port:
            truth = name if name in written | own else name.removesuffix(".measured").removesuffix(".commanded")
            return Port(shape=(written | own).get(truth, Port()).shape, delayed=truth in later or truth not in written)

        self.inputs = {name: observed(name) for name in self.inputs}
        self._whole = np.array([port.dtype is not float for port in own.values() for _ in range(port.size)])
        return [*others, Member(_AGENT, self)]

    def choose(self, action: Array) -> None:
        self._action = np.where(self._whole, action.round(), action)

    def step(self, time: float, inputs: Inputs) -> Array:
        return self._action


def _downstream(members: Sequence[Member], signals: set[str]) -> list[Member]:
    """The controllers that run after the writer of `signals`, within a step."""
    found: list[Member] = []
    for _ in members:
        for member in (m for m in members if isinstance(m.component, Controller) and m not in found):
            ports = member.ports("inputs").items()
            if any(member.signal_name(n) in signals and not member.face("inputs", n, p).port.delayed for n, p in ports):
                found.append(member)
                signals = signals | set(map(member.signal_name, member.ports("outputs")))
    return found
