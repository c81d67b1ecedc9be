"""Units, checked and converted once, before the first step."""

import functools
import json
import math
import re
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from cosim.support.cache import cached
from cosim.support.errors import InputError

_SI_BASE = {
    "kilogram": "kg",
    "meter": "m",
    "second": "s",
    "ampere": "A",
    "kelvin": "K",
    "mole": "mol",
    "candela": "cd",
    "radian": "rad",
}

_SPELLINGS = {
    r"(?:deg(?:rees?)?[ ._]*|grad |[°º˚] ?)c(?:elsius)?|celsius|℃": "degC",
    r"(?:deg(?:rees?)?[ ._]*|[°º˚] ?)f(?:ahrenheit)?|℉": "degF",
    r"(?:deg[ ._]*|°)k": "K",
    r"w/(m[2²]?)[·*. ]?k": r"W/(\1*K)",
    r"(k?)j/(kg|m3)[·*. ]?k": r"\1J/(\2*K)",
    r"r/min|u/min": "rpm",
    # No letter case gives these another meaning, as it would MW and mW.
    **{unit: unit for unit in ("kW", "kWh", "kJ", "kPa", "kg/s", "kg/h", "l/s", "l/min", "m3/h", "m3/s", "bar", "rpm")},
}
"""How people write units in a header, in any letter case."""

_WORDS = {
    **{"€": "EUR", "$": "USD", "£": "GBP", "Nm3": "normal_cubic_meter", "Nm³": "normal_cubic_meter"},
    **{f"{prefix}Nm": f"({prefix}N*m)" for prefix in ("", "m", "k", "M")},
    **{
        "rev": "revolution",
        "ct": "eurocent",
        "pu": "dimensionless",
        "Ohm": "ohm",
        "kOhm": "kohm",
        "mOhm": "mohm",
        "MOhm": "Mohm",
    },
}
"""Words within a unit that pint lacks, or takes for something else: Nm for a measure of yarn, ct for a carat."""
_WORD = re.compile(rf"(?<![A-Za-z_])({'|'.join(map(re.escape, sorted(_WORDS, key=len, reverse=True)))})(?![A-Za-z_])")
_CURRENCIES = "EUR USD GBP CHF DKK NOK SEK ISK PLN CZK HUF RON BGN TRY CAD AUD NZD JPY CNY KRW INR BRL MXN ZAR"
_DEFINITIONS = (
    *(f"{currency} = [currency_{currency}]" for currency in _CURRENCIES.split()),
    "eurocent = 0.01 * EUR",
    "normal_cubic_meter = [normal_volume]",
    "reactive_volt_ampere = volt * ampere = var",
    "cubic_feet_per_minute = foot ** 3 / minute = cfm",
    "gallons_per_minute = gallon / minute = gpm",
    "liters_per_minute = liter / minute = lpm",
)
_DEFINED = re.compile(r"(.+) \(= (\S+) (\S+)(?: \+ (\S+))?\)")
"""A unit with its meaning: `ton (= 1000 kg)`, or with an offset `degRe (= 1.25 K + 273.15)`."""


_Answer = TypeVar("_Answer")


def _remembered(function: Callable[..., _Answer]) -> Callable[..., _Answer]:
    """Keep its answers, which must be JSON, in the cache: loading pint is half of a run's start."""

    @functools.cache
    def answer(*question: Any) -> Any:
        def write(path: Path) -> None:
            path.write_text(json.dumps(function(*question)), encoding="utf-8")

        try:
            file = cached("unit.json", [function.__name__, repr(question), *_authorities()], write)
            return json.loads(file.read_text(encoding="utf-8"))
        except (OSError, ValueError):  # a cache that cannot be used, or a refusal, which is then raised again
            return function(*question)

    return answer


@functools.cache
def _authorities() -> tuple[str, str]:
    return version("pint"), Path(__file__).read_text(encoding="utf-8")


@functools.cache
def _registry() -> Any:
    import pint  # slow to load, and not needed while the units on both ends read the same

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


@functools.cache
def _parse(unit: str) -> Any:
    """A pint unit from pint's own spelling or Modelica's (`J/(kg.K)`, `m3`, `m.s-1`)."""
    if defined := _DEFINED.fullmatch(unit):
        return _define(*defined.groups()[1:])
    matches = ((re.fullmatch(pattern, unit, re.IGNORECASE), usual) for pattern, usual in _SPELLINGS.items())
    text = next((match.expand(usual) for match, usual in matches if match), unit)
    text = _WORD.sub(lambda word: _WORDS[word[0]], text)
    text = re.sub(r"(?<=[A-Za-z])(-?\d+)(?![A-Za-z_])", r"**\1", text)
    text = re.sub(r"(?<=[\w)])[.·](?=[^\d])", "*", text)
    try:
        return _registry().parse_units(text)
    except Exception as error:  # pint's parser raises many kinds
        raise InputError(f"'{unit}' is not a known unit. Write it like degC, K, kW, kg/s or 1.") from error


@functools.cache
def _define(factor: str, base: str, offset: str | None) -> Any:
    name = "defined_" + re.sub(r"\W", lambda sign: f"_{ord(sign[0])}_", f"{factor} {base} {offset}")
    try:
        shift = f"; offset: {float(offset)!r}" if offset else ""
        _registry().define(f"{name} = {float(factor)!r} * ({_parse(base)}){shift}".replace("(dimensionless)", "1"))
    except ValueError as error:
        raise InputError(f"'{factor} {base}' does not define a unit. Write it like ton (= 1000 kg).") from error
    return _registry().parse_units(name)


def defined_unit(name: str, base_unit: Mapping[str, float]) -> str:
    """The unit that FMI's BaseUnit attributes define. Where the name alone would mean another, its meaning is added."""
    factor, offset = base_unit.get("factor") or 1.0, base_unit.get("offset", 0.0)
    powers = {symbol: int(base_unit[symbol]) for symbol in _SI_BASE.values() if base_unit.get(symbol)}
    if (not powers and factor == 1) or _means_the_same(name, tuple(powers.items()), factor, offset):
        return name
    base = ".".join(symbol + ("" if power == 1 else str(power)) for symbol, power in powers.items()) or "1"
    return f"{name} (= {factor:.15g} {base}{f' + {offset:.15g}' if offset else ''})"


@_remembered
def _means_the_same(name: str, powers: tuple[tuple[str, int], ...], factor: float, offset: float) -> bool:
    """Exporters differ on the radian, and some leave out the factor of kW or the offset of degC."""
    if (ours := si_definition(name)) is None:
        return is_unit(name)  # FMI has no way to define a currency or a decibel
    own_factor, own_offset = ours.pop("factor"), ours.pop("offset")
    if {**ours, "rad": 0} != {**dict(powers), "rad": 0}:
        return False
    is_left_out = (factor, offset) == (1, 0)
    return is_left_out or (math.isclose(own_factor, factor, rel_tol=1e-6) and abs(own_offset - offset) < 1e-4)


def is_unit(text: str) -> bool:
    try:
        _parse(text)
    except InputError:
        return False
    return True


def _offset(unit: str) -> float:
    return float(_registry().Quantity(0.0, _parse(unit)).to_base_units().magnitude)


def _span(unit: str) -> Any:
    """A difference of one `unit`."""
    quantity = _registry().Quantity
    return quantity(1.0, _parse(unit)) - quantity(0.0, _parse(unit))


def _is_logarithmic(unit: str) -> bool:
    try:
        zero, one, two = (_registry().Quantity(x, _parse(unit)).to_base_units().magnitude for x in (0.0, 1.0, 2.0))
    except (AttributeError, TypeError):  # pint has no base units for a product such as dB/s, and its releases differ
        return True
    return not math.isclose(two - one, one - zero, rel_tol=1e-6)


def _angle_power(unit: str) -> float:
    return float(dict(_span(unit).to_base_units().unit_items()).get("radian", 0))


def conversion(source: str | None, target: str | None, *, difference: bool = False) -> tuple[float, float]:
    """The factor and offset that turn a value in `source` into `target`. An undeclared unit (None) fits any."""
    if source is None or target is None or source == target:
        return 1.0, 0.0
    if any(
        (defined := _DEFINED.fullmatch(one)) and defined[1] == other
        for one, other in ((source, target), (target, source))
    ):
        return 1.0, 0.0  # the bare name means what its definition says
    factor, offset = _conversion(source, target, difference)
    return factor, offset


@_remembered
def _conversion(source: str, target: str, difference: bool) -> tuple[float, float]:
    if _parse(source) == _parse(target):
        return 1.0, 0.0
    if _is_logarithmic(source) or _is_logarithmic(target):
        raise InputError(
            f"{source} cannot be converted to {target}: a logarithmic unit has no factor. Use one unit at both ends."
        )
    one, other = _span(source), _span(target)
    if one.dimensionality != other.dimensionality:
        raise InputError(f"{source} ({one.dimensionality}) cannot be converted to {target} ({other.dimensionality}).")
    # pint takes the radian for 1, which would make 60 rpm 6.28 Hz.
    if _angle_power(source) != _angle_power(target) and {source, target} != {"rad", "1"}:
        raise InputError(
            f"{source} cannot be converted to {target}: only one has an angle in it, so a factor of 2 pi is in doubt. "
            "Use units with an angle at both ends, such as rpm and rad/s, or at neither."
        )
    size = float(other.to_base_units().magnitude)
    difference = difference or "delta_" in f"{_parse(source)} {_parse(target)}"
    offset = 0.0 if difference else (_offset(source) - _offset(target)) / size
    return float(one.to_base_units().magnitude) / size, offset


@_remembered
def has_offset(unit: str | None) -> bool:
    """Whether zero of `unit` is not nothing, as with degC."""
    return unit is not None and _offset(unit) != 0


@_remembered
def times_seconds(unit: str | None) -> str | None:
    """The unit of the time integral of a signal in `unit`."""
    if unit and (defined := _DEFINED.fullmatch(unit)):
        return f"{defined[1]}·s (= {defined[2]} {defined[3]}.s)".replace(" 1.s)", " s)")
    return None if unit is None else f"({_span(unit).units})*s".replace("(dimensionless)*", "")


def si_definition(unit: str) -> dict[str, float] | None:
    """FMI's BaseUnit attributes for `unit`, or None where it has no SI form."""
    try:
        if _is_logarithmic(unit):
            return None
        base = _span(unit).to_base_units()
        definition = {_SI_BASE[name]: power for name, power in base.unit_items()}
    except (InputError, KeyError):
        return None
    if not all(float(power).is_integer() for power in definition.values()):
        return None
    exponents = {name: int(power) for name, power in definition.items()}
    return {**exponents, "factor": float(base.magnitude), "offset": _offset(unit)}
