"""A prediction model from the equations of a Modelica model, and the file of one with fitted parameters."""

import copy
import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import casadi as ca
import numpy as np
import pydantic

import cosim
from cosim_controllers.models.base import Model, Scale, means_and_spreads
from cosim_controllers.models.integration import integrator
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.storage import Format, save_text

FORMAT = Format("cosim-equations", version=1, what="model", command="cosim identify")


class EquationModel(Model):
    """Its inputs and outputs are those of the Modelica model, and `NAME.mean` for each output in `mean`.

    Its state is that of the equations, then each output that an input acts on at once, then the means.
    """

    def __init__(
        self,
        source: Path,
        model: str | None = None,
        parameters: dict[str, float] | None = None,
        libraries: list[Path] | None = None,
        mean: list[str] | None = None,
        substeps: pydantic.PositiveInt | None = None,
    ) -> None:
        self._source, self._libraries, self._name = Path(source), [Path(path) for path in libraries or []], model
        self.parameters, self._means, self.substeps = dict(parameters or {}), list(mean or []), substeps
        self.provenance: dict[str, Any] = {}
        self._ode = ode = cosim.equations(source, model=model, parameters=parameters, libraries=self._libraries)
        if not (ode.states and ode.inputs and ode.outputs):
            raise cosim.InputError(f"{source}: to predict with, {ode.model} needs a state, an input and an output.")
        if any(function.sparsity_jac(0, 0).nnz() for function in (ode.derivative_function, ode.output_function)):
            raise cosim.InputError(f"{source}: {ode.model} reads `time`. To predict with it, make that part an input.")
        for name in (name for name in self._means if name not in ode.outputs):
            raise cosim.InputError(f"{source} has no output '{name}' to average. {cosim.suggest(name, ode.outputs)}")
        self._values = np.array([ode.starts[name] for name in ode.parameters])
        self._held = sorted(set(ode.output_function.sparsity_jac(2, 0).row()))
        self._averaged = [ode.outputs.index(name) for name in self._means]
        self.inputs = {name: self._scale(name) for name in ode.inputs}
        self.outputs = {name: self._scale(name) for name in ode.outputs}
        self.outputs |= {f"{name}.mean": self._scale(name) for name in self._means}

    def _scale(self, name: str) -> Scale:
        """Equations do not tell how far a signal moves, unless it has a min and a max."""
        ode = self._ode
        (low, high), size = ode.bounds[name], abs(ode.starts[name]) or ode.nominals[name]
        spread = (high - low) / 4 if 0 < high - low < math.inf else size / 10
        return Scale(unit=ode.units[name] or None, mean=ode.starts[name], spread=spread)

    @property
    def start(self) -> Array:
        x = self._ode.initial_function(self._values)
        y = self._ode_outputs(x, means_and_spreads(self.inputs)[0]).full().ravel()
        return np.concatenate([x.full().ravel(), y[self._held], y[self._averaged]])

    @property
    def step_outputs(self) -> Collection[str]:
        return [*super().step_outputs, *(self._ode.outputs[index] for index in self._held)]

    def _ode_outputs(self, x: Any, v: Any) -> Any:
        return self._ode.output_function(0, x, v, self._values)

    def advance(self, x: Any, v: Any) -> Any:
        n, zeros = len(self._ode.states), np.zeros(len(self._averaged))

        def slope(z: Any, v: Any) -> Any:
            of_means = self._ode_outputs(z[:n], v)[self._averaged, 0] / self.step
            return ca.vertcat(self._ode.derivative_function(0, z[:n], v, self._values), of_means)

        start = np.append(self.start[:n], zeros)
        step = integrator(slope, start, *means_and_spreads(self.inputs), self.step, self.substeps)
        z = step(ca.vertcat(x[:n], zeros), v)
        return ca.vertcat(z[:n], self._ode_outputs(z[:n], v)[self._held, 0], z[n:, 0])

    def output(self, x: Any) -> Any:
        n = len(self._ode.states)
        outputs = ca.vertsplit(self._ode_outputs(x[:n], means_and_spreads(self.inputs)[0]))
        for place, index in enumerate(self._held, n):
            outputs[index] = x[place]
        return ca.vertcat(*outputs, x[n + len(self._held) :, 0])

    def value_of(self, name: str) -> tuple[float, float, float]:
        """A parameter's value, its min and its max."""
        if name not in (names := self._ode.parameters):
            raise cosim.InputError(f"{self._source} has no parameter '{name}' to fit. {cosim.suggest(name, names)}")
        return float(self._values[names.index(name)]), *self._ode.bounds[name]

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """A copy with other values, which needs no new translation."""
        changed = copy.copy(self)
        changed.parameters, changed._values = self.parameters | dict(values), self._values.copy()
        changed._values[[self._ode.parameters.index(name) for name in values]] = list(values.values())
        return changed

    @classmethod
    def from_json(cls, text: str, origin: str = "the text", folder: Path = Path()) -> "EquationModel":
        with FORMAT.loads(text, origin) as stored:
            source, *libraries = (_found(path, folder) for path in (stored["source"], *stored["libraries"]))
            model = cls(source, stored["model"], stored["parameters"], libraries, stored["mean"], stored["substeps"])
            model.provenance = stored["provenance"]
            return model if stored["step"] is None else model.at_step(float(stored["step"]))

    def to_json(self, folder: Path | None = None) -> str:
        """With paths that start from `folder`, or else absolute ones."""
        source, *libraries = _stored([self._source, *self._libraries], folder)
        content = {"provenance": self.provenance, "step": getattr(self, "step", None), "source": source}
        settings = {"model": self._name, "parameters": self.parameters, "mean": self._means, "substeps": self.substeps}
        return FORMAT.dumps({**content, "libraries": libraries, **settings})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        return save_text(self.to_json(Path(path).parent), path, overwrite)


def _stored(paths: Sequence[Path], folder: Path | None) -> list[str]:
    def stored(path: Path) -> Path:
        if not path.exists():  # the name of a shipped plant
            return path
        return path.absolute() if folder is None else Path(os.path.relpath(path.resolve(), folder.resolve()))

    return [stored(path).as_posix() for path in paths]


def _found(path: str, folder: Path) -> Path:
    return folder / path if (folder / path).exists() else Path(path)
