"""How the time of a step grows with the size of a network."""

import os
import sys

from common import SCRATCH, print_machine, verdict

import cosim

LIBRARY = cosim.find_file("aroma/plant.toml").parent / "../../modelica"


def street(loads: int) -> str:
    """A line of loads, each with a supply and a return pipe. In all it has 2 km and 400 kW."""
    parts = ["input Real T0_s(start=75);", "output Real T_last = load1.T_s;"]
    parts += ["DistrictHeating.Station station(T_set=T0_s, T_start=75);"]
    joints = [f"station.outlet, s{loads}.a", f"r{loads}.b, station.inlet"]
    for n in range(1, loads + 1):
        pipe, ports = f"L={2000 / loads}, D=0.107", 2 + (n > 1)
        parts += [
            f"DistrictHeating.Pipe s{n}({pipe}, T_start=75); DistrictHeating.Pipe r{n}({pipe}, T_start=64);",
            f"DistrictHeating.Node supply{n}(n={ports}, p_start=1e6);",
            f"DistrictHeating.Node return{n}(n={ports}, p_start=5e5);",
            f"DistrictHeating.Load load{n}(P={4e5 / loads}, T_start=75);",
        ]
        joints += [f"s{n}.b, supply{n}.ports[1]", f"supply{n}.ports[2], load{n}.inlet"]
        joints += [f"return{n}.ports[1], r{n}.a", f"load{n}.outlet, return{n}.ports[2]"]
        joints += [f"supply{n}.ports[3], s{n - 1}.a", f"r{n - 1}.b, return{n}.ports[3]"] * (n > 1)
    return "\n".join(["model Street", *parts, "equation", *(f"connect({joint});" for joint in joints), "end Street;"])


def step_time(loads: int, at_rest: bool = False) -> float:
    (source := SCRATCH / "Street.mo").write_text(street(loads))
    set_point = {
        "type": "random-steps",
        "hold": ["5min", "1h"],
        "signals": {"T0_s": {"min": 75, "max": 75} if at_rest else {"min": 70, "max": 85}},
    }
    components = {
        "set_point": set_point,
        "plant": {"type": "fmu", "source": source, "warm_up": "2d" if at_rest else "6h"},
    }
    scenario = {"step": "5min", "duration": "3d", "components": components}
    log = cosim.run(scenario, output=SCRATCH / "run.h5", overwrite=True)
    return float(log.components["plant"]["seconds"] / len(log.time))


def small_and_large(at_rest: bool = False) -> tuple[float, float]:
    """The pair with the median ratio. They take turns, since a machine's speed drifts."""
    pairs = [(step_time(9, at_rest), step_time(90, at_rest)) for _ in range(5)]
    return sorted(pairs, key=lambda pair: pair[1] / pair[0])[2]


def ten_times_the_pipes() -> bool:
    os.environ["MODELICAPATH"] = str(LIBRARY.resolve())
    (small, large), resting = small_and_large(), small_and_large(at_rest=True)
    print(f"A step with 180 pipes: {large * 1e3:.2f} ms; with 18: {small * 1e3:.2f} ms; {large / small:.1f} x")
    print(f"At rest, where each takes one step of its solver: {resting[1] / resting[0]:.1f} x")
    return verdict("ten times the pipes in at most 12 times the time", large <= 12 * small)


if __name__ == "__main__":
    print_machine()
    sys.exit(not ten_times_the_pipes())
