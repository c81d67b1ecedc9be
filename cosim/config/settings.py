"""Strict TOML settings that remember where each key was written, so that every fault has a place."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import pydantic

from cosim.config.shipped_files import find_file, locate
from cosim.config.toml_files import parse, parse_text
from cosim.support.errors import InputError, raise_together, suggest
from cosim.support.files import read_text
from cosim.support.size_limits import check_size

Key = tuple[str, ...]
Overrides = Mapping[str, Any] | list[str] | None
"""Values by dotted key, or KEY=VALUE texts as `--set` takes them."""
Model = TypeVar("Model", bound=pydantic.BaseModel)


class Settings(pydantic.BaseModel):
    """Base of a table of settings: frozen, finite, and with no unknown key.

    A `Path` starts from the file that gave it, or names a shipped file as `plant/file`.
    """

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, protected_namespaces=()
    )

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _no_truth_as_number(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        kinds = {annotation, *get_args(annotation)}
        if isinstance(value, bool) and kinds & {int, float} and bool not in kinds:
            raise ValueError(f"{str(value).lower()} is not a number.")
        return value

    @pydantic.field_validator("*")
    @classmethod
    def _locate_path(cls, value: Any, info: pydantic.ValidationInfo) -> Any:
        def located(item: Any) -> Any:
            return locate(item, info.context(info.field_name)) if isinstance(item, Path) and info.context else item

        return list(map(located, value)) if isinstance(value, list) else located(value)


@dataclass
class SettingsFile:
    """A TOML file, laid over the file that it `extends`, with the user's overrides on top."""

    path: Path | None
    data: dict[str, Any] = field(default_factory=dict)
    _origins: dict[Key, Path | None] = field(default_factory=dict)
    """The file that set each key; None for an override."""

    @classmethod
    def load(cls, path: Path, _children: tuple[Path, ...] = ()) -> "SettingsFile":
        if path.resolve() in _children:
            raise InputError(f"{path}: it extends itself, directly or through other files. Remove one 'extends'.")
        return cls.of(parse(path), path, (*_children, path.resolve()))

    @classmethod
    def of(cls, data: Mapping[str, Any], path: Path | None = None, _children: tuple[Path, ...] = ()) -> "SettingsFile":
        loaded = cls(path)
        if "extends" in data:
            try:
                parent = find_file(str(data["extends"]), folder=loaded.folder(()))
            except InputError as error:
                raise InputError(f"{loaded.place(('extends',))}: {error}") from error
            loaded = cls.load(parent, _children)
            loaded.path = path
        loaded._merge(loaded.data, {key: value for key, value in data.items() if key != "extends"}, (), path)
        return loaded

    @property
    def paths(self) -> set[Path]:
        """The file, and those that it takes keys from."""
        return {path for path in (self.path, *self._origins.values()) if path}

    def override(self, key: str, value: Any) -> None:
        """Set a dotted key. A part that holds a dot goes in double quotes."""
        parts = [quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key)]
        if not parts:
            raise InputError(f"'{key}' is not a key. Write it like controller.blocks.")
        check_size("NESTING", len(parts), f"The key {key[:40]}")
        for part in reversed(parts):
            value = {part: value}
        self._merge(self.data, value, (), None)

    def _merge(self, base: dict[str, Any], changes: Mapping[str, Any], at: Key, origin: Path | None) -> None:
        for name, value in changes.items():
            if isinstance(value, Mapping):
                old = base.get(name)
                if at[-1:] == ("bind",) and isinstance(old, str) and "value" not in value:
                    old = base[name] = {"signal": old}  # which the name alone is short for
                # The settings of one type mean nothing to another.
                is_new = not isinstance(old, dict) or value.get("type", old.get("type")) != old.get("type")
                if is_new or value.get("replace") is True:
                    value = {key: item for key, item in value.items() if key != "replace" or item is not True}
                    base[name] = {}
                    self._origins[(*at, name)] = origin
                self._merge(base[name], value, (*at, name), origin)
            else:
                base[name] = list(value) if isinstance(value, list) else value
                self._origins[(*at, name)] = origin

    def variable_names(self) -> set[str]:
        return {*self._variables(), *(name for *_, name in _uses(self.data, ()))}

    def _variables(self) -> dict[str, Any]:
        if not isinstance(variables := self.data.get("variables", {}), dict):
            raise InputError(f"{self.place(('variables',))}: it must be a table.")
        return variables

    def check_used(self, variables: Iterable[str]) -> None:
        used = {name for *_, name in _uses(self.data, ())}
        for name in (name for name in variables if name not in used):
            raise InputError(f'--set {name}: no value is "${name}", so it would change nothing. {suggest(name, used)}')

    def fill_in_variables(self) -> None:
        """Put in the entry of [variables] for each "$NAME"."""
        variables = self._variables()
        self.data.pop("variables", None)
        for container, index, key, name in list(_uses(self.data, ())):
            if name not in variables:
                raise InputError(f"{self.place(key)}: ${name} has no value. Give it with --set {name}=...")
            container[index], self._origins[key] = variables[name], self._origin(("variables", name))

    def _origin(self, key: Key) -> Path | None:
        return next((self._origins[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self._origins), self.path)

    def folder(self, key: Key) -> Path:
        """The folder that a relative path under `key` starts from."""
        origin = self._origin(key)
        return origin.parent if origin else Path()

    def _folder_below(self, at: Key, name: str) -> Path:
        """The folder for the key `name`, in the table `at` or in one within it."""
        keys = [key for key in self._origins if key[: len(at)] == at and key[-1] == name]
        return self.folder(min(keys, key=len, default=at))

    def place(self, key: Key) -> str:
        origin = self._origin(key)
        if origin:
            return _place(origin, key)
        return f"{'--set ' if self.path else ''}{'.'.join(key)}"

    def validate(self, model: type[Model], at: Key = (), data: Any = None) -> Model:
        """The file, or the `data` that came from its table `at`, as `model`. All faults are raised together."""
        data = self.data if data is None else data
        try:
            return model.model_validate(data, context=lambda name: self._folder_below(at, name))
        except pydantic.ValidationError as error:
            raise_together(list(dict.fromkeys(self._faults(error, model, at))))
            raise

    def _faults(self, error: pydantic.ValidationError, model: type[pydantic.BaseModel], at: Key) -> Iterator[str]:
        for fault in error.errors():
            inner = tuple(map(str, fault["loc"]))
            place = self.place((*at, *inner))
            if fault["type"] == "extra_forbidden":
                yield f"{place}: unknown key. {suggest(inner[-1], _keys_at(model, inner[:-1]))}"
            elif fault["type"] == "missing":
                yield f"{place}: this key is missing. Add it."
            elif fault["type"] == "value_error":
                yield f"{place}: {fault['ctx']['error']}"
            else:
                yield f"{place}: {fault['msg'].replace('Input should', 'it should')}, but is {fault['input']!r}."


def _uses(container: Any, at: Key) -> Iterator[tuple[Any, Any, Key, str]]:
    """Each "$NAME", with its container, its index there and its key."""
    for index, value in container.items() if isinstance(container, dict) else enumerate(container):
        key = (*at, str(index)) if isinstance(container, dict) else at
        if isinstance(value, dict | list):
            yield from _uses(value, key)
        elif isinstance(value, str) and re.fullmatch(r"\$[A-Za-z_]\w*", value):
            yield container, index, key, value[1:]


def read_overrides(overrides: Overrides) -> Mapping[str, Any]:
    """Overrides as a mapping. In KEY=VALUE, the value is read as TOML, or else taken as text."""
    if isinstance(overrides, Mapping):
        return overrides
    parsed = {}
    for assignment in overrides or []:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write it as KEY=VALUE, like controller.blocks=12.")
        try:
            parsed[key.strip()] = parse_text(f"value = {text}", f"--set {key}")["value"]
        except tomllib.TOMLDecodeError:
            parsed[key.strip()] = text.strip()
    return parsed


def load_settings(path: Path | None, model: type[Model], overrides: Overrides = None) -> Model:
    """A TOML file, or the overrides alone, as `model`, as strictly as a scenario."""
    file = SettingsFile.load(path) if path else SettingsFile(None)
    for key, value in read_overrides(overrides).items():
        file.override(key, value)
    return file.validate(model)


def _keys_at(annotation: Any, key: Key) -> list[str]:
    """The keys that the table at `key` inside `annotation` may have."""
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        fields = annotation.model_fields
        if not key:
            return [field.alias or name for name, field in fields.items()]
        return _keys_at(fields[key[0]].annotation, key[1:]) if key[0] in fields else []
    is_container = get_origin(annotation) in (dict, list, Mapping)
    return [name for inner in get_args(annotation) for name in _keys_at(inner, key[1:] if is_container else key)]


def _place(path: Path, key: Key) -> str:
    """File, line and key. `tomllib` keeps no lines, so take the one that spells the most of `key`."""
    table: Key = ()
    best, best_length = "", 0
    for number, line in enumerate(read_text(path).split("\n"), 1):
        header, entry = re.match(r"\s*\[+([^\[\]]+)\]+\s*(#|$)", line), re.match(r"([^=#]+)=", line)
        if match := header or entry:
            written = tuple(part.strip(" \t\"'") for part in match[1].split("."))
            table = written if header else table
            here = written if header else table + written
            if here == key[: len(here)] and len(here) > best_length:
                best, best_length = f", line {number}", len(here)
    return f"{path}{best}: {'.'.join(key)}".rstrip(": ")
