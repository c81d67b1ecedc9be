"""Johansson's four tanks in Python, so that the stored run depends on no C compiler's FMU."""

import numpy as np

import cosim

AREAS, HOLES = np.array([28, 32, 28, 32]) * 1e-4, np.array([7.1, 5.7, 7.1, 5.7]) * 1e-6


class Tanks(cosim.Plant):
    inputs = {"v1": "V", "v2": "V"}
    outputs = {"h1": "m", "h2": "m", "h3": "m", "h4": "m"}

    def __init__(self):
        self.levels = np.array([0.123, 0.128, 0.016, 0.014])

    def measure(self, time):
        return self.levels

    def step(self, time, inputs):
        q1, q2 = 3.33e-6 * inputs["v1"], 3.35e-6 * inputs["v2"]
        for _ in range(40):
            out = HOLES * np.sqrt(2 * 9.81 * np.maximum(self.levels, 0))
            into = np.array([0.7 * q1 + out[2], 0.6 * q2 + out[3], 0.4 * q2, 0.3 * q1])
            self.levels = self.levels + 0.25 * (into - out) / AREAS
