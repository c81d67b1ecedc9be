import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cosim
from cosim.fmu.adapter import Fmu
from cosim.support.c_compiler import LIBRARY_SUFFIX, compile_files

BALL_2 = """<fmiModelDescription fmiVersion="2.0" modelName="ball" guid="0" numberOfEventIndicators="1">
<ModelExchange modelIdentifier="ball"/><ModelVariables>
<ScalarVariable name="h" valueReference="0" causality="output"><Real unit="m"/></ScalarVariable>
<ScalarVariable name="v" valueReference="1"><Real/></ScalarVariable>
<ScalarVariable name="der(h)" valueReference="2"><Real derivative="1"/></ScalarVariable>
<ScalarVariable name="der(v)" valueReference="3"><Real derivative="2"/></ScalarVariable>
<ScalarVariable name="g" valueReference="4" causality="input"><Real start="10"/></ScalarVariable>
<ScalarVariable name="a/b.n[1]" valueReference="5" causality="output" variability="discrete"><Integer/></ScalarVariable>
<ScalarVariable name="frozen" valueReference="6" causality="input" variability="discrete"><Boolean start="false"/>
</ScalarVariable></ModelVariables><ModelStructure><Outputs><Unknown index="1"/><Unknown index="6"/></Outputs>
<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives></ModelStructure></fmiModelDescription>"""
BALL_3 = """<fmiModelDescription fmiVersion="3.0" modelName="ball" instantiationToken="0">
<ModelExchange modelIdentifier="ball"/><ModelVariables>
<Float64 name="h" valueReference="0" causality="output" unit="m"/><Float64 name="v" valueReference="1"/>
<Float64 name="der(h)" valueReference="2" derivative="0"/><Float64 name="der(v)" valueReference="3" derivative="1"/>
<Float64 name="g" valueReference="4" causality="input" start="10"/>
<Int32 name="a/b.n[1]" valueReference="5" causality="output"/>
<Boolean name="frozen" valueReference="6" causality="input" start="false"/></ModelVariables>
<ModelStructure><Output valueReference="0"/><Output valueReference="5"/><ContinuousStateDerivative valueReference="2"/>
<ContinuousStateDerivative valueReference="3"/><EventIndicator valueReference="0"/></ModelStructure>
</fmiModelDescription>"""


@pytest.fixture
def ball(fmi, data):
    library = Path(f"ball{LIBRARY_SUFFIX}")
    compile_files([data / "ball.c"], library, [f"-DFMI={fmi}"])
    with zipfile.ZipFile("ball.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", BALL_2 if fmi == 2 else BALL_3)
        archive.write(library, f"binaries/{fmpy.platform if fmi == 2 else fmpy.platform_tuple}/{library}")
    return "ball.fmu"


@pytest.fixture
def lag(data):
    def run(**settings):
        plant = {"type": "fmu", "source": data / "Lag.mo", "hold": ["u"], **settings}
        return cosim.run({"step": 1, "duration": 3, "components": {"plant": plant}})

    return run


def test_inputs_are_held_and_outputs_read_before_them(write, data, interface):
    inputs = write("u.csv", "time,u\n0,4\n2,0\n")
    log = cosim.simulate(data / "Lag.mo", step=1, duration=4, inputs=inputs, interface=interface)
    rise = 4 * (1 - np.exp(-np.arange(3) / 2))
    np.testing.assert_allclose(log["y"], [*rise, *(rise[-1] * np.exp([-0.5, -1]))], atol=5e-5)
    assert log["u"].tolist() == [4, 4, 0, 0, 0]
    assert log["echo"].tolist() == [4, 4, 4, 0, 0]
    assert log.components["plant"]["interface"] == interface


@pytest.mark.usefixtures("each_solver")
def test_state_and_time_events(ball):
    log = cosim.simulate(ball, step=0.1, duration=3)
    fall = np.sqrt(0.2)
    np.testing.assert_allclose(log["h"], 1 - 5 * ((log.time + fall) % (2 * fall) - fall) ** 2, atol=1e-3)
    assert log["a/b.n[1]"].tolist() == [0] * 10 + [1] * 10 + [2] * 10 + [3]


@pytest.mark.usefixtures("each_solver")
def test_a_boolean_input(ball, write):
    log = cosim.simulate(ball, step=0.1, duration=0.4, inputs=write("u.csv", "time,frozen\n0,false\n0.2,TRUE\n"))
    np.testing.assert_allclose(log["h"], [1, 0.95, 0.8, 0.8, 0.8], atol=1e-4)


@pytest.mark.usefixtures("each_solver")
def test_an_error_inside_cvode_is_not_swallowed(ball, write):
    with pytest.raises(cosim.RunError, match=r"t = 0\.1 s.*Derivatives"):
        cosim.simulate(ball, step=0.1, duration=1, inputs=write("u.csv", "time,g\n0,10\n0.1,2000\n"))


def test_parameters_start_values_and_warm_up(lag):
    log = lag(parameters={"tau": 4, "y0": 10, "u": 2}, warm_up="1.5 s")
    np.testing.assert_allclose(log["y"], 2 + 8 * np.exp(-(log.time + 1.5) / 4), atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": {"taux": 1}}, "no variable 'taux'. Did you mean 'tau'"),
        ({"parameters": {"echo": 1}}, "'echo' is constant or computed"),
        ({"parameters": {"tau": 0}}, "outside its bounds"),
        ({"hold": ["U"]}, "Did you mean 'u'"),
        ({"hold": []}, "'u', which has no writer"),
        ({"source": "aromo"}, "Did you mean 'aroma'"),
    ],
)
def test_wrong_settings_are_refused(lag, settings, message):
    with pytest.raises(cosim.InputError, match=message):
        lag(**settings)


def test_a_solution_that_blows_up_stops_the_run(write, interface):
    model = write("M.mo", "model M output Real x(start=0.4); equation der(x) = x^2; end M;")
    with pytest.raises(cosim.RunError, match=r"'plant' failed at t = 2 s.*finite"):
        cosim.simulate(model, step=1, duration=5, interface=interface, output="run.h5")
    assert len(cosim.Log("run.h5").time) == 3


def test_a_non_finite_output_is_named_and_the_rows_before_it_kept(write):
    model = write("M.mo", "model M output Real ok = time; output Real root = sqrt(2.5 - time); end M;")
    with pytest.raises(cosim.RunError, match=r"'plant' failed at t = 3 s.*root = NaN"):
        cosim.simulate(model, step=1, duration=5, output="run.h5")
    assert cosim.Log("run.h5")["ok"].tolist() == [0, 1, 2]


def test_a_restored_state_takes_the_plant_back(data, interface):
    plant = Fmu(data / "Lag.mo", hold=["u"], interface=interface)

    class Rewind(cosim.Supervisor):
        def step(self, time, inputs):
            if time == 1:
                self.saved = plant.get_state()
            if time == 3:
                plant.set_state(self.saved)

    y = cosim.run({"step": 1, "duration": 5}, components={"plant": plant, "rewind": Rewind()})["y"]
    np.testing.assert_allclose(y[4:], y[2:4], rtol=1e-9)
    assert y[3] > y[2]
