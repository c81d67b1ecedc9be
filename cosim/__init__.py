"""Couple a plant to Python controllers through a typed signal bus, and log the run.

The names here are the public API. Each loads on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.bus import Inputs
    from cosim.catalogue import find_file
    from cosim.component import Chart, Component, Context, Controller, Disturbance, Plant, Supervisor
    from cosim.durations import Duration, format_duration, seconds
    from cosim.environment import Environment as Environment  # not in __all__, since it needs an extra
    from cosim.errors import CosimError, InputError, RunError, suggest
    from cosim.files import new_file, read_text
    from cosim.fmu.inspection import inspect
    from cosim.limits import Limit
    from cosim.log.export import export
    from cosim.log.reader import Log
    from cosim.modelica.builder import build
    from cosim.native import compile_c
    from cosim.open_loop import simulate
    from cosim.plugins import Part
    from cosim.ports import Port
    from cosim.progress import progress_bar
    from cosim.reporting.page import report
    from cosim.runner import run
    from cosim.scaffold import init
    from cosim.settings import Settings, load_settings
    from cosim.sweeping.workflow import sweep
    from cosim.tables import CsvTable
    from cosim.toolchain import doctor
    from cosim.units import conversion

_MODULES = {
    "bus": ("Inputs",),
    "catalogue": ("find_file",),
    "component": ("Chart", "Component", "Context", "Controller", "Disturbance", "Plant", "Supervisor"),
    "durations": ("Duration", "format_duration", "seconds"),
    "environment": ("Environment",),
    "errors": ("CosimError", "InputError", "RunError", "suggest"),
    "files": ("new_file", "read_text"),
    "limits": ("Limit",),
    "log.export": ("export",),
    "log.reader": ("Log",),
    "modelica.builder": ("build",),
    "native": ("compile_c",),
    "plugins": ("Part",),
    "ports": ("Port",),
    "progress": ("progress_bar",),
    "reporting.page": ("report",),
    "runner": ("run",),
    "open_loop": ("simulate",),
    "fmu.inspection": ("inspect",),
    "scaffold": ("init",),
    "sweeping.workflow": ("sweep",),
    "toolchain": ("doctor",),
    "settings": ("Settings", "load_settings"),
    "tables": ("CsvTable",),
    "units": ("conversion",),
}

__all__ = [
    "Chart",
    "Component",
    "Context",
    "Controller",
    "CosimError",
    "CsvTable",
    "Disturbance",
    "Duration",
    "InputError",
    "Inputs",
    "Limit",
    "Log",
    "Part",
    "Plant",
    "Port",
    "RunError",
    "Settings",
    "Supervisor",
    "build",
    "compile_c",
    "conversion",
    "doctor",
    "export",
    "find_file",
    "format_duration",
    "init",
    "inspect",
    "load_settings",
    "new_file",
    "progress_bar",
    "read_text",
    "report",
    "run",
    "seconds",
    "simulate",
    "suggest",
    "sweep",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"cosim.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'cosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
