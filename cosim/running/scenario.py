"""A scenario: its file, checked strictly, and the components that it names."""

import dataclasses
import hashlib
import inspect
import os
import re
import typing
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic

from cosim.components.base import Component
from cosim.components.limits import Limit
from cosim.config.plugins import Part, load_class
from cosim.config.settings import Key, Overrides, Settings, SettingsFile, read_overrides
from cosim.config.shipped_files import find_file, folders
from cosim.log.kpis import Kpi
from cosim.master.faults_and_noise import Fault, ForecastError, Imperfections, Noise
from cosim.master.members import STAGES, Binding, Member
from cosim.support.durations import Duration, format_duration, seconds
from cosim.support.errors import InputError, describe, raise_together, suggest
from cosim.support.files import StrPath
from cosim.support.size_limits import check_size

AnyPart = typing.TypeVar("AnyPart", bound=Part)


class _TopLevel(Settings):
    description: str = ""
    step: Duration
    duration: Duration
    start: Duration = 0
    seed: int = pydantic.Field(0, ge=0, lt=2**64)
    coupling: Literal["jacobi", "gauss-seidel"] = "jacobi"
    realtime: pydantic.PositiveFloat | None = None
    variables: dict[str, Any] | None = None
    components: dict[str, dict[str, Any]] = {}
    limits: dict[str, Limit] = {}
    kpis: dict[str, Kpi] = {}
    faults: dict[str, Fault] = {}
    noise: dict[str, Noise] = {}
    forecast_errors: dict[str, ForecastError] = {}


class _Typed(Settings):
    type: str


class _Placement(_Typed):
    """The keys that every component's table may have."""

    bind: dict[str, Binding] = {}
    step: Duration | None = None
    enabled: pydantic.StrictBool = True
    true_values: pydantic.StrictBool = False


def load(
    scenario: StrPath | Mapping[str, Any], overrides: Overrides = None, objects: Mapping[str, Component] | None = None
) -> "Scenario":
    """A TOML file, a shipped scenario or a dict, with its keys checked and its components made but not set up."""
    if isinstance(scenario, Mapping):
        name, file = "run", SettingsFile.of(scenario)
    else:
        name, file = os.fspath(scenario), SettingsFile.load(find_file(scenario))
    return Scenario(name, file, read_overrides(overrides), objects or {})


def load_part(scenario: StrPath, component: str, key: str, base: type[AnyPart]) -> AnyPart:
    """The part under `key` in a component's table, such as an MPC's objective. The component itself is not made."""
    loaded = load(scenario, {f'components."{component}".enabled': False})
    table = loaded.file.data["components"][component].get(key)
    return typing.cast(AnyPart, loaded._construct(("components", component, key), table, _Typed, (base,))[0])


class Scenario:
    def __init__(
        self, name: str, file: SettingsFile, overrides: Mapping[str, Any], given: Mapping[str, Component]
    ) -> None:
        """`given` are components made in Python; each replaces the file's one of the same name."""
        self.name, self.file, self.objects = name, file, given
        for key, value in overrides.items():
            file.override(self._full_key(key), value)
        file.check_used(key.split(".")[1] for key in map(self._full_key, overrides) if key.startswith("variables."))
        file.fill_in_variables()
        top = file.validate(_TopLevel)
        self.step, self.duration, self.start = seconds(top.step), seconds(top.duration), seconds(top.start)
        self.seed, self.coupling, self.realtime = top.seed, top.coupling, top.realtime
        self.limits, self.kpis = top.limits, top.kpis
        self.imperfections = Imperfections(top.faults, top.noise, top.forecast_errors)
        self.steps = self._count_steps()

        self.files: dict[str, Path] = {}
        """The files and folders that the components refer to, by dotted key."""
        self.arguments: dict[Key, dict[str, Any]] = {}
        """What the constructor of each table's object was given."""
        self._tables: dict[str, Any] = {}
        self.members: list[Member] = []
        faults: list[str] = []
        for member_name in {**top.components, **given}:
            try:
                if not re.fullmatch(r"\w[\w -]*", member_name):
                    raise InputError(f"'{member_name}' cannot name a component. Use letters, digits, '_' and '-'.")
                if member_name in given:
                    self._adopt(member_name, given[member_name], top.components.get(member_name, {}))
                elif top.components[member_name].get("enabled") is not False:
                    self._create(member_name, top.components[member_name])
            except InputError as error:
                faults += error.faults
        if not faults and not self.members:
            faults.append(f"{file.place(())}: there are no components. Add a table such as [components.plant].")
        raise_together(faults)
        self.resolved: dict[str, Any] = self._as_json(top.model_copy(update={"components": self._tables}), ())

    def file_hashes(self) -> dict[str, str]:
        return {
            key: hashlib.sha256(path.read_bytes()).hexdigest() for key, path in self.files.items() if path.is_file()
        }

    def _as_json(self, value: Any, at: Key) -> Any:
        """Settings as JSON holds them, in a form that can be run again from any folder."""
        if isinstance(value, pydantic.BaseModel):
            fields = type(value).model_fields
            value = {fields[key].alias or key: item for key, item in value if item is not None}
        if isinstance(value, Mapping):
            return {str(key): self._as_json(item, (*at, str(key))) for key, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, list | tuple):
            return [self._as_json(item, (*at, str(index))) for index, item in enumerate(value)]
        if isinstance(value, Fraction):
            return int(value) if value.denominator == 1 else str(value)
        if isinstance(value, Path):
            if not value.is_file() and value.as_posix() in folders():
                return value.as_posix()
            if value.exists():
                self.files[".".join(at)] = value.absolute()
            return value.absolute().as_posix()
        return value if isinstance(value, bool | int | float | str | None) else f"<{type(value).__name__}>"

    def _full_key(self, key: str) -> str:
        """`controller.blocks` is short for `components.controller.blocks`, and `fmu` for `variables.fmu`."""
        first, dot, _ = key.partition(".")
        if first in _TopLevel.model_fields:
            return key
        if not dot:
            return f"variables.{key}" if key in self.file.variable_names() else key
        components = self.file.data.get("components", {})
        if first not in components:
            known = [*components, *_TopLevel.model_fields]
            raise InputError(f"--set {key}: '{first}' is neither a component nor a key. {suggest(first, known)}")
        return f"components.{key}"

    def _count_steps(self) -> int:
        if self.step == 0:
            raise InputError(f"{self.file.place(('step',))}: the step must be above 0.")
        steps: Fraction = self.duration / self.step
        if steps.denominator != 1 or steps == 0:
            nearest = format_duration(max(round(steps), 1) * self.step)
            raise InputError(
                f"The duration {format_duration(self.duration)} is not one or more whole steps of "
                f"{format_duration(self.step)}. Take {nearest}, or another step."
            )
        subject = f"{self.file.place(('duration',))}: the run, at a step of {format_duration(self.step)},"
        check_size("STEPS", int(steps), subject)
        return int(steps)

    def _adopt(self, name: str, component: Component, table: dict[str, Any]) -> None:
        """A table of its name with no type gives its bindings and its step."""
        kind = type(component)
        _check_class(kind, STAGES)
        placement = {} if "type" in table else {key: value for key, value in table.items() if key != "object"}
        settings = dict(self.file.validate(_Placement, ("components", name), {**placement, "type": ""}))
        del settings["type"]
        self._place(name, component, {"object": f"{kind.__module__}:{kind.__qualname__}", **settings})

    def _create(self, name: str, table: dict[str, Any]) -> None:
        self._place(name, *self._construct(("components", name), table, _Placement, STAGES))

    def _place(self, name: str, component: Component, table: dict[str, Any]) -> None:
        every = Fraction(1) if table["step"] is None else seconds(table["step"]) / self.step
        if every.denominator != 1 or every == 0:
            raise InputError(
                f"{self.file.place(('components', name, 'step'))}: it must be a whole multiple of the scenario's step, "
                f"{format_duration(self.step)}. Make that the shortest step, or one that divides all."
            )
        self._tables[name] = table
        self.members.append(Member(name, component, table["bind"], int(every), table["true_values"]))

    def _construct(
        self, at: Key, table: Any, common: type[_Typed], bases: tuple[type, ...]
    ) -> tuple[Any, dict[str, Any]]:
        """The object that a table describes, and the table with its defaults filled in."""
        if not isinstance(table, dict) or not isinstance(table.get("type"), str):
            raise InputError(f"{self.file.place(at)}: it must be a table with a key 'type', which names its class.")
        folder = self.file.folder((*at, "type"))
        try:
            kind = load_class(table["type"], folder, "component" if bases is STAGES else "part")
            _check_class(kind, bases)
            model = _settings_of(kind, common)
        except InputError as error:
            raise InputError(f"{self.file.place((*at, 'type'))}: {error}") from error
        table = {key: value for key, value in table.items() if not self._is_logged_default(model, key, value)}
        parts = {
            key: self._construct((*at, key), table[key], _Typed, (base,))
            for key, field in model.model_fields.items()
            for base in typing.get_args(field.annotation) or [field.annotation]
            if inspect.isclass(base) and issubclass(base, Part) and key in table and not isinstance(table[key], Part)
            if isinstance(table[key], dict) or Path not in typing.get_args(field.annotation)  # a part, or its file
        }
        settings = dict(self.file.validate(model, at, table | {key: part for key, (part, _) in parts.items()}))
        self.arguments[at] = {key: value for key, value in settings.items() if key not in common.model_fields}
        try:
            made = kind(**self.arguments[at])
        except Exception as error:
            raise InputError(f"{self.file.place(at)}: {describe(error)}") from error
        source, _, class_name = table["type"].rpartition(":")
        if source.lower().endswith(".py"):
            path = self.files[".".join((*at, "type"))] = (folder / source).absolute()
            settings["type"] = f"{path.as_posix()}:{class_name}"
        return made, settings | {key: resolved for key, (_, resolved) in parts.items()}

    def _is_logged_default(self, model: type[_Typed], key: str, value: Any) -> bool:
        """A default such as None for a float, an array or a function is not valid in the form that a log gives it."""
        field = model.model_fields.get(key)
        if field is None or field.is_required() or isinstance(field.default, str | Path | list):
            return False
        return isinstance(value, str | list | None) and value == self._as_json(field.default, ())


def _check_class(kind: type, bases: tuple[type, ...]) -> None:
    if not issubclass(kind, bases):
        raise InputError(f"{kind.__name__} must derive from {' or '.join(base.__name__ for base in bases)}.")


def _settings_of(kind: type, common: type[_Typed]) -> type[_Typed]:
    """The constructor's arguments, with their types and defaults, as a table of settings."""
    constructor = inspect.getattr_static(kind, "__init__")
    try:
        hints = typing.get_type_hints(constructor, include_extras=True)
    except NameError:  # hints that are imported for type checkers alone
        hints = {}
    fields: dict[str, Any] = {
        parameter.name: (
            hints.get(parameter.name, Any),
            ... if parameter.default is parameter.empty else parameter.default,
        )
        for parameter in inspect.signature(kind).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    for made in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if made.name in fields and callable(made.default_factory):
            fields[made.name] = fields[made.name][0], pydantic.Field(default_factory=made.default_factory)
    for reserved in fields.keys() & common.model_fields.keys():
        raise InputError(f"{kind.__name__} has a setting '{reserved}', a name that scenarios use. Rename it.")
    return pydantic.create_model(kind.__name__, __base__=common, **fields)
