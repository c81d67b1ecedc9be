"""A scenario: its file, checked strictly, and the components that it names."""

import inspect
import re
import typing
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import pydantic

from cosim.component import Component
from cosim.durations import Duration, format_duration, seconds
from cosim.errors import InputError, describe, raise_together, suggest
from cosim.kpis import Kpi
from cosim.limits import Limit
from cosim.plugins import Part, load_class
from cosim.settings import Key, Settings, SettingsFile
from cosim.wiring import STAGES, Member


class _TopLevel(Settings):
    description: str = ""
    step: Duration
    duration: Duration
    seed: pydantic.NonNegativeInt = 0
    components: dict[str, dict[str, Any]] = {}
    limits: dict[str, Limit] = {}
    kpis: dict[str, Kpi] = {}


class _Typed(Settings):
    type: str


class _Placement(_Typed):
    """The keys that every component's table may have."""

    bind: dict[str, str] = {}
    enabled: pydantic.StrictBool = True


class Scenario:
    def __init__(
        self, name: str, file: SettingsFile, overrides: Mapping[str, Any], given: Mapping[str, Component]
    ) -> None:
        """`given` are components made in Python; each replaces the file's one of the same name."""
        self.name, self.file = name, file
        for key, value in overrides.items():
            file.override(self._full_key(key), value)
        top = file.validate(_TopLevel)
        self.step, self.duration, self.seed = seconds(top.step), seconds(top.duration), top.seed
        self.limits, self.kpis = top.limits, top.kpis
        self.steps = self._count_steps()

        self._tables: dict[str, Any] = {}
        self.members: list[Member] = []
        faults: list[str] = []
        for member_name in {**top.components, **given}:
            try:
                if not re.fullmatch(r"\w[\w -]*", member_name):
                    raise InputError(f"'{member_name}' cannot name a component. Use letters, digits, '_' and '-'.")
                if member_name in given:
                    self._adopt(member_name, given[member_name])
                elif top.components[member_name].get("enabled") is not False:
                    self._create(member_name, top.components[member_name])
            except InputError as error:
                faults += error.faults
        if not faults and not self.members:
            faults.append(f"{file.place(())}: there are no components. Add a table such as [components.plant].")
        raise_together(faults)
        self.resolved = {
            **top.model_dump(exclude_none=True),
            "step": self.step,
            "duration": self.duration,
            "components": self._tables,
        }

    def _full_key(self, key: str) -> str:
        """`controller.blocks` is short for `components.controller.blocks`."""
        first, dot, _ = key.partition(".")
        if not dot or first in _TopLevel.model_fields:
            return key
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
        return int(steps)

    def _adopt(self, name: str, component: Component) -> None:
        kind = type(component)
        _check_class(kind, STAGES)
        self.members.append(Member(name, component))
        self._tables[name] = {"type": f"{kind.__module__}:{kind.__qualname__}"}

    def _create(self, name: str, table: dict[str, Any]) -> None:
        component, self._tables[name] = self._construct(("components", name), table, _Placement, STAGES)
        self.members.append(Member(name, component, self._tables[name]["bind"]))

    def _construct(
        self, at: Key, table: Any, common: type[_Typed], bases: tuple[type, ...]
    ) -> tuple[Any, dict[str, Any]]:
        """The object that a table describes, and the table with its defaults filled in."""
        if not isinstance(table, dict) or not isinstance(table.get("type"), str):
            raise InputError(f"{self.file.place(at)}: it must be a table with a key 'type', which names its class.")
        try:
            kind = load_class(table["type"], self.file.folder((*at, "type")))
            _check_class(kind, bases)
            model = _settings_of(kind, common)
        except InputError as error:
            raise InputError(f"{self.file.place((*at, 'type'))}: {error}") from error
        parts = {
            key: self._construct((*at, key), table[key], _Typed, (base,))
            for key, field in model.model_fields.items()
            for base in typing.get_args(field.annotation) or [field.annotation]
            if inspect.isclass(base) and issubclass(base, Part) and key in table and not isinstance(table[key], Part)
        }
        settings = dict(self.file.validate(model, at, table | {key: part for key, (part, _) in parts.items()}))
        try:
            made = kind(**{key: value for key, value in settings.items() if key not in common.model_fields})
        except Exception as error:
            raise InputError(f"{self.file.place(at)}: {describe(error)}") from error
        return made, settings | {key: resolved for key, (_, resolved) in parts.items()}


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
    for reserved in fields.keys() & common.model_fields.keys():
        raise InputError(f"{kind.__name__} has a setting '{reserved}', a name that scenarios use. Rename it.")
    return pydantic.create_model(kind.__name__, __base__=common, **fields)


def to_json_value(value: Any) -> Any:
    """What `json` should write for a setting that it does not know."""
    if isinstance(value, pydantic.BaseModel):
        return {key: item for key, item in value if item is not None}
    if isinstance(value, Fraction):
        return int(value) if value.denominator == 1 else str(value)
    return value.as_posix() if isinstance(value, Path) else str(value)
