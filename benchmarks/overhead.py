"""What the master, the bus and the log cost, beside a bare FMPy loop, and how that grows with the signals."""

import sys
import tempfile
from time import perf_counter

import fmpy
import numpy as np
from common import SCRATCH, print_machine, verdict

import cosim

STEPS, REPEATS = 100_000, 5
LAG = "model Lag input Real u; output Real y(start=0, fixed=true); equation der(y) = u - y; end Lag;"


class Proportional(cosim.Controller):
    inputs, outputs = {"y": None}, {"u": None}

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, float]:
        return {"u": 2 * (1 - inputs["y"])}


def bare(fmu: str) -> tuple[float, float]:
    description = fmpy.read_model_description(fmu)
    references = {variable.name: [variable.valueReference] for variable in description.modelVariables}
    u, y = references["u"], references["y"]
    with tempfile.TemporaryDirectory() as folder:
        plant = fmpy.instantiate_fmu(fmpy.extract(fmu, folder), description, "CoSimulation")
        plant.setupExperiment(startTime=0)
        plant.enterInitializationMode()
        plant.exitInitializationMode()
        start = perf_counter()
        for step in range(STEPS):
            plant.setReal(u, [2 * (1 - plant.getReal(y)[0])])
            plant.doStep(step * 0.01, 0.01)
        seconds, last = perf_counter() - start, plant.getReal(y)[0]
        plant.freeInstance()
    return seconds, last


def framed(scenario: dict[str, object], **components: cosim.Component) -> tuple[float, cosim.Log]:
    """From the first step until the log is closed."""
    starts: list[float] = []

    def note_start(done: int, total: int) -> None:
        if not done:
            starts.append(perf_counter())

    log = cosim.run(scenario, components=components, output=SCRATCH / "run.h5", overwrite=True, progress=note_start)
    return perf_counter() - starts[0], log


def against_bare_loop() -> bool:
    (source := SCRATCH / "Lag.mo").write_text(LAG)
    fmu = cosim.build(source)
    scenario = {"step": 0.01, "duration": STEPS / 100, "components": {"plant": {"type": "fmu", "source": fmu}}}
    times = []
    for _ in range(REPEATS):
        (plain, last), (ours, log) = bare(str(fmu)), framed(scenario, controller=Proportional())
        assert np.isclose(log["y"][-1], last)
        times.append((plain, ours))
    plain, ours = np.median(times, axis=0) / STEPS
    print(f"A step of a trivial loop: {ours * 1e6:.1f} us logged, {plain * 1e6:.1f} us bare, {ours / plain:.2f} x")
    return verdict("at most twice a bare FMPy loop", ours <= 2 * plain)


class Copy(cosim.Controller):
    def __init__(self, count: int) -> None:
        self.inputs = dict.fromkeys(f"in{n}" for n in range(count))
        self.outputs = dict.fromkeys(f"out{n}" for n in range(count))

    def step(self, time: float, inputs: cosim.Inputs) -> dict[str, float]:
        return {output: inputs[name] for output, name in zip(self.outputs, self.inputs, strict=True)}


def with_many_signals() -> bool:
    def step_time(count: int, steps: int = 10_000) -> float:
        source = {"type": "profile", "values": [1, 2], "signals": {f"in{n}": {} for n in range(count // 2)}}
        scenario = {"step": 1, "duration": steps, "components": {"source": source}}
        return framed(scenario, copy=Copy(count // 2))[0] / steps

    few, many = np.median([(step_time(100), step_time(1000)) for _ in range(3)], axis=0)
    print(f"A step with 1,000 signals: {many * 1e6:.0f} us; with 100: {few * 1e6:.0f} us; {many / few:.1f} x")
    return verdict("ten times the signals in at most 12 times the time", many <= 12 * few)


if __name__ == "__main__":
    print_machine()
    sys.exit(not all([against_bare_loop(), with_many_signals()]))
