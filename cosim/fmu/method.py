"""Choosing how to step an FMU, so that the default is right."""

import math
from dataclasses import dataclass
from fractions import Fraction

from cosim.fmu import binary
from cosim.fmu.archive import Archive
from cosim.fmu.description import Description
from cosim.fmu.instance import Report
from cosim.fmu.simulation import DEFAULT_TOLERANCE
from cosim.support.durations import seconds
from cosim.support.errors import InputError

INTERFACE_NAMES = {"cs": "Co-Simulation", "me": "Model Exchange"}
_MOST_SUGGESTED_STEPS = 10_000
_EULER_STEPS = 100
"""At least this many to a step, where the FMU's own solver is one Euler step."""


@dataclass(frozen=True)
class Method:
    interface: str
    tolerance: float | None
    max_step: float | None


def choose_interface(archive: Archive, wanted: str = "auto", *, prefer_exchange: bool = False) -> str:
    offered = archive.description.interfaces
    if not offered:
        raise InputError(f"{archive.path} offers neither Model Exchange nor Co-Simulation. Export it with one of them.")
    if wanted == "auto":
        order = ("me", "cs") if prefer_exchange or _weakness(archive) else ("cs", "me")
        choices = [name for name in order if name in offered]
        return next((name for name in choices if binary.carried_binary(archive, offered[name])), choices[0])
    if wanted not in offered:
        raise InputError(f"{archive.path} does not offer the interface '{wanted}'. It has: {' and '.join(offered)}.")
    return wanted


def _weakness(archive: Archive, tolerance: float | None = None) -> str | None:
    """What is known to be wrong with the FMU's own solver."""
    if archive.has_crude_solver:
        return "is one Euler step"
    if not archive.description.is_from_openmodelica or "cs" not in archive.description.interfaces:
        return None
    if archive.description.indicators:
        return "sees state events only at the end of a step"
    return "ignores the tolerance" if tolerance else None


def choose(archive: Archive, asked: Method, step: float, report: Report, *, prefer_exchange: bool = False) -> Method:
    """Fill in what the user left open, and say what is unusual."""
    experiment = archive.description.experiment
    weakness = _weakness(archive, asked.tolerance)
    interface = choose_interface(archive, asked.interface, prefer_exchange=prefer_exchange or bool(weakness))
    suggested = experiment.tolerance if experiment.tolerance and 0 < experiment.tolerance < 1 else None
    if interface == "me":
        if weakness and asked.interface == "auto":
            report("note", f"This FMU's own solver {weakness}, so it runs as Model Exchange with CVODE.")
        return Method(interface, asked.tolerance or min(suggested or 1, DEFAULT_TOLERANCE), asked.max_step)

    max_step = asked.max_step
    if archive.has_crude_solver:
        max_step = max_step or min(step / _EULER_STEPS, abs(experiment.step or step))
        report(
            "warning",
            f"This FMU's own solver is one Euler step with no error control, so it runs in sub-steps of at most "
            f"{max_step:g} s. Set max_step to change that, and test the choice with `cosim inspect --check`.",
        )
    elif weakness:
        report("warning", f"This FMU's own solver {weakness}. Test the step with `cosim inspect --check`.")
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
