"""What a component is. Its base class says when in a step it runs."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from cosim.components.attributes import PartOfRun, attributes_of, put_attributes
from cosim.components.inputs import Inputs
from cosim.components.limits import Limit
from cosim.components.plain_data import is_plain
from cosim.components.ports import Port
from cosim.support.arrays import Array

Values = Mapping[str, Any] | Array
"""A component's outputs: by name, or flat in the order of its ports."""


@dataclass(frozen=True)
class Context(PartOfRun):
    """What a component may know of the run."""

    name: str
    step: float
    """Seconds between two steps of this component."""
    duration: float
    seed: int
    limits: Mapping[str, Limit]
    event: Callable[[str, str], None]
    """`event(kind, message)` writes to the log's events, under this component's name and the current time."""
    components: Mapping[str, "Component"] = field(default_factory=dict)
    """All components by name, for a supervisor to act on. Supervisors are set up after all others."""
    start: float = 0.0
    """The time of the first step."""
    stop: Callable[[str], None] = lambda reason: None
    """`stop(reason)` ends the run early and in good order: the current step's row is its last."""
    sensor_noise: Callable[[str, str | None, float], float] = lambda name, unit, level: 0.0
    """`sensor_noise(input, unit, level)` is the standard deviation that [noise] gives an input near `level`."""
    dtype_wanted: Callable[[str], type] = lambda name: float
    """`dtype_wanted(output)` is bool or int if a plant reads that output as one. Ask both in a controller's `setup`."""
    end: float | None = None
    """The time to be ready for, if that is not `start + duration`."""
    bound: Collection[str] = ()
    """The names under `bind` in this component's table."""

    def random(self, *stream: int) -> np.random.Generator:
        """A generator that follows from the seed, this component's name and `stream`, and from nothing else."""
        return random_stream(self.seed, self.name, *stream)


def random_stream(seed: int, name: str, *stream: int) -> np.random.Generator:
    key = name.encode()
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(len(key), *key, *stream)))


@dataclass(frozen=True)
class Chart:
    """A chart for the report, of one of a component's outputs: over time with the events, or against another."""

    title: str
    y: str
    _: KW_ONLY
    x: str | None = None
    limit: str | None = None
    """An output to draw as the bound of `y`."""
    logarithmic: bool = False
    background: Sequence[Sequence[float]] = ()
    """Points (x, y) to draw behind the run."""
    first_row: int = 0


class Component:
    """A plain class with typed ports and a step. Its constructor's arguments are its settings in a scenario."""

    inputs: Mapping[str, Port | str | None] = {}
    outputs: Mapping[str, Port | str | None] = {}

    def setup(self, context: Context) -> None:
        """Get ready for a run. The ports are read after this, so it may still set them."""

    def step(self, time: float, inputs: Inputs) -> Values | None:
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, time, inputs)")

    def get_state(self) -> dict[str, Any]:
        """All that `set_state` needs to go on from here, as plain data. By default, the attributes.

        NotImplementedError means that it cannot be saved. The component is then restored by replaying its inputs.
        """
        return attributes_of(self)

    def set_state(self, state: Mapping[str, Any]) -> None:
        if type(self).get_state is Component.get_state:
            for name in [name for name, value in vars(self).items() if name not in state and is_plain(value)]:
                delattr(self, name)
        put_attributes(self, copy.deepcopy(dict(state)))

    def metadata(self) -> Mapping[str, str | float]:
        """Facts for the log, such as the hash of a file."""
        return {}

    def charts(self) -> Sequence[Chart]:
        return ()

    def close(self) -> None:
        """Release what `setup` took. Called however the run ends, even after a failed `setup`."""


class Disturbance(Component):
    """Runs first in a step, and knows its future."""

    def forecast(self, times: Array) -> Values:
        """The outputs at `times`: an array for each name, or one array with a row for each time."""
        raise NotImplementedError(f"{type(self).__name__} needs a method forecast(self, times)")


class Plant(Component):
    """Is measured before the controllers run. Its `step` then advances it by one step with the inputs held."""

    feedthrough: Mapping[str, Collection[str]] = {}
    """For an output, the inputs that act on it at once. A loop of these through a Python plant is refused."""

    def measure(self, time: float) -> Values:
        raise NotImplementedError(f"{type(self).__name__} needs a method measure(self, time)")


class Controller(Component):
    """Computes its outputs from this step's signals, after any controller that it reads. Estimators are these too."""


class Supervisor(Component):
    """Runs after all controllers, so that what it changes acts from the next step."""

    _refers_to = (Component,)  # others of the run; in any other kind, a component is a part of its state
