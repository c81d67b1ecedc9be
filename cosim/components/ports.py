"""What a component reads and writes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from cosim.support.errors import InputError
from cosim.support.size_limits import check_size

Role = Literal["input", "output", "disturbance", "diagnostic"]

_NUMBERS = (bool, int, float)


@dataclass(frozen=True)
class Port:
    """One input or output of a component. A bare unit, such as "degC", stands for `Port("degC")`."""

    unit: str | None = None
    """None leaves the unit undeclared, which fits any; "1" is a pure number."""
    description: str = ""
    _: KW_ONLY
    dtype: type = float
    shape: tuple[int, ...] = ()
    min: float | None = None
    max: float | None = None
    """A value outside `min` and `max` is a fault and stops the run. Operating limits belong in the scenario."""
    difference: bool = False
    """The value is a difference, so that K and degC convert without an offset."""
    delayed: bool = False
    """An input that reads the value of the step before, and `initial` at the first step."""
    initial: float = 0.0
    role: Role | None = None
    """An output's role, where the one that follows from the wiring is wrong."""

    def __post_init__(self) -> None:
        if self.dtype not in (*_NUMBERS, str):
            raise InputError(f"A port's dtype is float, int, bool or str, not {self.dtype!r}.")
        if not isinstance(self.shape, tuple) or not all(isinstance(n, int) and n > 0 for n in self.shape):
            raise InputError(f"A port's shape is a tuple of sizes, like (3,), not {self.shape!r}.")
        if self.shape:
            check_size("ARRAY_SIZE", self.size, f"The shape {list(self.shape)}")

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Signal:
    """A named value on the bus, with its one writer."""

    name: str
    port: Port
    writer: str
    role: Role
    start: int
    """Its first column in the bus's row of values."""

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.port.size)


@dataclass(frozen=True)
class Link:
    """An input port and the signal that it reads, as signal * factor + offset."""

    name: str
    port: Port
    signal: Signal
    origin: Signal
    """The signal itself, where `signal` is its measurement."""
    factor: float
    offset: float


def fits(written: type, read: type) -> bool:
    """A port may read a signal of its own type, or a narrower number."""
    return written is read or (str not in (written, read) and _NUMBERS.index(written) < _NUMBERS.index(read))


def element_names(name: str, shape: Sequence[int]) -> list[str]:
    """A name for each scalar of an array, counted from 1 as in Modelica and FMI."""
    indices = itertools.product(*(range(1, size + 1) for size in shape))
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in indices]
