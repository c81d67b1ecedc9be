import textwrap
from pathlib import Path

import pytest

PLANT = """
import cosim
import numpy as np
from scipy import signal


class Linear(cosim.Plant):
    '''y = numerator / denominator (u + d), behind a dead time of whole steps.'''

    inputs, outputs = {"u": "kW", "d": "kW"}, {"y": "m"}

    def __init__(self, numerator: list[float], denominator: list[float], delay: int = 0):
        self.matrices, self.line = list(signal.tf2ss(numerator, denominator)), [0.0] * delay

    def setup(self, context):
        self.a, self.b, self.c, *_ = signal.cont2discrete(tuple(self.matrices), context.step)
        self.x = np.zeros(len(self.a))

    def measure(self, time):
        return {"y": float((self.c @ self.x)[0])}

    def step(self, time, inputs):
        self.line.append(inputs["u"] + inputs["d"])
        self.x = self.a @ self.x + self.b[:, 0] * self.line.pop(0)
"""

LOOP = """
step = "1s"
duration = "160s"

[components.plant]
type = "linear.py:Linear"
numerator = {numerator}
denominator = {denominator}
delay = {delay}

[components.day]
type = "profile"
times = [0, 30, 80]
signals.r = {{ unit = "m", values = [0, 1, 1] }}
signals.d = {{ unit = "kW", values = [0, 0, 0.3] }}

[noise]
sensor = {{ signals = "y", std = 0.005 }}

[limits]
power = {{ signals = "u", unit = "W", min = -3000, max = 3000 }}
level = {{ signals = "y", unit = "cm", min = -60, max = 160 }}

[components.controller]
type = "mpc"
controls = ["u"]
objective = {{ type = "tracking", targets.y = {{ set_point = "r", unit = "m" }} }}
"""


@pytest.fixture(scope="session")
def loop():
    """Writes the scenario of a linear plant. `more` goes on in the controller's table."""

    def write_loop(numerator=(2,), denominator=(10, 1), delay=0, more="", folder=Path()):
        (folder / "linear.py").write_text(PLANT)
        text = LOOP.format(numerator=list(numerator), denominator=list(denominator), delay=delay)
        (folder / "loop.toml").write_text(text + textwrap.dedent(more), encoding="utf-8")
        return folder / "loop.toml"

    return write_loop
