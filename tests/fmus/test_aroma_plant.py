import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy.integrate import trapezoid

import cosim

RHO, CP = 985, 4185
PIPES = [f"{line}{ends}" for line in "sr" for ends in ("01", "12", "23", "34", "45", "16", "67", "47", "78")]
LOADS = range(1, 6)


@pytest.fixture(scope="module")
def fmu():
    return str(cosim.build("aroma"))


def assert_matches(result, reference):
    for name in reference.dtype.names[7:]:
        error = (result[name] - reference[name])[72:]
        assert np.sqrt(np.mean(error**2)) < 0.01, name
        assert np.abs(error).max() < 0.03, name


def test_the_fmu_is_valid_and_has_a_unit_on_every_variable(fmu):
    assert validate_fmu(fmu) == []
    variables = fmpy.read_model_description(fmu).modelVariables
    assert [v.name for v in variables if v.type == "Real" and not v.unit] == []


def test_it_matches_the_papers_fmu(data, reference, interface):
    inputs = data / "aroma_reference.csv"
    assert_matches(cosim.simulate("aroma", step=300, duration="3d", inputs=inputs, interface=interface), reference)


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_it_matches_in_plain_fmpy_too(fmu, reference, interface):
    held = np.repeat(reference[list(reference.dtype.names[:7])], 2)[:-1]
    held["time"] = np.repeat(reference["time"], 2)[1:]
    options = {"stop_time": 3 * 86400, "output_interval": 300, "record_events": False}
    assert_matches(fmpy.simulate_fmu(fmu, input=held, fmi_type=interface, **options), reference)


@pytest.fixture(scope="module")
def swing(fmu):
    """Every variable over three hours in which the demand swings from one side of the ring to the other."""
    names = ["time", "T0_s", *(f"P{load}_c" for load in LOADS)]
    one_side, other_side = (85, 5e4, 5e4, 4e5, 5e4, 3e4), (68, 3e5, 4e5, 3e4, 5e4, 5e4)
    rows = [(0, *one_side), (5000, *one_side), (5000, *other_side), (10800, *other_side)]
    inputs = np.array(rows, dtype=[(name, float) for name in names])
    variables = [variable.name for variable in fmpy.read_model_description(fmu).modelVariables]
    return np.asarray(fmpy.simulate_fmu(fmu, stop_time=10800, output_interval=2, input=inputs, output=variables))


def test_flow_reverses_in_the_ring(swing):
    assert swing["s34.q"].max() > 0.5
    assert swing["s34.q"].min() < -0.5


def test_mass_is_conserved(swing):
    through_loads = trapezoid(sum(swing[f"q{load}_c"] for load in LOADS), swing["time"])
    assert trapezoid(swing["s01.q"], swing["time"]) == pytest.approx(through_loads, rel=1e-5)
    assert trapezoid(swing["q0"], swing["time"]) == pytest.approx(through_loads, rel=1e-5)


def test_energy_is_conserved(swing):
    stored = RHO * CP * (0.16 * swing["station.T_boiler"] + 0.001 * sum(swing[f"T{load}_c"] for load in LOADS))
    for pipe in PIPES:
        length, radius = swing[f"{pipe}.L"] / 2, swing[f"{pipe}.D"] / 2
        for i in (1, 2):
            stored += np.pi * radius**2 * length * RHO * CP * swing[f"{pipe}.T[{i}]"]
            stored += np.pi * ((radius + 0.003) ** 2 - radius**2) * length * 3.12e6 * swing[f"{pipe}.T_wall[{i}]"]
    supplied = trapezoid(swing["station.P_boiler"] + swing["station.P_pump"], swing["time"])
    lost = trapezoid(sum(swing[f"{pipe}.Q_loss"] for pipe in PIPES), swing["time"])
    delivered = 5.8e5 * 5000 + 8.3e5 * 5800
    assert supplied - lost - delivered == pytest.approx(stored[-1] - stored[0], abs=1e-4 * supplied)
    assert lost > 0.01 * supplied


def test_a_pipes_pressure_drop_follows_the_friction_law(swing):
    speed = swing["s34.q"] / (RHO * np.pi * 0.083**2 / 4)
    drop = RHO / 2 * 0.004 * (4 * 282.8 / 0.083) * speed * np.sqrt(speed**2 + 0.075**2)
    np.testing.assert_allclose(swing["supply3.p"] - swing["supply4.p"], drop, atol=1e-5)


def test_more_volumes_give_a_sharper_front():
    def steepest(volumes):
        plant = {"type": "fmu", "source": "aroma", "parameters": {"volumes": volumes, "T0_s": 70}}
        plant["hold"] = ["T0_s", *(f"P{load}_c" for load in LOADS)]
        log = cosim.run({"step": 60, "duration": "5h", "components": {"plant": plant}})
        assert log["T3_s"][-1] == pytest.approx(69.7, abs=0.2)
        return -np.diff(log["T1_s"]).min()

    assert steepest(6) > 1.4 * steepest(2)


def test_a_demand_that_cannot_be_met_is_an_error(write):
    with pytest.raises(cosim.RunError, match=r"load3: .*cannot deliver this demand"):
        cosim.simulate("aroma", step=300, duration="1h", inputs=write("u.csv", "time,P3_c\n0,2e7\n"))
