"""Screening each reading before it is believed, and keeping the list of failed sensors."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim_controllers.monitoring.prediction import UsualErrors
from cosim_controllers.support.arrays import Array

_PATIENCE = 3
"""Steps for which a reading that jumped is doubted."""
_SPIKES = 3
_FAR = 6.0
_SPARE_SENSORS = 3
"""Beyond one for each control. With fewer, a change of the plant too may show in a single signal."""
_BIASED = ("drifting", "offset")


class Failure(NamedTuple):
    signal: int
    kind: str
    evidence: str
    steps: int
    """For how long its readings have been wrong."""


class Sensors:
    """A reading is believed if it lies near the last that was, or has moved from there as the prediction has."""

    def __init__(self, usual: UsualErrors, window: int, controls: int, event: Callable[[str, str], None]) -> None:
        self._usual, self._window, self._controls, self._event = usual, window, controls, event
        self._names, count = list(usual.signals), len(usual.signals)
        self._seen = np.flatnonzero(usual.measured)
        self._reach = np.full(count, np.inf)
        """How far an error may lie from the last. It is negative for a sensor that is set aside."""
        self._last = self._trusted = np.full(count, np.nan)
        self._error = np.zeros(count)
        """The last readings, the last that were believed, and the errors of those."""
        self._notes: dict[str, dict[str, Any]] = {}
        """On each signal that is failed or in doubt. Most steps have none."""
        self.expect(np.zeros(count))

    def trust_predictions(self) -> None:
        """Until this call, no reading is doubted for its distance from the prediction."""
        self._reach = np.where(self._reach == np.inf, self._usual.jump, self._reach)

    def start_from(self, errors: Array) -> None:
        """These are the last step's errors by a new prediction."""
        self._error = np.nan_to_num(errors, posinf=0, neginf=0)

    def expect(self, expected: Array) -> None:
        self._expected, centre = expected, expected + self._error
        self.lowest = np.fmin(centre, self._trusted) - self._reach
        self.highest = np.fmax(centre, self._trusted) + self._reach

    @property
    def set_aside(self) -> int:
        return int(np.count_nonzero(self._reach < 0))

    def is_vouched_for(self, signal: int) -> bool:
        """Whether enough other sensors would show it, if this reading's error were the plant's."""
        trusted = len(self._seen) - self.set_aside
        return bool(self._usual.redundant[signal] and trusted >= self._controls + _SPARE_SENSORS)

    def screen(self, readings: Array) -> tuple[Array, Array, list[Failure]]:
        """The readings and their errors, with NaN for those not believed, and the sensors that have just failed."""
        errors, last, self._last = readings - self._expected, self._last, readings
        is_believed, is_new = (readings >= self.lowest) & (readings <= self.highest), readings != last
        if not self._notes and np.count_nonzero(is_believed & is_new) == len(self._seen):
            self._trusted, self._error = readings, errors
            return readings, errors, []
        self._error, failures = np.where(is_believed, errors, self._error), []
        self._trusted = np.where(is_believed, readings, self._trusted)
        for signal in self._seen.tolist():
            if self._names[signal] in self._notes or not (is_believed[signal] and is_new[signal]):
                failures += self._examine(signal, errors, bool(is_believed[signal]), bool(is_new[signal]))
        return np.where(is_believed, readings, np.nan), np.where(is_believed, errors, np.nan), failures

    def _note(self, signal: int) -> dict[str, Any]:
        blank = {"failed": "", "repeats": 0, "moved": 0.0, "doubted": 0, "spikes": [], "sound": 0, "mean": 0.0}
        return self._notes.setdefault(self._names[signal], blank)

    def _examine(self, signal: int, errors: Array, is_believed: bool, is_new: bool) -> list[Failure]:
        note, error = self._note(signal), float(errors[signal])
        note["repeats"] = 0 if is_new else note["repeats"] + 1
        if note["repeats"] == 1:
            note["moved"] = error
        note["spikes"] = [age + 1 for age in note["spikes"] if age < self._window]
        if is_believed and note["doubted"] and note.pop("jumped", False):
            note["spikes"].append(0)
        if is_believed and note["spikes"]:
            note["between"] = [*note.get("between", [])[-self._window :], error]
        note["doubted"] = 0 if is_believed or self._reach[signal] < 0 else note["doubted"] + 1
        if note["doubted"]:
            note["jumped"] = not np.isnan(error)
        if self._reach[signal] < 0:
            self._watch_failed(signal, note, error, is_new)
            return []
        failure = self._failure(signal, note, errors)
        if failure:
            self.fail(failure)
        elif note["doubted"] >= _PATIENCE and not np.isnan(error):
            self._error[signal], note["doubted"] = error, 0  # the plant itself has jumped
        elif not (note["repeats"] or note["doubted"] or note["spikes"]):
            self._restore(signal)
        return [failure] if failure else []

    def _failure(self, signal: int, note: dict[str, Any], errors: Array) -> Failure | None:
        usual, reading, error = self._usual, self._last[signal], errors[signal]
        flat, versus = note["repeats"] + 1, f"where the model expects {self._expected[signal]:.4g}"
        if np.isnan(reading):
            is_long = note["doubted"] > max(self._window // 12, _PATIENCE)
            return Failure(signal, "missing", "it gives no reading", note["doubted"]) if is_long else None
        is_far, has_jumped = abs(error) > usual.jump[signal], note["doubted"] >= _PATIENCE
        if flat >= _PATIENCE * (1 if has_jumped else usual.repeats[signal] + 1):
            # Noise that is a share of the value leaves a true zero quiet.
            has_lost_noise = usual.noisy[signal] and reading != 0
            is_left_behind = is_far or abs(error - note["moved"]) > _FAR * usual.size[signal]
            others_agree = not np.delete((np.abs(errors) > _FAR * usual.size) & (self._reach > 0), signal).any()
            if has_jumped or has_lost_noise or (is_left_behind and (others_agree or usual.noisy[signal])):
                kind = "dead" if is_far and reading == 0 else "stuck"
                return Failure(signal, kind, f"it has read {reading:.4g} for {flat} steps, {versus}", flat)
        is_alone = is_far and np.count_nonzero((np.abs(errors) > usual.jump) & (self._reach >= 0)) == 1
        if has_jumped and is_alone and self.is_vouched_for(signal):
            return Failure(signal, "offset", f"it alone jumped to {reading:.4g}, {versus}", note["doubted"])
        if len(note["spikes"]) >= _SPIKES and not note["failed"] and self._is_calm_between(signal, note):
            return Failure(signal, "spiking", f"it jumped and came back {_SPIKES} times within a window", 0)
        return None

    def _is_calm_between(self, signal: int, note: dict[str, Any]) -> bool:
        """Spikes stand out from the other readings. A loop that swings hard leaves the model at every step."""
        changes = np.abs(np.diff(note.get("between", [])))
        return len(changes) > 0 and bool(np.median(changes) < self._usual.jump[signal] / 4)

    def fail(self, failure: Failure) -> None:
        signal, note = failure.signal, self._note(failure.signal)
        note.update(failed=failure.kind, sound=0, mean=0.0, doubted=0)
        if failure.kind == "spiking" and not self.is_vouched_for(signal):
            remedy = "No other sensor can take its place, so only the spikes are left out."
        else:
            remedy, self._reach[signal] = "The model's value takes its place.", -np.inf
        self._event("sensor_failed", f"'{self._names[signal]}' is {failure.kind}: {failure.evidence}. {remedy}")

    def _watch_failed(self, signal: int, note: dict[str, Any], error: float, is_new: bool) -> None:
        """It is restored after a third of a window of live readings that agree with the model."""
        usual, kind = self._usual, note["failed"]
        is_alive = not np.isnan(error) and (is_new or (note["sound"] and note["repeats"] <= usual.repeats[signal]))
        # With nothing to keep it on course, the model may be the one that is far off.
        is_near = abs(error) < usual.jump[signal] or (kind not in _BIASED and not self.is_vouched_for(signal))
        note["sound"] = note["sound"] + 1 if is_alive and is_near else 0
        note["mean"] = note["mean"] + (error - note["mean"]) / note["sound"] if note["sound"] else 0.0
        needed = self._window if kind == "spiking" else max(self._window // (3 if kind in _BIASED else 12), _PATIENCE)
        if note["sound"] >= needed:
            if kind in _BIASED and abs(note["mean"]) > 2 * usual.size[signal]:
                note["sound"] = 0
            else:
                self._reach[signal], self._error[signal] = usual.jump[signal], error
                self._restore(signal)

    def _restore(self, signal: int) -> None:
        if self._notes.pop(self._names[signal])["failed"]:
            self._event("sensor_restored", f"'{self._names[signal]}' gives sound readings again, and is back in use.")

    def get_state(self) -> dict[str, Any]:
        arrays = [self._reach, self._last, self._trusted, self._error, self._expected]
        return copy.deepcopy({"arrays": arrays, "notes": self._notes})

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._reach, self._last, self._trusted, self._error, expected = copy.deepcopy(state["arrays"])
        self._notes = copy.deepcopy(state["notes"])
        self.expect(expected)
