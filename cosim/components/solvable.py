"""What the master may ask of a component that wraps equations, as an FMU does, beyond stepping it."""

from collections.abc import Collection, Mapping
from typing import Any

from cosim.components.base import Component, Plant, Values


class Solvable(Component):
    """After `setup`, it may still wait for the inputs that its first state follows from."""

    is_initialising = False

    def initialise(self, inputs: Mapping[str, Any]) -> None:
        """Find the first state, from those inputs that are known."""
        raise NotImplementedError

    def can_restore(self, state: Mapping[str, Any]) -> bool:
        """Whether a stored state will do for this run. Asked before the first state is found."""
        raise NotImplementedError


class SolvablePlant(Solvable, Plant):
    means: Collection[str] = ()
    """The outputs that tell of the step that has just ended."""
    may_need_a_step = False
    """It may heed an input only once it has taken a step."""

    def respond(self, inputs: Mapping[str, Any], is_trial: bool) -> Values:
        """The outputs at the present time, with these inputs changed. A trial causes no event."""
        raise NotImplementedError
