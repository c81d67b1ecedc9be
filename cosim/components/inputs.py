"""What a component's step is given."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from cosim.support.arrays import Array


class Inputs(Mapping[str, Any]):
    """A component's inputs at the current step, by port name and in the units that it declared."""

    array: Array
    """All inputs, flat, in the order of the ports. It is overwritten at the next step."""

    @abstractmethod
    def forecast(self, names: str | Sequence[str], steps: int) -> Array:
        """An input now and at the component's next `steps - 1` steps; for a list of inputs, a column each.

        A signal that no disturbance writes is taken to stay as it is.
        """
