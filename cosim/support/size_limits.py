"""The stated limits on the size of a job. They turn a slip, such as a step of 1e-12 s, into a message at once."""

import os
from typing import Literal

from cosim.support.errors import InputError

Size = Literal["STEPS", "HORIZON", "ARRAY_SIZE", "TABLE_STEPS", "NESTING"]

DEFAULTS: dict[Size, tuple[int, str]] = {
    "STEPS": (1_000_000_000, "steps"),
    "HORIZON": (10_000, "steps"),
    "ARRAY_SIZE": (1_000_000, "elements"),
    "TABLE_STEPS": (20_000_000, "steps"),
    "NESTING": (200, "levels of nesting"),
}
"""Each limit, and what it counts. The environment variable `COSIM_MAX_` + its name replaces it."""


def size_limit(name: Size) -> int:
    text = os.environ.get(f"COSIM_MAX_{name}") or str(DEFAULTS[name][0])
    try:
        if (limit := int(float(text))) > 0:
            return limit
    except (ValueError, OverflowError):
        pass
    raise InputError(f"COSIM_MAX_{name} is '{text}'. Give a number above zero, like {DEFAULTS[name][0]}.")


def check_size(name: Size, size: int, subject: str) -> None:
    """Raise an `InputError` if `size` is past the stated limit `name`.

    `subject` starts the message, as in "The horizon has 50,000 steps". It should name the setting and its place.
    """
    if size > (limit := size_limit(name)):
        count = f"{size:,}" if size < 10**21 else "more than 1e21"
        raise InputError(
            f"{subject} has {count} {DEFAULTS[name][1]}, and the limit is {limit:,}. "
            f"If that is meant, raise the limit with the environment variable COSIM_MAX_{name}."
        )
