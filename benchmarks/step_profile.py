"""Where the time of an AROMA step goes, with 3 blocks, monitor and log on."""

from time import perf_counter
from typing import Any
from unittest import mock

import daqp
from common import print_machine, run
from cosim_controllers.mpc.sqp import Sqp

SECONDS = {"solve": 0.0, "DAQP": 0.0}


def timed(owner: object, attribute: str, label: str) -> Any:
    function = getattr(owner, attribute)

    def call(*arguments: Any, **options: Any) -> Any:
        start = perf_counter()
        result = function(*arguments, **options)
        SECONDS[label] += perf_counter() - start
        return result

    return mock.patch.object(owner, attribute, call)


if __name__ == "__main__":
    print_machine()
    with timed(Sqp, "solve", "solve"), timed(daqp, "solve", "DAQP"):
        log = run("aroma/supervised", "35d", overrides={"supervisor.enabled": False, "demand.scale": [0.6, 1.4]})
    own = {name: facts["seconds"] for name, facts in log.components.items()}
    parts = {
        "SQP without DAQP": SECONDS["solve"] - SECONDS["DAQP"],
        "DAQP": SECONDS["DAQP"],
        "Filter, forecast and bounds": own["controller"] - SECONDS["solve"],
        "Plant": own["plant"],
        "Monitor": own["monitor"],
        "Disturbances and meter": sum(own[name] for name in ("demand", "price", "bounds", "meter")),
        "Master, log and checkpoints": log.seconds - sum(own.values()),
    }
    print(f"35 days in {log.seconds:.1f} s, with {log['controller.iterations'].mean():.1f} iterations a solve")
    for name, seconds in parts.items():
        print(f"| {name} | {1e6 * seconds / len(log.time):.0f} | {seconds / log.seconds:.0%} |")
