"""The components of `cosim simulate`: a plant, and a table for those of its inputs that the table has."""

from pathlib import Path
from typing import Any

from cosim.fmu.archive import find_fmu, read_description
from cosim.fmu.variables import port_of, variables_with
from cosim.tables import CsvTable


def open_loop_components(plant: Path, inputs: Path | None, interface: str) -> dict[str, dict[str, Any]]:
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
