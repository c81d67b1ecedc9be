"""The values that a user sets on an FMU, checked against its description."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pydantic

from cosim.components.ports import element_names
from cosim.fmu.archive import Archive, find_fmu, is_modelica
from cosim.fmu.description import Description
from cosim.fmu.variables import Value, Variable
from cosim.support.errors import InputError, raise_together, suggest
from cosim.support.units import conversion

_WITH_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+)\s*+((?:1/|[^\d\s.,]).*)")


def flattened(table: Any, prefix: str = "") -> Any:
    """TOML takes `pipe.L = 3` for a table in a table, where the FMU has one dotted name."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, Mapping):
            flat.update(flattened(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return flat


Parameters = Annotated[dict[str, Any], pydantic.BeforeValidator(flattened)]


class Configuration(NamedTuple):
    archive: Archive
    description: Description
    """With the shapes that its arrays take."""
    values: dict[str, list[Value]]
    """What is left to set on the FMU, each flat."""
    structure: dict[str, Any]
    """What was compiled into it."""


def configure(source: Path, model: str | None, parameters: Mapping[str, Any], **options: Any) -> Configuration:
    """Find or build a plant's FMU, and check `parameters` against it. `options` are those of `build`."""
    archive, given = find_fmu(source, model, **options), flattened(parameters)
    # OpenModelica shows a parameter that sets the structure as a calculated one.
    constants = [
        name
        for name, variable in archive.description.variables.items()
        if variable.is_constant
        or (archive.description.is_from_openmodelica and variable.causality == "calculatedParameter")
    ]
    variables, compiled_in = archive.description.variables, constants if is_modelica(source) else []
    structure = {name: _in_own_unit(variables[name], given.pop(name)) for name in compiled_in if name in given}
    if structure:
        archive = find_fmu(source, model, structure, **options)
    return Configuration(archive, *_resolve(archive.description, given), structure)


def _resolve(description: Description, parameters: Mapping[str, Any]) -> tuple[Description, dict[str, list[Value]]]:
    given = {description.aliases.get(name, name): value for name, value in parameters.items()}
    structural = [v.name for v in description.variables.values() if v.causality == "structuralParameter"]
    sizes = _checked(description, {name: given[name] for name in structural if name in given})
    description = description.resized(sizes)
    return description, _checked(description, given)


def _checked(description: Description, given: Mapping[str, Any]) -> dict[str, list[Value]]:
    values: dict[str, list[Value]] = {}
    faults = []
    for name, value in given.items():
        try:
            _add(description.variables, values, name, value)
        except InputError as error:
            faults.append(f"parameters: {error}")
    raise_together(faults)
    return values


def _add(variables: Mapping[str, Variable], values: dict[str, list[Value]], name: str, value: Any) -> None:
    array = np.array(value, dtype=object)
    elements = element_names(name, array.shape)
    whole = variables.get(name.rpartition("[")[0])
    if variable := variables.get(name):
        if array.shape not in (variable.shape, ()) and not (variable.shape and array.shape == (variable.size,)):
            wanted = f"has the shape {list(variable.shape)}" if variable.shape else "is a single value"
            raise InputError(f"'{name}' {wanted}, but is given values of the shape {list(array.shape)}.")
        values[name] = [_converted(variable, item) for item in array.flat] * (1 if array.shape else variable.size)
    elif whole and not array.shape and name in (places := element_names(whole.name, whole.shape)):
        values.setdefault(whole.name, whole.start_values())[places.index(name)] = _converted(whole, value)
    elif array.shape and array.size and elements[0] in variables:  # FMI 2 has a variable for each element
        for element, item in zip(elements, array.flat, strict=True):
            _add(variables, values, element, item)
        beyond = (element_names(name, np.add(array.shape, axis).tolist())[-1] for axis in np.eye(array.ndim, dtype=int))
        if left := next((element for element in beyond if element in variables), None):
            raise InputError(f"'{name}' is given too few values: there is none for {left}.")
    else:
        settable = [other for other, variable in variables.items() if variable.is_settable]
        raise InputError(f"the FMU has no variable '{name}'. {suggest(name, settable)}")


def _converted(variable: Variable, value: Any) -> Value:
    name = variable.name
    if not variable.is_accessible:
        raise InputError(f"'{name}' is binary or belongs to a clock, and cannot be set.")
    if not variable.is_settable:
        raise InputError(f"'{name}' is constant or computed from others. Set those instead.")
    if variable.items:
        number = variable.items.get(value) if isinstance(value, str) else value
        if number not in variable.items.values():
            raise InputError(f"'{name}' cannot be {value!r}. It is one of: {variable.stated_bounds}.")
        value = number
    if variable.dtype is str:
        if not isinstance(value, str) or "\0" in value:
            raise InputError(f"'{name}' is a string, and cannot be {value!r}. Put its text in quotes.")
        return value
    value = _in_own_unit(variable, value)
    is_number = isinstance(value, int | float) and abs(value) < 1e308
    if not is_number or (variable.dtype is not float and variable.dtype(value) != value):
        raise InputError(f"'{name}' is of type {variable.type}, and cannot be {value!r}.")
    low, high = variable.bounds
    if not low <= value <= high:
        raise InputError(f"'{name}' = {value} is outside its bounds [{low:g}, {high:g}].")
    converted: Value = variable.dtype(value)
    return converted


def _in_own_unit(variable: Variable, value: Any) -> Any:
    """A text such as "20 degC" as a number."""
    if variable.dtype is not float or not isinstance(value, str) or not (match := _WITH_UNIT.fullmatch(value.strip())):
        return value
    if variable.unit is None:
        raise InputError(f"'{variable.name}' declares no unit, so {value!r} cannot be converted. Give a bare number.")
    try:
        factor, offset = conversion(match[2], variable.exact_unit, difference=variable.difference)
    except InputError as error:
        raise InputError(f"'{variable.name}' cannot be {value!r}: {error}") from error
    return float(match[1]) * factor + offset
