"""A rule-based controller: set points by the time of day."""

import bisect

import cosim


class Schedule(cosim.Controller):
    """Writes `values[i]` from `times[i]` on, and repeats each period. Before the first time the last value holds."""

    def __init__(
        self,
        output: str,
        times: list[cosim.Duration],
        values: list[float],
        unit: str | None = None,
        period: cosim.Duration = "1d",
    ) -> None:
        self._times, self._values = [float(cosim.seconds(time)) for time in times], values
        self._period = float(cosim.seconds(period))
        if not times or len(times) != len(values):
            raise cosim.InputError(
                f"there are {len(times)} times and {len(values)} values. Give a value for each time."
            )
        if self._times != sorted(set(self._times)) or self._times[-1] >= self._period:
            raise cosim.InputError("the times must rise, and stay below the period.")
        self._output, self.outputs = output, {output: cosim.Port(unit, "Set by the schedule")}

    def setup(self, context: cosim.Context) -> None:
        self._rounding = 1e-6 * context.step

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, float]:
        return {self._output: self._values[bisect.bisect(self._times, (time + self._rounding) % self._period) - 1]}
