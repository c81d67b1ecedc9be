"""Choosing how to step an FMU, so that the default is right."""

import math
from dataclasses import dataclass
from fractions import Fraction

from cosim.fmu import binary, openmodelica
from cosim.fmu.archive import Archive
from cosim.fmu.description import Description
from cosim.fmu.instance import Report
from cosim.fmu.simulation import DEFAULT_TOLERANCE
from cosim.support.durations import seconds
from cosim.support.errors import InputError

INTERFACE_NAMES = {"cs": "Co-Simulation", "me": "Model Exchange"}
HAS_CLOCKS = (
    "it has a Clock, and OpenModelica's FMUs do not tick theirs rightly through either interface. "
    "Write the clocked part with `when sample(0, period)` and `pre`."
)
_MOST_SUGGESTED_STEPS = 10_000
_EULER_STEPS = 100
"""At least this many to a step, where the FMU's own solver is one Euler step."""
_HISTORY_STEPS = 100
_UNSTATED_STEP = 0.002
"""What OpenModelica suggests for a model with no experiment."""


@dataclass(frozen=True)
class Method:
    interface: str
    tolerance: float | None
    max_step: float | None
    keeps_history: bool = False


def choose_interface(archive: Archive, wanted: str = "auto", *, prefer_exchange: bool = False) -> str:
    offered = archive.description.interfaces
    if not offered:
        raise InputError(f"{archive.path} offers neither Model Exchange nor Co-Simulation. Export it with one of them.")
    if wanted == "auto":
        order = ("me", "cs") if prefer_exchange or archive.description.is_from_openmodelica else ("cs", "me")
        choices = [name for name in order if name in offered]
        return next((name for name in choices if binary.carried_binary(archive, offered[name])), choices[0])
    if wanted not in offered:
        raise InputError(f"{archive.path} does not offer the interface '{wanted}'. It has: {' and '.join(offered)}.")
    return wanted


def choose(archive: Archive, asked: Method, step: float, report: Report, *, prefer_exchange: bool = False) -> Method:
    """Fill in what the user left open, and say what is unusual."""
    experiment, traits, max_step = archive.description.experiment, openmodelica.traits(archive), asked.max_step
    if traits.has_clocks:
        raise InputError(f"{archive.path.name}: {HAS_CLOCKS}")
    interface = choose_interface(archive, asked.interface, prefer_exchange=prefer_exchange)
    suggested = experiment.tolerance if experiment.tolerance and 0 < experiment.tolerance < 1 else None
    if traits.keeps_history and not max_step:
        stated = (
            experiment.step if experiment.step and (experiment.stop, experiment.step) != (1, _UNSTATED_STEP) else step
        )
        max_step = min(step / _HISTORY_STEPS, abs(stated))
        report(
            "note",
            f"This FMU has a delay or a plug flow, which remembers one value for each solver step. So those are at "
            f"most {max_step:g} s long. If its shortest delay is not much longer than that, set a shorter max_step.",
        )
    if interface == "me":
        if traits.has_crude_solver and asked.interface == "auto":
            report("note", "This FMU's own solver is one Euler step, so it runs as Model Exchange.")
        tolerance = asked.tolerance or min(suggested or 1, DEFAULT_TOLERANCE)
        return Method(interface, tolerance, max_step, traits.keeps_history)

    if traits.has_crude_solver:
        max_step = asked.max_step or min(step / _EULER_STEPS, abs(experiment.step or step))
        report(
            "warning",
            f"This FMU's own solver is one Euler step with no error control, so it runs in sub-steps of at most "
            f"{max_step:g} s. Set max_step to change that, and test the choice with `cosim inspect --check`.",
        )
    elif archive.description.is_from_openmodelica:
        report(
            "warning",
            "OpenModelica's own solver sees events only at the end of a step, ignores the tolerance, and gives up "
            "after 1,000 steps. Prefer Model Exchange, or test the step with `cosim inspect --check`.",
        )
    internal = archive.description.interfaces["cs"].internal_step
    if internal and not is_multiple(step, internal):
        report(
            "warning",
            f"The FMU's solver has a fixed step of {internal:g} s, and the step of {step:g} s is no multiple of it. "
            "Its outputs may belong to other times than their rows. Change the step, or use the interface me.",
        )
    return Method(interface, asked.tolerance or suggested, max_step)


def suggested_timing(description: Description) -> tuple[Fraction, int]:
    """A step, and a number of steps, from what the FMU suggests."""
    experiment, own = description.experiment, description.interfaces.get("cs")
    span = (experiment.stop or 0) - (experiment.start or 0)
    step = experiment.step if experiment.step and experiment.step > 0 else span / 100 if span > 0 else 1.0
    step = max(step, span / _MOST_SUGGESTED_STEPS)
    if own and own.internal_step:
        step = abs(own.internal_step) * max(round(step / own.internal_step), 1)
    simple = Fraction(step).limit_denominator(1000)  # such as 1/60
    return simple if math.isclose(simple, step, rel_tol=1e-9) else seconds(f"{step:.6g}"), max(
        round(span / step), 1
    ) if span > 0 else 100


def is_multiple(span: float, step: float) -> bool:
    count = span / step
    return abs(count - round(count)) <= 1e-9 * count
