"""A fault on the way from one signal to another."""

from cosim.bus import Inputs
from cosim.component import Context, Controller
from cosim.disturbances import ROUNDING, Change
from cosim.ports import Port


class Distort(Controller):
    """Copies the signal `input` to `output`, and from some time on changes it, as a faulty actuator or sensor would."""

    def __init__(self, input: str, output: str, unit: str, change: Change) -> None:
        self.inputs, self.outputs = {input: unit}, {output: Port(unit, f"{input} as it arrives")}
        self._output, self._change = output, change

    def setup(self, context: Context) -> None:
        self._slack = ROUNDING * context.step

    def step(self, time: float, inputs: Inputs) -> dict[str, float]:
        return {self._output: float(self._change.apply(inputs.array[0], time + self._slack))}
