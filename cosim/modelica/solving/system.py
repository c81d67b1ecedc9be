"""From source files to solved equations."""

import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cosim.modelica.reading.flat import FlatModel
from cosim.modelica.solving.dynamics import Dynamics
from cosim.modelica.solving.initial import Start
from cosim.modelica.solving.sorting import VanishingFactorError
from cosim.modelica.sources import Sources
from cosim.modelica.translating.dae import Dae
from cosim.modelica.translating.variables import Variables
from cosim.support.errors import InputError
from cosim.support.size_limits import size_limit

_FRAMES_PER_LEVEL = 50


@dataclass(frozen=True)
class System:
    variables: Variables
    dynamics: Dynamics
    start: Start


def translate(sources: Sources, modifications: Mapping[str, str]) -> System:
    with tempfile.TemporaryDirectory() as scratch, _deep_stack(sources):
        flat = FlatModel(sources, modifications, Path(scratch).resolve())
        frozen: set[str] = set()
        while True:
            variables = Variables(flat, frozen)
            dae = Dae(variables)
            try:
                dynamics = Dynamics(dae)
                system = System(variables, dynamics, Start(dae, dynamics))
                break
            except VanishingFactorError as error:
                frozen = frozen | set(error.parameters)
    for name in variables.symbols.frozen & variables.by_name.keys():
        variables.by_name[name].kind = "constant"
    return system


@contextmanager
def _deep_stack(sources: Sources) -> Iterator[None]:
    """Room for as much nesting as is allowed."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(before + _FRAMES_PER_LEVEL * size_limit("NESTING"))
    try:
        yield
    except RecursionError as error:
        message = f"{sources.roots[0]}: {sources.model} nests too deeply. Simplify it, or raise COSIM_MAX_NESTING."
        raise InputError(message) from error
    finally:
        sys.setrecursionlimit(before)
