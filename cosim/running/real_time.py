"""Keeping a run in step with the wall clock."""

from collections.abc import Callable
from time import perf_counter, sleep


class Pacer:
    """Steps start on a fixed timetable, so that a late one is made up for and the run does not drift."""

    def __init__(self, period: float, event: Callable[[str, str], None]) -> None:
        self._period, self._event = period, event
        self._due: float | None = None
        self._lateness = 0.0
        self._overruns = 0

    def wait(self) -> None:
        now = perf_counter()
        self._due = now if self._due is None else self._due + self._period
        lateness = now - self._due
        if lateness > self._lateness:
            self._overruns += 1
            self._event("overrun", f"This step starts {lateness:.3g} s late; each may take {self._period:.3g} s.")
        self._lateness = max(lateness, 0.0)
        sleep(max(-lateness, 0.0))

    def finish(self) -> None:
        if self._overruns:
            self._event(
                "warning", f"{self._overruns} steps overran their time. Lower 'realtime', or take a longer step."
            )
