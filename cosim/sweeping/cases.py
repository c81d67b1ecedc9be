"""The cases of a sweep: a grid, times random samples, times seeds."""

import datetime
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from cosim.config.settings import read_overrides
from cosim.reporting.case_table import short_key
from cosim.support.errors import InputError, suggest

Values = dict[str, Any]
"""Plain data by dotted key."""

_MOST_CASES = 1_000_000
_CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
_RANGE = re.compile(r"(-?\d+)\.\.(-?\d+)")
_SPACINGS: dict[str, Callable[..., Any]] = {"linspace": np.linspace, "geomspace": np.geomspace}
_DISTRIBUTIONS: dict[str, tuple[str, Callable[..., bool], Callable[..., Any]]] = {
    "uniform": ("(LOW, HIGH), with LOW < HIGH", lambda a, b: a < b, lambda g, a, b: g.uniform(a, b)),
    "loguniform": (
        "(LOW, HIGH), with 0 < LOW < HIGH",
        lambda a, b: 0 < a < b,
        lambda g, a, b: math.exp(g.uniform(math.log(a), math.log(b))),
    ),
    "normal": ("(MEAN, DEVIATION), with DEVIATION > 0", lambda _, b: b > 0, lambda g, a, b: g.normal(a, b)),
    "integers": (
        "(LOW, HIGH), with whole numbers and LOW < HIGH",
        lambda a, b: isinstance(a, int) and isinstance(b, int) and a < b,
        lambda g, a, b: int(g.integers(a, b, endpoint=True)),
    ),
}


def expand(
    listed: Iterable[Mapping[str, Any]] | None,
    grid: Mapping[str, Any],
    random: Mapping[str, str],
    samples: int | None,
    seeds: int | str | Iterable[int] | None,
    seed: int,
) -> list[Values]:
    """Each combination, once. The seed changes fastest."""
    if bool(random) != (samples is not None) or (samples is not None and samples < 1):
        raise InputError("Give --random with --samples N, the number of draws, which is at least 1.")
    axes = [] if listed is None else [[plain(case, "cases") for case in listed]]
    axes += [[{key: value} for value in _grid_values(key, values)] for key, values in grid.items()]
    if samples:
        draws = [_draws(key, text, _counted(samples), seed) for key, text in random.items()]
        axes.append([dict(zip(random, sample, strict=True)) for sample in zip(*draws, strict=True)])
    if seeds is not None:
        axes.append([{"seed": value} for value in _seeds(seeds)])
    if not axes or not all(axes):
        raise InputError("There is nothing to sweep. Give --grid KEY=A,B,C, --random KEY=DISTRIBUTION or --seeds N.")
    refuse_repeats([key for axis in axes for key in keys_of(axis)])
    _counted(math.prod(map(len, axes)))
    cases = ({key: value for part in parts for key, value in part.items()} for parts in itertools.product(*axes))
    return list({identity(case): case for case in cases}.values())


def keys_of(cases: Iterable[Values]) -> list[str]:
    return list(dict.fromkeys(key for case in cases for key in case))


def identity(values: Values) -> str:
    return json.dumps({short_key(key): value for key, value in values.items()}, sort_keys=True)


def refuse_repeats(keys: Sequence[str]) -> None:
    short = list(map(short_key, keys))
    for key in short:
        if short.count(key) > 1:
            raise InputError(f"'{key}' is given twice. Give each key once, with all its values: KEY=A,B,C.")


def is_numeric(value: Any) -> bool:
    """Such a value names no file and no key."""
    if isinstance(value, list):
        return all(map(is_numeric, value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_free(key: str, value: Any) -> bool:
    """Whether a case can differ from another in this, and yet be checked and sent with it."""
    return is_numeric(value) and not re.match(r"variables\..*\.", key)


def plain(value: Any, place: str) -> Any:
    """`value` as data that JSON carries to another process unchanged."""
    if isinstance(value, Mapping):
        return {str(key): plain(item, f"{place}: {key}") for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), place)
    if isinstance(value, list | tuple | range):
        return [plain(item, place) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Fraction | datetime.date | datetime.time):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return json.loads(json.dumps(value)) if type(value).__module__ != "builtins" else value  # such as an enum
    raise InputError(
        f"{place}: a {type(value).__name__} cannot be sent to another process. "
        "Give numbers, text, lists and tables, and name a class as file.py:Class."
    )


def read_assignments(option: str, assignments: Sequence[str] | None) -> dict[str, str]:
    """The KEY=TEXT of a command line option, as texts by key."""
    parts = [assignment.partition("=") for assignment in assignments or []]
    for key, equals, text in parts:
        if not key.strip() or not equals:
            raise InputError(f"{option} {key}{equals}{text}: write it as KEY=..., as `cosim sweep --help` shows.")
    refuse_repeats([key.strip() for key, _, _ in parts])
    return {key.strip(): text for key, _, text in parts}


def _counted(cases: int) -> int:
    if cases > _MOST_CASES:
        raise InputError(f"That makes {cases:,} cases, and a sweep takes {_MOST_CASES:,}. Draw --random samples.")
    return cases


def _grid_values(key: str, values: Any) -> list[Any]:
    place = f"--grid {key}"
    if isinstance(values, str):
        values = _read_values(values.strip(), f"{place}={values}")
    if isinstance(values, Mapping) or not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"{place}: give a list of one or more values.")
    return [plain(value, place) for value in values]


def _read_values(text: str, place: str) -> list[Any]:
    if span := _RANGE.fullmatch(text):
        lowest, highest = int(span[1]), int(span[2])
        return list(range(lowest, lowest + _counted(highest - lowest + 1)))
    if re.fullmatch(r"[-\d.]*\d\.\.[-\d.]+", text):
        raise InputError(f"{place}: FIRST..LAST takes whole numbers. For others write linspace(FIRST, LAST, COUNT).")
    if not (call := _CALL.fullmatch(text)):
        return _split(text, place)
    if call[1] not in _SPACINGS:
        hint = "Give a distribution to --random." if call[1] in _DISTRIBUTIONS else suggest(call[1], _SPACINGS)
        raise InputError(f"{place}: '{call[1]}' makes no grid. {hint}")
    match _split(call[2], place):
        case [int(first) | float(first), int(last) | float(last), int(count)] if count > 0 and (
            call[1] == "linspace" or first * last > 0
        ):
            return [float(f"{value:.12g}") for value in _SPACINGS[call[1]](first, last, _counted(count))]
    raise InputError(f"{place}: write it as {call[1]}(FIRST, LAST, COUNT), like {call[1]}(0.5, 2, 4).")


def _split(text: str, place: str) -> list[Any]:
    """Values between commas, each read as `--set` reads one. A comma in brackets or quotes parts nothing."""
    items, depth = [""], 0
    for token in re.findall(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    if depth or not all(item.strip() for item in items):
        raise InputError(f"{place}: a value is missing or a bracket is open. Write values like 1,2,3 or [0,1],[0,2].")
    return [plain(read_overrides([f"value={item}"])["value"], place) for item in items]


def _draws(key: str, text: str, samples: int, seed: int) -> list[Any]:
    """Each key has its own stream, so that more samples or further keys leave the earlier draws as they were."""
    place = f"--random {key}={text}"
    call = _CALL.fullmatch(text.strip()) if isinstance(text, str) else None
    if not call or call[1] not in (known := [*_DISTRIBUTIONS, "choice"]):
        hint = suggest(call[1], known) if call else "Write it like 'uniform(0.5, 2)'."
        raise InputError(f"{place}: this is not a distribution. {hint}")
    arguments = _split(call[2], place)
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(short_key(key).encode())))
    if call[1] == "choice":
        return [arguments[generator.integers(len(arguments))] for _ in range(samples)]
    usage, allows, draw = _DISTRIBUTIONS[call[1]]
    numbers = all(type(argument) in (int, float) and math.isfinite(argument) for argument in arguments)
    if len(arguments) != 2 or not numbers or not allows(*arguments):
        raise InputError(f"{place}: write it as {call[1]}{usage}.")
    return [draw(generator, *arguments) for _ in range(samples)]


def _seeds(seeds: int | str | Iterable[int]) -> list[int]:
    values: Any = seeds
    if isinstance(seeds, str):
        values = int(seeds) if seeds.strip().isdecimal() else _read_values(seeds.strip(), f"--seeds {seeds}")
    values = plain(list(values) if isinstance(values, Iterable) else values, "--seeds")
    values = list(range(_counted(values))) if isinstance(values, int) else values
    if not isinstance(values, list) or not values or not all(type(value) is int and value >= 0 for value in values):
        raise InputError(f"--seeds {seeds}: give how many (8), a range (1..8) or a list (1,5,9), none below 0.")
    return values
