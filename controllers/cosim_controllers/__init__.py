"""Controllers, prediction models and identification for `cosim`.

The names here are the public API. Each loads on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim_controllers.gru import GruModel
    from cosim_controllers.identification.workflow import identify
    from cosim_controllers.monitoring.baseline import Baseline
    from cosim_controllers.monitoring.component import Monitor
    from cosim_controllers.monitoring.offline import make_baseline, monitor
    from cosim_controllers.mpc.controller import Mpc
    from cosim_controllers.mpc.objective import Objective
    from cosim_controllers.pid import Pid
    from cosim_controllers.schedule import Schedule
    from cosim_controllers.supervision.supervisor import AdaptiveSupervisor
    from cosim_controllers.tracking import Tracking
    from cosim_controllers.tunable import Tunable

_MODULES = {
    "AdaptiveSupervisor": "supervision.supervisor",
    "Baseline": "monitoring.baseline",
    "GruModel": "gru",
    "Monitor": "monitoring.component",
    "Mpc": "mpc.controller",
    "Objective": "mpc.objective",
    "Pid": "pid",
    "Schedule": "schedule",
    "Tracking": "tracking",
    "Tunable": "tunable",
    "identify": "identification.workflow",
    "make_baseline": "monitoring.offline",
    "monitor": "monitoring.offline",
}

__all__ = [
    "AdaptiveSupervisor",
    "Baseline",
    "GruModel",
    "Monitor",
    "Mpc",
    "Objective",
    "Pid",
    "Schedule",
    "Tracking",
    "Tunable",
    "identify",
    "make_baseline",
    "monitor",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
