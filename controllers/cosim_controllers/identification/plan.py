"""The settings of an identification."""

from pathlib import Path

import pydantic

import cosim
from cosim_controllers.models.gru import Cell


class Training(cosim.Settings):
    iterations: pydantic.PositiveInt = 4000
    batch: pydantic.PositiveInt = 48
    window: int = pydantic.Field(default=160, ge=4)
    """Steps in each training sequence."""
    washout: pydantic.NonNegativeInt = 48
    """Steps that the model gets to find its state. They count neither in training nor in the FIT."""
    learning_rate: pydantic.PositiveFloat = 0.01
    last_steps: pydantic.PositiveInt | None = None
    """Train on only this many steps at the end of the data, for a plant that has changed."""

    @pydantic.model_validator(mode="after")
    def _check_window(self) -> "Training":
        if self.washout >= self.window:
            raise ValueError(f"washout ({self.washout}) must be shorter than window ({self.window}).")
        if self.last_steps is not None and self.last_steps <= self.window:
            raise ValueError(f"last_steps ({self.last_steps}) must be more than window ({self.window}).")
        return self


class Plan(cosim.Settings):
    experiment: Path | None = None
    """A scenario that excites the plant. It is run unless logs are given."""
    test: Path | None = None
    """A scenario for the unseen data. Without it, the last part of the data is held out."""
    held_out: float = pydantic.Field(default=0.2, gt=0, lt=1)
    inputs: list[str] | None = None
    """By default, the signals that the plant reads."""
    outputs: list[str] | None = None
    states: pydantic.PositiveInt = 30
    """Of the dense GRU, which is what is trained unless `cells` wires a network."""
    cells: dict[str, Cell] = {}
    training: Training = Training()
