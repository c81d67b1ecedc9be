"""Which of an FMU's variables become ports, and moving their values to and from the bus's form."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.fmu.description import Description
from cosim.fmu.variables import Value, Variable
from cosim.support.arrays import Array
from cosim.support.errors import raise_together, suggest


class PortChoice:
    def __init__(
        self,
        description: Description,
        hold: Sequence[str],
        expose: Sequence[str],
        mean: Sequence[str],
        bound: Collection[str],
    ) -> None:
        """A tunable parameter that is `bound` to a signal becomes an input."""
        variables, inputs, faults = description.variables, description.ports("input"), list[str]()
        readable = {name: v for name, v in variables.items() if v.can_be_port and name not in inputs}
        numbers = {name: v for name, v in readable.items() if v.dtype is not str}
        held = _matching(hold, inputs, "hold: '{}' is not an input.", faults)
        exposed = _matching(expose, readable, "expose: the FMU has no variable '{}' to read.", faults)
        averaged = _matching(mean, numbers, "mean: the FMU has no number '{}' to read.", faults)
        parameters = [v for v in description.parameters if v.name in bound and v.name not in exposed]
        faults += [
            f"bind: the parameter '{v.name}' is not tunable, so it cannot follow a signal. Set it under parameters."
            for v in parameters
            if not v.is_tunable
        ]
        faults += [f"mean: '{name}.mean' is a variable already." for name in averaged if f"{name}.mean" in variables]
        raise_together(faults)

        self.held, self.averaged = list(held), list(averaged)
        driven = [*(variable for name, variable in inputs.items() if name not in held), *parameters]
        read = description.ports("output") | exposed
        # Texts go last, so that the numbers are one stretch of the bus's flat array.
        self.inputs, self.read = (sorted(side, key=lambda v: v.dtype is str) for side in (driven, read.values()))
        self.text_inputs, self.text_outputs = (
            [variable.name for variable in side if variable.dtype is str] for side in (self.inputs, self.read)
        )
        self.means = list(map(_mean_of, averaged.values()))
        self.numeric_outputs = [*(variable for variable in self.read if variable.dtype is not str), *self.means]
        self.outputs = [*self.numeric_outputs, *(variable for variable in self.read if variable.dtype is str)]

    def flat(self, inputs: Mapping[str, Any]) -> dict[str, list[Value]]:
        return {name: np.ravel(value).tolist() for name, value in inputs.items()}

    def within_bounds(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """The first step names a value that is left out here."""
        bounds = {variable.name: variable.bounds for variable in self.inputs if variable.dtype is not str}
        return {
            name: value
            for name, value in inputs.items()
            if name not in bounds or np.all((bounds[name][0] <= value) & (value <= bounds[name][1]))
        }

    def by_name(self, numbers: Array, texts: Sequence[str]) -> dict[str, Any]:
        values: dict[str, Any] = dict(zip(self.text_outputs, texts, strict=True))
        for variable in self.numeric_outputs:
            values[variable.name], numbers = numbers[: variable.size].reshape(variable.shape), numbers[variable.size :]
        return values


def _matching(
    patterns: Sequence[str], known: Mapping[str, Variable], fault: str, faults: list[str]
) -> dict[str, Variable]:
    """`*` and `?` are wildcards. Brackets are not, since names have them."""
    found: dict[str, Variable] = {}
    for pattern in patterns:
        wildcards = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."))
        if not (names := [pattern] if pattern in known else list(filter(wildcards.fullmatch, known))):
            faults.append(f"{fault.format(pattern)} {suggest(pattern, known)}")
        found |= {name: known[name] for name in names}
    return found


def _mean_of(variable: Variable) -> Variable:
    return replace(
        variable,
        name=f"{variable.name}.mean",
        description=f"The mean of {variable.name} over the step that ended here",
        type="Real",
        min=-math.inf,
        max=math.inf,
        items={},
    )
