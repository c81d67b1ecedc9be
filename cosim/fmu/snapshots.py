"""An FMU's saved state, with the settings that it was saved under.

A run may be branched with other settings. Each change must then take effect, or be refused.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim.fmu.method import Method
from cosim.fmu.parameters import Configuration
from cosim.fmu.variables import Value
from cosim.support.errors import InputError, raise_together

_VERSION = 1

Changes = dict[str, list[Value]]


class Snapshots:
    """A state is one array: a line of JSON for the settings, one for what runs beside the FMU, and the FMU's bytes.

    A branch merges states key by key, and these parts must never be mixed with those of another state.
    """

    def __init__(
        self, configured: Configuration, method: Method, warm_up: float, held: Sequence[str], stop: float
    ) -> None:
        self._stop = None if configured.description.is_ours else stop  # which ours do not keep
        self._name, self._variables = configured.archive.path.name, configured.description.variables
        self._values, self._held = configured.values, held
        self._fixed = {
            "format": _VERSION,
            "parameters": configured.structure,
            "source": configured.description.token,
            "interface": method.interface,
            "tolerance": method.tolerance if method.interface == "cs" else None,  # it is part of the FMU's state
            "warm_up": warm_up,
        }
        self._settings = json.dumps([self._fixed, self._values, held]).encode()

    def pack(self, fmu: bytes, stepper: list[Any], warned: list[str]) -> dict[str, Any]:
        lines = (self._settings, json.dumps([stepper, warned, self._stop]).encode(), fmu)
        return {"fmu": np.frombuffer(b"\n".join(lines), np.uint8)}

    def lasts_to_the_end(self, state: Mapping[str, Any]) -> bool:
        """An FMU may keep its stop time in its state, and would then refuse to go on past it."""
        _, beside, _ = np.asarray(state["fmu"], np.uint8).tobytes().split(b"\n", 2)
        return all(stop is None or self._stop is None or stop >= self._stop for stop in json.loads(beside)[2:])

    def unpack(self, state: Mapping[str, Any]) -> tuple[bytes, list[Any], list[str], Changes]:
        """What `pack` was given, and the values to set once it is restored."""
        settings, beside, fmu = np.asarray(state["fmu"], np.uint8).tobytes().split(b"\n", 2)
        stepper, warned, *_ = json.loads(beside)
        return fmu, stepper, warned, {} if settings == self._settings else self._changes(*json.loads(settings)[:2])

    def _changes(self, fixed: Mapping[str, Any], before: Changes) -> Changes:
        for key, value in self._fixed.items():
            if fixed[key] != value:
                raise InputError(
                    f"{key}: the state of {self._name} was saved with {fixed[key] or 'the default'}, "
                    f"and cannot go on with {value or 'the default'}. Start a new run."
                )
        changes, faults = {}, []
        for name in dict.fromkeys([*before, *self._values, *self._held]):
            variable = self._variables[name]
            old, new = (values.get(name, variable.start_values()) for values in (before, self._values))
            if name in self._held or (old != new and variable.is_tunable):
                changes[name] = new
            elif old != new:
                faults.append(
                    f"parameters: '{name}' acts only when the FMU starts, so a saved run cannot go on with another "
                    f"value. Keep {old if variable.shape else old[0]!r}, or start a new run."
                )
        raise_together(faults)
        return changes
