"""`cosim simulate`: a plant, and a table for those of its inputs that the table has."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from cosim.config.settings import Overrides, SettingsFile, read_overrides
from cosim.fmu.parameters import configure
from cosim.fmu.variables import Variable
from cosim.log.reader import Log
from cosim.running.run import Progress, execute
from cosim.running.scenario import Scenario
from cosim.support.durations import Duration
from cosim.support.files import StrPath


def simulate(
    plant: StrPath,
    *,
    step: Duration,
    duration: Duration,
    start: Duration | None = None,
    inputs: Any = None,
    interpolation: Literal["hold", "linear"] = "hold",
    parameters: Overrides = None,
    expose: Sequence[str] = (),
    interface: Literal["auto", "me", "cs"] = "auto",
    output: StrPath | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Log:
    """Run an FMU, a Modelica model or a shipped plant in open loop, under `inputs`: a file or a data frame.

    `start` is by default the time that the FMU suggests, and `interpolation` says how the inputs are read between
    their rows. `parameters`, `expose`, `interface` and any further
    `settings` are those of a scenario's `fmu` component, such as `tolerance`, `max_step` and `isolate`.
    """
    given = dict(read_overrides(parameters))
    options = {key: settings[key] for key in ("compiler", "libraries") if settings.get(key)}
    description = configure(Path(plant), settings.get("model"), given, **options).description
    if start is None:
        start = max(description.experiment.start or 0.0, 0.0)
    wanted = description.ports("input")
    components: dict[str, dict[str, Any]] = {}
    signals = {}
    if inputs is not None:
        from cosim.tables.data_table import DataTable  # which loads pandas

        table = inputs if isinstance(inputs, DataTable) else DataTable(inputs)
        signals = {name: _column(table, wanted[name]) for name in table.matching(list(wanted))}
        components["inputs"] = {
            "type": "table",
            "file": Path(inputs) if isinstance(inputs, str | os.PathLike) else table,
            "signals": signals,
            "role": "input",
            "interpolation": interpolation,
        }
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


def _column(table: Any, variable: Variable) -> dict[str, Any]:
    unit = table.unit(variable.name, variable.unit) or variable.unit
    column = {"dtype": variable.dtype.__name__, "description": variable.description, "unit": unit}
    return column | {"shape": variable.shape} if variable.shape else column
