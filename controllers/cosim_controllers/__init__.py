"""Controllers, prediction models and identification for `cosim`.

The names here are the public API. Each loads on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim_controllers.gru import GruModel
    from cosim_controllers.identification.workflow import identify
    from cosim_controllers.mpc.controller import Mpc
    from cosim_controllers.mpc.objective import Objective
    from cosim_controllers.pid import Pid
    from cosim_controllers.schedule import Schedule

_MODULES = {
    "GruModel": "gru",
    "Mpc": "mpc.controller",
    "Objective": "mpc.objective",
    "Pid": "pid",
    "Schedule": "schedule",
    "identify": "identification.workflow",
}

__all__ = ["GruModel", "Mpc", "Objective", "Pid", "Schedule", "identify"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
