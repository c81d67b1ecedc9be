"""The values of `--set`, checked against the parameters that they are for."""

from collections.abc import Mapping
from pathlib import Path

from cosim.modelica.reading.instances import declarations, has_prefix, walk
from cosim.modelica.reading.lookup import Instance
from cosim.support.errors import InputError, listing, suggest

_BOOLEANS = {"true": "true", "false": "false", "1": "true", "0": "false", "1.0": "true", "0.0": "false"}


def as_modifiers(settings: Mapping[str, str], model: Instance, name: str, file: Path) -> str:
    parameters = {i.path: i for i in walk(model) if i.built_in and has_prefix(i, "parameter")}
    public = [path for path, parameter in parameters.items() if not _is_protected(parameter)]
    for path in (path for path in settings if path not in public):
        if path not in parameters:
            raise InputError(f"{file}: {name} has no parameter '{path}'. {suggest(path, public)}")
        place = declarations(parameters[path])[0].name.place
        raise InputError(f"{place}: '{path}' is protected. Set a public parameter, or make this one public.")
    return ", ".join(f"{path}={_literal(parameters[path], value, model)}" for path, value in settings.items())


def _is_protected(parameter: Instance) -> bool:
    members = (instance.origin for instance in (parameter, *parameter.ancestors()) if instance.origin)
    return has_prefix(parameter, "protected") or any(m.element.name.text in m.owner.protected_by_base for m in members)


def _literal(parameter: Instance, value: str, model: Instance) -> str:
    start = f"{declarations(parameter)[0].name.place}: '{parameter.path}'"
    if any(d.dimensions for i in (parameter, *parameter.ancestors()) for d in declarations(i)):
        raise InputError(f"{start} is an array, and cannot be set to {value}. Change it in the source.")
    is_number = not value[0].isalpha() and value[0] != "_"
    for scope in (scope for scope in parameter.scopes if scope.definition.literals):
        literals = scope.definition.literals
        literal = {str(number): text for number, text in enumerate(literals, 1)}.get(value, value.split(".")[-1])
        if literal not in literals:
            raise InputError(f"{start} cannot be {value}. It is one of: {listing(literals)}.")
        is_inherited = scope.enclosing and scope.enclosing.instance is model
        return f"{scope.definition.name.text if is_inherited else scope.full_name}.{literal}"
    match parameter.built_in:
        case "Real" if is_number:
            return value
        case "Integer" if is_number and float(value).is_integer():
            return str(int(float(value)))
        case "Boolean" if value in _BOOLEANS:
            return _BOOLEANS[value]
    mends = {"Real": "Give a number", "Integer": "Give a whole number", "Boolean": "Give true or false"}
    mend = mends.get(parameter.built_in or "", "Change it in the source")
    raise InputError(f"{start} is of type {parameter.built_in}, and cannot be set to {value}. {mend}.")
