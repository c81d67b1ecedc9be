"""`cosim inspect --check`: an FMU's answer beside those with smaller steps, and through its other interface."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim.fmu import method
from cosim.fmu.archive import Archive
from cosim.fmu.method import Method
from cosim.running.open_loop import simulate
from cosim.support.arrays import Array
from cosim.support.durations import Duration, format_duration, seconds
from cosim.support.errors import InputError, RunError

_GOOD = 1e-3
"""The largest error that is accepted, as a share of an output's range."""
_SMALLEST_RANGE = 1e-2
"""As a share of an output's size. In one that hardly moves, rounding should not count as an error."""
_MOST_STEPS = 100
_REFINEMENTS = 3


@dataclass
class Trial:
    """One run of the check."""

    settings: Mapping[str, Any]
    """Keys of the `fmu` component."""
    is_default: bool = False
    failure: str = ""
    error: float = math.inf
    """The largest difference from the best run, as a share of that output's range."""
    outcome: str = ""
    outputs: Mapping[str, Array] = field(default_factory=dict, repr=False)

    @property
    def keys(self) -> str:
        words = (f'{k} = "{v}"' if isinstance(v, str) else f"{k} = {v:.6g}" for k, v in self.settings.items())
        return ", ".join(words)

    @property
    def label(self) -> str:
        return self.keys + " (the default)" * self.is_default


def check(
    plant: Path, archive: Archive, step: Duration | None, duration: Duration | None, **options: Any
) -> tuple[list[Trial], list[str]]:
    """The trials and the advice. `options` are those of `simulate`."""
    suggested_step, suggested_steps = method.suggested_timing(archive.description)
    size = suggested_step if step is None else seconds(step)
    if size == 0:
        raise InputError("--step must be above 0.")
    span = size * (min(suggested_steps, _MOST_STEPS) if step is None else _MOST_STEPS // 5)
    span = span if duration is None else seconds(duration)
    default = method.choose_interface(archive)
    with tempfile.TemporaryDirectory(prefix="cosim-check-") as folder:

        def run(settings: Mapping[str, Any]) -> Trial:
            trial = Trial(settings, is_default=settings == {"interface": default})
            where = {"output": Path(folder, "run.h5"), "overwrite": True, "isolate": True, "bounds": "warn"}
            try:
                log = simulate(plant, step=size, duration=span, **settings, **options, **where)  # type: ignore[arg-type]
            except (InputError, RunError) as error:
                if isinstance(error, InputError) and trial.is_default:
                    raise
                trial.failure = str(error)
                return trial
            own = {name: log[name] for name, info in log.signals.items() if info.writer == "plant"}
            trial.outputs = {name: values.astype(float) for name, values in own.items() if values.dtype.kind in "biuf"}
            return trial

        interfaces = sorted(archive.description.interfaces, key=lambda interface: interface != default)
        ladders = {name: _climb(_ladder(archive, name, name == default, float(size)), run) for name in interfaces}
    trials = [trial for ladder in ladders.values() for trial in ladder]
    setting = f"At a step of {format_duration(size)} over {format_duration(span)}"
    return trials, list(_advise(ladders, trials, setting, has_inputs=options.get("inputs") is not None))


def _ladder(archive: Archive, interface: str, is_default: bool, step: float) -> Iterator[dict[str, Any]]:
    """Ever finer settings. The inputs are held over the same steps in each, so all should give the same answer."""
    usual = method.choose(archive, Method(interface, None, None), step, lambda kind, message: None)
    # Where the default avoids a crude solver, its plain step shows why, and costs nothing.
    longest = step if not is_default else usual.max_step or step
    is_plain = usual.max_step is None or is_default
    yield {"interface": interface} if is_plain else {"interface": interface, "max_step": step}
    for level in range(1, _REFINEMENTS + 1):
        finer: dict[str, Any] = {"interface": interface, "max_step": longest / 10**level}
        # A solver with error control gains more from a tighter tolerance than from shorter steps.
        if interface == "me" and usual.tolerance:
            finer["tolerance"] = max(usual.tolerance / 100**level, 1e-12)
        yield finer


def _climb(ladder: Iterator[dict[str, Any]], run: Callable[[Mapping[str, Any]], Trial]) -> list[Trial]:
    trials: list[Trial] = []
    for settings in ladder:
        trials.append(run(settings))
        if _has_settled(trials) or "it hung" in trials[-1].failure:
            break
    return trials


def _has_settled(ladder: list[Trial]) -> bool:
    return len(ladder) > 1 and _difference(ladder[-2], ladder[-1])[0] <= _GOOD


def _difference(trial: Trial, best: Trial) -> tuple[float, str]:
    """The largest one, and the output that has it."""
    if trial.failure or best.failure:
        return math.inf, ""
    found = [(0.0, "")]
    for name, wanted in best.outputs.items():
        got = trial.outputs[name]
        scale = max(np.ptp(wanted), _SMALLEST_RANGE * np.abs(wanted).max(), np.ptp(got) * _GOOD**2) or 1.0
        found.append((float(np.abs(got - wanted).max() / scale) if got.shape == wanted.shape else math.inf, name))
    return max(found)


def _advise(ladders: Mapping[str, list[Trial]], trials: list[Trial], setting: str, has_inputs: bool) -> Iterator[str]:
    # A fixed inner step makes Co-Simulation agree with itself whatever is asked, so CVODE is trusted first.
    settled = [ladders[name][-1] for name in ("me", "cs") if _has_settled(ladders.get(name, []))]
    best = next(iter(settled + [trial for trial in reversed(trials) if not trial.failure]), None)
    for trial in trials:
        trial.error, name = _difference(trial, best) if best else (math.inf, "")
        measured = f"{100 * trial.error:.2g} %" if trial.error < 1 else f"{100 * trial.error:,.0f} %"
        if math.isinf(trial.error):
            measured = "it ends at another time"
        trial.outcome = f"failed: {trial.failure}" if trial.failure else measured + f" ({name})" * bool(trial.error)
    if best is None:
        yield f"{setting}, every run failed. See the messages above."
        return
    best.outcome = "the reference"
    if not settled:
        yield f"{setting}, smaller steps keep changing the answer. Do not trust it: try a shorter --step or --duration."
    elif trials[0].error <= _GOOD:
        yield f"{setting}, the default is within {100 * _GOOD:g} % of the run with smaller steps. Keep it."
    else:
        good = min((trial for trial in trials if trial.error <= _GOOD), key=lambda trial: len(trial.settings))
        fault = "fails" if trials[0].failure else f"is off by {trials[0].outcome}"
        yield f"{setting}, the default {fault}. Set {good.keys}."
    if not any(np.ptp(values, axis=0).any() for values in best.outputs.values()):
        yield f"No output moved, so this shows little. Give {'other ' * has_inputs}--inputs, or a longer --duration."
