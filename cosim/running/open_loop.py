"""`cosim simulate`: a plant, and a table for those of its inputs that the table has."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cosim.config.settings import Overrides, SettingsFile, read_overrides
from cosim.fmu.description import Description
from cosim.fmu.parameters import configure
from cosim.fmu.variables import Value, Variable
from cosim.log.reader import Log
from cosim.running.run import Progress, execute
from cosim.running.scenario import Scenario
from cosim.support.durations import Duration, seconds
from cosim.support.files import StrPath
from cosim.tables.csv_table import CsvTable


def simulate(
    plant: StrPath,
    *,
    step: Duration,
    duration: Duration,
    start: Duration | None = None,
    inputs: StrPath | None = None,
    parameters: Overrides = None,
    expose: Sequence[str] = (),
    interface: Literal["auto", "me", "cs"] = "auto",
    output: StrPath | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Log:
    """Run an FMU, a Modelica model or a shipped plant in open loop, under the inputs of a CSV file.

    `start` is by default the time that the FMU suggests. `parameters`, `expose`, `interface` and any further
    `settings` are those of a scenario's `fmu` component, such as `tolerance`, `max_step` and `isolate`.
    """
    given = dict(read_overrides(parameters))
    options = {key: settings[key] for key in ("compiler", "libraries") if settings.get(key)}
    _, description, values, _ = configure(Path(plant), settings.get("model"), given, **options)
    if start is None:
        start = max(description.experiment.start or 0.0, 0.0)
    wanted = description.ports("input")
    components: dict[str, dict[str, Any]] = {}
    signals = {}
    if inputs is not None:
        table = CsvTable(Path(inputs))
        signals = {name: _column(table, wanted[name]) for name in table.matching(list(wanted))}
        components["inputs"] = {"type": "table", "file": Path(inputs), "signals": signals, "role": "input"}
        _warn_of_first_row(description, values, table, list(signals), float(seconds(start)))
    components["plant"] = {
        "type": "fmu",
        "source": Path(plant),
        "interface": interface,
        "parameters": given,
        "hold": [name for name in wanted if name not in signals],
        "expose": list(expose) or description.stand_ins_for_outputs,
        **{key: value for key, value in settings.items() if value is not None},
    }
    file = SettingsFile.of({"step": step, "duration": duration, "start": start, "components": components})
    return execute(Scenario(f"{os.fspath(plant)} in open loop", file, {}, {}), output, overwrite, progress)


def _column(table: CsvTable, variable: Variable) -> dict[str, Any]:
    unit = table.unit(variable.name) or variable.unit
    column = {"dtype": variable.dtype.__name__, "description": variable.description, "unit": unit}
    return column | {"shape": variable.shape} if variable.shape else column


def _warn_of_first_row(
    description: Description, values: Mapping[str, list[Value]], table: CsvTable, names: list[str], start: float
) -> None:
    """The first row is read before any input reaches the plant, so the FMU initialises on its start values.

    Other tools put in the table's first row. That matters where a state starts from an input.
    """
    needed = {need for state in description.states.values() for need in description.initial_unknowns.get(state) or ()}
    row = max(int(np.searchsorted(table.times, start, side="right")) - 1, 0)
    for variable in (description.variables[name] for name in names if name in needed and name not in values):
        if variable.dtype is float and not variable.shape:
            first, own = table.values(variable.name, variable.unit)[row], variable.start_values()[0]
            if first != own:
                warnings.warn(
                    f"The plant's first state follows from the input '{variable.name}', and is computed from its "
                    f"start value, {own:g}. To start from the table's value, add --set {variable.name}={first:.12g}.",
                    stacklevel=3,
                )
