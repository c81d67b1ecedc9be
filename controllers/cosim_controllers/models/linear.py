"""A linear state-space model round the means of its signals, and its file."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

import cosim
from cosim_controllers.models.base import Model, Scale, means_and_spreads
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.storage import Format

FORMAT = Format("cosim-linear", version=1, what="model", command="cosim identify")


@dataclass(eq=False)
class LinearModel(Model):
    """x[k+1] = A x[k] + B (v[k] - its mean) + drift, and y[k] = C x[k] + its mean."""

    step: float
    inputs: dict[str, Scale]
    outputs: dict[str, Scale]
    A: Array
    B: Array
    C: Array
    drift: Array | None = None
    covariance: Array | None = None
    """Of the noise on the state."""
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        n = len(self.A)
        self.drift = np.zeros(n) if self.drift is None else self.drift
        shapes = {"A": (n, n), "B": (n, len(self.inputs)), "C": (len(self.outputs), n), "drift": (n,)}
        for name, shape in (shapes | ({} if self.covariance is None else {"covariance": (n, n)})).items():
            setattr(self, name, matrix := np.array(getattr(self, name), dtype=float))
            if matrix.shape != shape or not np.isfinite(matrix).all():
                raise cosim.InputError(f"The {name} of a linear model must be finite and of shape {shape}.")

    @property
    def start(self) -> Array:
        return np.zeros(len(self.A))

    @property
    def state_noise(self) -> Array | None:
        return self.covariance

    def advance(self, x: Any, v: Any) -> Any:
        return _sparse(self.A) @ x + _sparse(self.B) @ (v - means_and_spreads(self.inputs)[0]) + self.drift

    def output(self, x: Any) -> Any:
        return _sparse(self.C) @ x + means_and_spreads(self.outputs)[0]

    def to_control(self) -> Any:
        """A `control.StateSpace` in deviations from the signals' means, without the drift. It needs python-control."""
        try:
            control = importlib.import_module("control")
        except ImportError as error:
            raise cosim.InputError("This needs python-control. Get it with: python -m pip install control") from error
        # python-control keeps the dot for the signals of subsystems.
        inputs, outputs = ([name.replace(".", "_") for name in side] for side in (self.inputs, self.outputs))
        return control.ss(self.A, self.B, self.C, 0, self.step, inputs=inputs, outputs=outputs)

    @classmethod
    def from_control(
        cls, system: Any, inputs: Mapping[str, Scale], outputs: Mapping[str, Scale], step: float | None = None
    ) -> "LinearModel":
        """From a state space of python-control or SciPy, in deviations from the means. A continuous one needs `step`.

        What D passes on shows one step later, as it does in a plant that is measured before its input changes.
        """
        from scipy.signal import cont2discrete

        a, b, c, d = (np.atleast_2d(np.array(getattr(system, name), dtype=float)) for name in "ABCD")
        own = None if system.dt is True else system.dt
        step = step or own
        if not step or (own and not np.isclose(own, step)):
            raise cosim.InputError("Give step in seconds. For a system in discrete time it must be the system's dt.")
        if not system.dt:
            a, b, *_ = cont2discrete((a, b, c, d), step)
        if d.any():
            held = d.shape[1]
            a, b, c = np.pad(a, (0, held)), np.vstack([b, np.eye(held)]), np.hstack([c, d])
        return cls(float(step), dict(inputs), dict(outputs), a, b, c)

    @classmethod
    def from_json(cls, text: str, origin: str = "the text") -> "LinearModel":
        with FORMAT.loads(text, origin) as stored:
            inputs, outputs = ({n: Scale(**s) for n, s in stored[side].items()} for side in ("inputs", "outputs"))
            rest = (stored[key] for key in ("A", "B", "C", "drift", "covariance", "provenance"))
            return cls(float(stored["step"]), inputs, outputs, *rest)

    def to_json(self) -> str:
        sides = {side: {n: s.model_dump() for n, s in getattr(self, side).items()} for side in ("inputs", "outputs")}
        matrices = {key: getattr(self, key) for key in ("A", "B", "C", "drift", "covariance")}
        return FORMAT.dumps({"provenance": self.provenance, "step": self.step, **sides, **matrices})


def _sparse(matrix: Array) -> ca.DM:
    return ca.sparsify(ca.DM(matrix))
