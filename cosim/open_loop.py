"""`cosim simulate`: a plant, and a table for those of its inputs that the table has."""

import os
from pathlib import Path
from typing import Any, Literal

from cosim.durations import Duration
from cosim.files import StrPath
from cosim.fmu.archive import find_fmu, read_description
from cosim.fmu.variables import port_of, variables_with
from cosim.log.reader import Log
from cosim.runner import Progress, execute
from cosim.scenario import Scenario
from cosim.settings import SettingsFile
from cosim.tables import CsvTable


def simulate(
    plant: StrPath,
    *,
    step: Duration,
    duration: Duration,
    inputs: StrPath | None = None,
    interface: Literal["auto", "me", "cs"] = "auto",
    output: StrPath | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Log:
    """Run an FMU, a Modelica model or a shipped plant in open loop, under the inputs of a CSV file."""
    components = _components(Path(plant), None if inputs is None else Path(inputs), interface)
    settings = SettingsFile.of({"step": step, "duration": duration, "components": components})
    return execute(Scenario(f"{os.fspath(plant)} in open loop", settings, {}, {}), output, overwrite, progress)


def _components(plant: Path, inputs: Path | None, interface: str) -> dict[str, dict[str, Any]]:
    wanted = variables_with(read_description(find_fmu(plant)), "input")
    components: dict[str, dict[str, Any]] = {}
    given = []
    if inputs is not None:
        table = CsvTable(inputs)
        given = table.matching(list(wanted))
        signals = {}
        for name in given:
            port = port_of(wanted[name])
            unit = table.unit(name) or port.unit
            signals[name] = {"dtype": port.dtype.__name__, "description": port.description, "unit": unit}
        components["inputs"] = {"type": "table", "file": inputs, "signals": signals, "role": "input"}
    held = [name for name in wanted if name not in given]
    components["plant"] = {"type": "fmu", "source": plant, "interface": interface, "hold": held}
    return components
