"""Stage 1: small steps of each control show the plant's gains and time scales, and whether it settles."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

import cosim
from cosim_controllers.designing.rig import Driver, scratch_folder
from cosim_controllers.designing.task import Task
from cosim_controllers.support.arrays import Array

Behaviour = Literal["settles", "integrates", "is unstable"]

_LENGTHS = (256, 1024, 4096)
_NUDGE, _TINY = 0.05, 0.001
"""Shares of a control's range."""
_SOLVER_NOISE = 2e-6
"""A response below this share of an output's value may be the plant's solver alone."""


class Response(cosim.Settings):
    """Of an output to a step of one unit in a control. Times are in steps."""

    control: str
    output: str
    behaviour: Behaviour
    gain: float | None
    """The final change, or for an output that integrates the change in each step."""
    delay: int
    lag: float
    """After the delay: the time to 63 %, by which a ramp trails, or in which an unstable output grows by e."""
    settling: int
    values: list[float]


class Probe(cosim.Settings):
    """What steps of the controls showed."""

    responses: list[Response]
    behaviour: Behaviour
    delay: int
    lag: float
    settling: int
    """Of the slowest response, in steps."""
    warnings: list[str]

    @property
    def memory(self) -> int:
        """As `settling`, but also of outputs that answer at once, such as a power that falls while the walls warm."""
        return max(response.settling for response in self.responses)


def probe_plant(task: Task, *, progress: Callable[[int, int], None] | None = None) -> Probe:
    """Stage 1. Each run is compared with one at rest, so drift, noise and weather inside the plant drop out."""
    ports = {name: control.port for name, control in task.controls.items()}
    rest = np.array([control.rest for control in task.controls.values()])
    known: dict[tuple[int, float, int], Array] = {}
    responses: list[Response] = []

    with scratch_folder() as folder:

        def outputs(index: int, change: float, steps: int) -> Array:
            if (key := (index * bool(change), change, steps)) not in known:
                moved = rest + change * (np.arange(len(rest)) == index)
                # The first row is at rest, since a plant may initialise in balance with its first inputs.
                driver = Driver({}, ports, lambda step, _: moved if step else rest)
                log = task.rig.run(driver, steps + 1, {}, folder / "probe.h5")
                known[key] = np.column_stack([log.read(name) for name in task.outputs])[1:]
            return known[key]

        for index, name in enumerate(task.controls):
            responses += _of_control(task, name, lambda change, steps, index=index: outputs(index, change, steps))  # type: ignore[misc]
            if progress:
                progress(index + 1, len(ports))

    behaviour = max((r.behaviour for r in responses), key=("settles", "integrates", "is unstable").index)
    # A power or a flow that follows its input at once says little of how long the plant remembers.
    slow = [r for r in responses if r.output not in task.step_outputs] or responses
    slow = [r for r in slow if r.behaviour == behaviour or behaviour != "is unstable"] or responses
    delay, lag, settling = max(r.delay for r in slow), max(r.lag for r in slow), max(r.settling for r in slow)
    warnings = _about_the_step(task, responses, delay + lag, settling)
    return Probe(responses=responses, behaviour=behaviour, delay=delay, lag=lag, settling=settling, warnings=warnings)


def _of_control(task: Task, name: str, outputs: Callable[[float, int], Array]) -> list[Response]:
    control = task.controls[name]
    rooms = sorted([control.highest[0] - control.rest, control.lowest[0] - control.rest], key=lambda r: -abs(r))

    def response(change: float, steps: int = _LENGTHS[0]) -> Array:
        base, moved = outputs(0, steps), outputs(change, steps)
        rows = min(len(base), len(moved))
        difference = moved[:rows] - base[:rows]
        is_real = np.abs(difference).max(0) > _SOLVER_NOISE * np.abs(base).max(0)
        return np.asarray(difference * is_real / change)

    nudge = np.sign(rooms[0]) * (1 if control.is_whole else _NUDGE * control.span)
    # A dead zone hides a small step.
    change = next((change for change in (nudge, *rooms) if change and response(change).any()), nudge)
    for room in () if control.is_whole or change != nudge else (r for r in rooms if abs(r) >= abs(nudge)):
        tiny, small = (response(np.sign(room) * share * control.span) for share in (_TINY, _NUDGE))
        # An unstable plant runs to the same far state however small the cause, so its gain seems to have no bound.
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(np.abs(tiny).max(0) / np.abs(small).max(0), posinf=0)
        ran_away = [i for i, output in enumerate(task.outputs) if ratios[i] > 8 and output not in task.step_outputs]
        if ran_away:
            return [_unstable(name, task.outputs[i], tiny[:, i]) for i in ran_away]

    for steps in _LENGTHS:
        table = response(change, steps)
        shown = [(output, values) for output, values in zip(task.outputs, table.T, strict=True) if values.any()]
        if len(table) < 8:
            raise cosim.InputError(
                f"The plant failed within {len(table)} steps of a change of '{name}' by {change:g}. Give the control "
                "a start value at which the plant is at rest, or narrower limits, or take a shorter step."
            )
        slow = [values for output, values in shown if output not in task.step_outputs]
        if len(table) <= steps or (shown and all(map(_is_clear, slow))):
            break
    if not shown:
        raise cosim.InputError(
            f"'{name}' has no effect on {', '.join(task.outputs)} within {task.duration(len(table))}. Check that the "
            "plant uses it, and that its limits are wide enough."
        )
    return [_described(name, output, values, output in task.step_outputs) for output, values in shown]


def _quarters(values: Array) -> Array:
    """The means of the four quarters, as shares of the peak."""
    return np.array([part.mean() for part in np.array_split(values / np.abs(values).max(), 4)])


def _has_settled(values: Array) -> bool:
    return bool(abs(np.diff(_quarters(values))[-1]) < 0.03)


def _growth(values: Array) -> float:
    """The late slope over the earlier one: 1 for a ramp, and 1.5 for a parabola."""
    _, earlier, late = np.diff(_quarters(values))
    return float(late / earlier) if earlier else np.inf


def _is_clear(values: Array) -> bool:
    return _has_settled(values) or abs(_growth(values) - 1) < 0.01 or _explodes(values)


def _explodes(values: Array) -> bool:
    """Faster than any chain of lags or integrators rises, and for long enough not to be the end of a dead time."""
    peaks = np.array([np.abs(part).max() for part in np.array_split(values, 4)])
    return bool(peaks[0] > 0 and peaks[3] > 3 * peaks[2] and peaks[3] / peaks[2] > 0.7 * peaks[2] / peaks[1])


def _first(is_reached: Any) -> int:
    return int(np.argmax(is_reached))


def _unstable(control: str, output: str, values: Array) -> Response:
    size = np.abs(values) / np.abs(values).max()
    lag = max((_first(size > 0.3) - _first(size > 0.01)) / np.log(30), 0.5)
    times: dict[str, Any] = {"delay": max(_first(size > 0) - 1, 0), "lag": lag, "settling": round(5 * lag)}
    return Response(control=control, output=output, behaviour="is unstable", gain=None, values=[], **times)


def _described(control: str, output: str, values: Array, is_immediate: bool) -> Response:
    names, steps = {"control": control, "output": output, "values": values.tolist()}, len(values) - 1
    if not is_immediate and _explodes(values):
        return _unstable(control, output, values)
    if not is_immediate and not _has_settled(values) and _growth(values) > 0.8:
        slopes = np.diff(values)
        slope = float(slopes[-max(steps // 8, 1) :].mean())
        is_parabola = _growth(values) > 1.2
        delay = _first(np.abs(slopes) > (0.002 if is_parabola else 0.05) * abs(slope))
        lag = 0.0 if is_parabola else max(steps - values[-1] / slope - delay, 0.0)
        return Response(
            **names, behaviour="integrates", gain=slope, delay=delay, lag=lag, settling=round(delay + 3 * lag)
        )
    final, peak = float(values[-(steps // 4) :].mean()), np.abs(values).max()
    delay = max(_first(np.abs(values) > 0.03 * peak) - 1, 0)
    # An output that first goes the wrong way has not risen until it goes the right way.
    rise = _first(values / final >= 0.63) if abs(final) > 0.2 * peak else _first(np.abs(values) >= 0.63 * peak)
    tail = np.abs(values[-(steps // 4) :] - final).max()
    settling = steps - _first(np.abs(values - final)[::-1] > max(0.1 * peak, 1.5 * tail)) + 1
    settling = max(settling if settling <= steps else 0, rise)
    return Response(**names, behaviour="settles", gain=final, delay=delay, lag=max(rise - delay, 0), settling=settling)


def _about_the_step(task: Task, responses: list[Response], rise: float, settling: int) -> list[str]:
    step, found = task.about(1), []
    if all(r.behaviour != "integrates" and r.delay + r.lag < 2 for r in responses):
        found.append(
            f"The step of {step} is far too long: the plant answers within one, so the MPC cannot see how it moves. "
            "Try a tenth of it."
        )
    if rise > 500:
        found.append(
            f"The step of {step} is far too short: the plant takes {rise:.0f} of them to answer, which makes the "
            f"horizon too short and the design slow. Try {task.duration(10 ** np.floor(np.log10(rise / 10)))}."
        )
    if task.steps < max(settling, 40):
        enough = task.duration(max(4 * settling, 200))
        found.append(f"The scenario's duration is too short to judge a controller by. Give it {enough}.")
    return found
