"""`cosim init`: a scenario and a controller for a plant, which run as they are, or a scenario for `cosim design`."""

import json
import math
import os
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from cosim.config.catalogue import find_plant
from cosim.fmu import binary, method
from cosim.fmu.description import Description
from cosim.fmu.parameters import configure
from cosim.fmu.variables import Variable
from cosim.onboarding.inspection import one_line
from cosim.support.durations import format_duration, seconds
from cosim.support.errors import InputError
from cosim.support.files import StrPath, check_output, new_file

_MOST_PARAMETERS = 30


def init(
    plant: StrPath, *, model: str | None = None, output: StrPath = ".", overwrite: bool = False, mpc: bool = False
) -> tuple[Path, ...]:
    """Write NAME.toml and NAME_controller.py for a plant into the folder `output`, and return their paths.

    With `mpc`, it writes only NAME.toml, as a start for `cosim design`.
    """
    archive, description, _, _ = configure(Path(plant), model, {})
    interface = description.interfaces[method.choose_interface(archive)]
    if not binary.carried_binary(archive, interface) and not binary.has_sources(archive):
        raise InputError(f"{archive.path}: {binary.lacks_binary(archive, interface)}. Export it for this platform.")
    name = re.sub(r"\W+", "_", Path(plant).stem).strip("_") or "plant"
    scenario, controller = check_output(Path(output, f"{name}.toml"), overwrite), Path(output, f"{name}_controller.py")
    usage = f"design {scenario.name} --output {name}-design" if mpc else f"run {scenario.name}"
    start = _plant(description, _source(plant, scenario.parent), model, usage)
    if mpc:
        texts = {scenario: [*start, *_design_tables(description)]}
    else:
        texts = {
            scenario: [*start, *_controller_tables(description, controller.name)],
            check_output(controller, overwrite): list(_controller(description, scenario.name)),
        }
    for path, lines in texts.items():
        with new_file(path, overwrite) as scratch:
            scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return tuple(texts)


def _source(plant: StrPath, folder: Path) -> str:
    """The plant as the scenario must name it: from its own folder, so that the two can be moved together."""
    path = find_plant(plant)[0]
    if not Path(plant).expanduser().exists() or not path.samefile(Path(plant).expanduser()):
        return os.fspath(plant)  # a shipped one
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    return Path(os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else path).as_posix()


def _plant(description: Description, source: str, model: str | None, usage: str) -> Iterator[str]:
    step, steps = method.suggested_timing(description)
    yield f"# {one_line(description.name)} in closed loop. Use it with: cosim {usage}"
    yield ""
    yield "# Seconds, or like 5min, 12h, 35d. `cosim inspect FMU --check --step D` tests a step."
    yield f'step = "{_duration(step)}"'
    yield f'duration = "{_duration(step * steps)}"'
    if (start := description.experiment.start or 0) > 0:
        yield f"start = {start!r}"
    yield ""
    yield "[components.plant]"
    yield 'type = "fmu"'
    yield f"source = {_toml(source)}"
    if model:
        yield f"model = {_toml(model)}"
    if stand_ins := description.stand_ins_for_outputs:
        yield f"expose = {_toml(stand_ins)}  # it declares no outputs, so these are its states"
    yield '# interface = "auto"  # or "cs" for its own solver, "me" for ours'
    yield '# warm_up = "1h"      # time on its start values before the run'
    yield "# isolate = true      # in a child process, so that a crash or a hang becomes an error"
    if inputs := list(description.ports("input")):
        yield f"# hold = {_toml(inputs[:1])}  # inputs that keep their start values, and need no writer"
    yield ""
    yield "# Parameters, with the values that they have now."
    yield "[components.plant.parameters]"
    parameters = [variable for variable in description.parameters if variable.is_settable]
    for variable in parameters[:_MOST_PARAMETERS]:
        yield f"# {_key(variable.name)} = {_toml(_start(variable))}{_remark(variable)}"
    if len(parameters) > _MOST_PARAMETERS:
        yield f"# `cosim inspect FMU --all` lists {len(parameters) - _MOST_PARAMETERS} more."


def _design_tables(description: Description) -> Iterator[str]:
    controls = [v for v in description.ports("input").values() if v.dtype is not str and not v.shape]
    tracked = [v for v in _measured(description) if v.dtype is float and not v.shape][: len(controls)]
    if not tracked:
        raise InputError(f"{one_line(description.name)} needs an input and an output that are numbers, for an MPC.")
    yield ""
    yield "# Each line with GUESS needs your knowledge of the plant. So do the step and the duration above."
    yield "[components.set_points]"
    yield 'type = "profile"'
    step, steps = method.suggested_timing(description)
    yield f"period = {_toml(_duration(step * steps))}"
    for variable in tracked:
        values = [_start(variable), _start(variable) + _swing(variable) / 5]
        entries = f"unit = {_unit(variable)}, values = {_short(values)}"
        yield f"signals.{_key(variable.name + '_set')} = {{ {entries} }}  # GUESS"
    yield ""
    yield "[components.controller]"
    yield 'type = "mpc"'
    yield f"controls = {_toml([v.name for v in controls])}  # GUESS: any other input needs a disturbance, or `hold`"
    yield "# unmeasured = []  # disturbances that the real controller will not know"
    yield 'objective.type = "tracking"  # or file.py:Class, for any other cost'
    for variable in tracked:
        target = f"{{ set_point = {_toml(variable.name + '_set')}, unit = {_unit(variable)} }}"
        yield f"objective.targets.{_key(variable.name)} = {target}  # GUESS"
    yield ""
    yield "[noise]"
    yield f"# sensors = {{ signals = {_toml([v.name for v in tracked])}, std = 0.1 }}"
    yield ""
    yield "# Each control needs a min and a max. Outputs may have limits too."
    yield "[limits]"
    for variable in (v for v in controls if v.dtype is not bool):
        (low, high), start, swing = variable.bounds, _start(variable), _swing(variable)
        bounds = [low if math.isfinite(low) else start - swing, high if math.isfinite(high) else start + swing]
        entries = f"unit = {_unit(variable)}, min = {bounds[0]:.6g}, max = {bounds[1]:.6g}"
        yield f"{_key(variable.name)} = {{ signals = {_toml(variable.name)}, {entries} }}  # GUESS"


def _swing(variable: Variable) -> float:
    return 10.0 if variable.unit == "K" else abs(_start(variable)) / 2 or 1.0


def _unit(variable: Variable) -> str:
    return _toml(variable.unit or "1")


def _short(values: list[float]) -> str:
    return _toml([float(f"{value:.6g}") for value in values])


def _controller_tables(description: Description, controller: str) -> Iterator[str]:
    yield ""
    yield "[components.controller]"
    yield f"type = {_toml(f'{controller}:Controller')}"
    yield "gain = 1.0  # each argument of its constructor is a key here"
    for variable in [v for v in _measured(description) if v.dtype is float and not v.shape][:1]:
        yield ""
        yield "# Figures for the summary and the report."
        yield "[kpis]"
        yield f'mean_output = {{ reduce = "mean", of = {_toml(variable.name)} }}'


def _controller(description: Description, scenario: str) -> Iterator[str]:
    measured, driven = _measured(description), list(description.ports("input").values())
    yield f'"""The controller of {scenario}. As it stands, it holds each input of the plant at its start value."""'
    yield ""
    yield "import cosim"
    yield ""
    yield ""
    yield "class Controller(cosim.Controller):"
    for comment, side, variables in (
        ("What it reads, with units: the plant's outputs. Remove those that it does not need.", "inputs", measured),
        ("What it writes: the plant's inputs.", "outputs", driven),
    ):
        yield f"    # {comment}"
        yield f"    {side} = {{" + "}" * (not variables)
        yield from (f"        {_python(v.name)}: {_port(v)},{_remark(v, with_unit=False)}" for v in variables)
        yield from ["    }"] * bool(variables)
    yield ""
    yield "    def __init__(self, gain: float = 1.0):"
    yield "        self.gain = gain"
    yield ""
    yield "    def step(self, time, inputs):"
    for variable in [v for v in measured if v.dtype is float][:1]:
        yield f"        # A first law to put below: self.gain * (set_point - inputs[{_python(variable.name)}])"
    yield "        return {" + "}" * (not driven)
    yield from (f"            {_python(variable.name)}: {_python(_start(variable))}," for variable in driven)
    yield from ["        }"] * bool(driven)


def _measured(description: Description) -> list[Variable]:
    return [description.variables[name] for name in [*description.ports("output"), *description.stand_ins_for_outputs]]


def _port(variable: Variable) -> str:
    options = [f"dtype={variable.dtype.__name__}"] * (variable.dtype is not float)
    options += [f"shape={variable.shape}"] * bool(variable.shape) + ["difference=True"] * variable.difference
    unit = [_python(variable.unit)] if variable.unit else []
    return f"cosim.Port({', '.join(unit + options)})" if options else _python(variable.unit)


def _start(variable: Variable) -> Any:
    """Its start value, in its shape and within its bounds."""
    values = variable.start_values()
    if variable.dtype in (int, float):
        low, high = variable.bounds
        values = [variable.dtype(min(max(x if math.isfinite(x) else 0, low), high)) for x in map(float, values)]
    return np.array(values, dtype=object).reshape(variable.shape).tolist()


def _remark(variable: Variable, *, with_unit: bool = True) -> str:
    parts = (variable.description, variable.unit if with_unit else "", variable.stated_bounds)
    return f"  # {text}" if (text := one_line(", ".join(filter(None, parts)))) else ""


def _duration(value: Fraction) -> str:
    text = format_duration(value)
    return text if seconds(text) == value else f"{value} s"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _toml(name)


def _toml(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def _python(value: Any) -> str:
    return _toml(value) if isinstance(value, str) else repr(value)
