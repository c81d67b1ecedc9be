"""The settings of an identification."""

from pathlib import Path
from typing import Literal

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
    optimiser: Literal["adam", "soap"] = "adam"
    last_steps: pydantic.PositiveInt | None = None
    """Train on only this many steps at the end of the data, for a plant that has changed."""

    @pydantic.model_validator(mode="after")
    def _check_window(self) -> "Training":
        if self.washout >= self.window:
            raise ValueError(f"washout ({self.washout}) must be shorter than window ({self.window}).")
        if self.last_steps is not None and self.last_steps <= self.window:
            raise ValueError(f"last_steps ({self.last_steps}) must be more than window ({self.window}).")
        return self


class Source(cosim.Settings):
    """Modelica equations, as `cosim.equations` takes them."""

    source: Path
    model: str | None = None
    libraries: list[Path] = []
    parameters: dict[str, float] = {}
    fit: list[str] = []
    """The parameters to fit to the data, from the values that they have."""


class Plan(cosim.Settings):
    kind: Literal["gru", "linear", "equations", "auto"] = "gru"
    horizon: pydantic.PositiveInt | None = None
    """The steps over which predictions are scored. By default 30, and fewer for an unstable plant."""
    order: pydantic.PositiveInt | None = None
    """The states of a linear model. By default the fewest that predict well."""
    equations: Source | None = None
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

    @pydantic.model_validator(mode="after")
    def _check_kind(self) -> "Plan":
        if self.kind != "auto" and (self.kind == "equations") != bool(self.equations):
            raise ValueError('kind = "equations" and a table such as equations.source = "Plant.mo" need each other.')
        return self
