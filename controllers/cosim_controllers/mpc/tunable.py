"""The interface through which a supervisor acts on a controller."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

from cosim_controllers.models.base import Model
from cosim_controllers.mpc.tuning import Parameter
from cosim_controllers.support.arrays import Array


class Decision(NamedTuple):
    """What a controller saw and did in one step. Signals are in the order and the units of its model."""

    inputs: Array
    """As they were applied."""
    outputs: Array
    """As they were measured. NaN where a measurement is missing."""
    proposal: Array
    """The controls that it chose, whether or not they were applied."""
    lowest: Array
    highest: Array
    cost: float
    """The objective's cost of this step, without tuning terms."""
    violation: float
    """How far the measurements lie beyond their limits, summed."""
    value: float | None
    """The optimal cost J, or None if the solve failed or the input was taken over."""


@runtime_checkable
class Tunable(Protocol):
    """Each change acts from the next step, and is an event in the log."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """What can be tuned."""

    @property
    def model(self) -> Model: ...

    def decision(self) -> Decision:
        """Of the current step."""

    def value_gradient(self, names: Collection[str]) -> dict[str, Array]:
        """Of the current step's value, by those parameters."""

    def get_parameters(self) -> dict[str, Array]: ...

    def set_parameters(self, values: Mapping[str, Array]) -> None:
        """Those that are left out become zero."""

    def replace_model(self, model: Model, inputs: Array, outputs: Array) -> None:
        """Take a model of the same signals, and find its state from the rows up to and including the current step."""

    def take_over(self, controls: Array | None) -> None:
        """Apply these controls in place of its own, until called with None."""


@runtime_checkable
class Correctable(Tunable, Protocol):
    """What the field supervisor needs beyond `Tunable`. These changes act from the next step, and are no events."""

    @property
    def controls(self) -> list[str]:
        """The inputs of the model that it writes, in the order of a proposal."""

    @property
    def unmeasured(self) -> list[str]:
        """The signals of the model that it does not read."""

    def summary(self) -> dict[str, str | float]:
        """Its model and the settings that shape its behaviour, for a baseline to remember."""

    def believe(self, lowest: Array, highest: Array) -> None:
        """Treat the measurement of an output as missing if it lies outside these bounds. A decision still has it."""

    def stand_ins(self) -> dict[str, tuple[float, str | None]]:
        """The estimate and the unit of each measurement that it did without in the current step."""

    def offset_inputs(self, offsets: Array) -> None:
        """Predict as if the plant got so much more of each input, unless it estimates that itself.

        The first call must come before the first step.
        """

    def estimate_again(self, inputs: Array, outputs: Array) -> None:
        """Forget the state, and find it from the rows up to and including the current step."""
