import numpy as np
import pytest

import cosim

HOUSE = """
model House
  input Real Q(start=0);
  output Real T(start=0, fixed=true);
  parameter Real swing = 1;
  Real outside(unit="degC");
equation
  outside = swing*sin(time/10);
  der(T) = Q + outside - T;
end House;
"""


class Seer(cosim.Controller):
    inputs, outputs = {"T_out": "K"}, {"Q": None, "soon": "K"}

    def step(self, time, inputs):
        return {"Q": 1.0, "soon": inputs.forecast("T_out", 6)[-1]}


@pytest.fixture
def run(write):
    def run_house(swing=1, **weather):
        plant = {"type": "fmu", "source": write("House.mo", HOUSE), "parameters": {"swing": swing}}
        weather = {"type": "fmu-forecast", "signals": {"T_out": "outside"}, **weather}
        scenario = {"step": 2, "start": 30, "duration": 40, "components": {"plant": plant, "weather": weather}}
        return cosim.run(scenario, components={"seer": Seer()})

    return run_house


def test_it_foresees_the_weather_inside_an_fmu_with_its_parameters(run):
    for swing in (1, 3, 1):
        log = run(swing)
        np.testing.assert_allclose(log["soon"] - 273.15, swing * np.sin((log.time + 10) / 10), atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"plant": "plnt"}, "no FMU plant 'plnt'"),
        ({"signals": {"T_out": "outsid"}}, "no variable 'outsid'"),
        ({"signals": {"T_out": "T"}}, "'T' depends on the FMU's inputs"),
    ],
)
def test_what_cannot_be_forecast_is_refused(run, keys, words):
    with pytest.raises(cosim.InputError, match=words):
        run(**keys)
