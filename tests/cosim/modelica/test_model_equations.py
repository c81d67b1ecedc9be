import math

import pytest

import cosim

TANK = """model Tank
  parameter Real area(unit="m2", min=0.5) = 2;
  parameter Real full = 4;
  input Real inflow(unit="m3/s", start=0.1, min=0, max=1);
  output Real level(unit="m", start=full/4, fixed=true, nominal=3);
  output Real outflow = 0.05*sqrt(level) + time;
equation
  area*der(level) = inflow - outflow;
end Tank;"""


def test_the_functions_and_facts_are_those_of_the_source(write):
    tank = cosim.equations(write("Tank.mo", TANK), parameters={"area": 5})
    assert (tank.states, tank.inputs, tank.outputs) == (("level",), ("inflow",), ("level", "outflow"))
    assert tank.parameters == ("area", "full")
    assert tank.starts == {"level": 1, "inflow": 0.1, "outflow": 0.05, "area": 5, "full": 4}
    assert (tank.units["inflow"], tank.units["full"], tank.nominals["level"]) == ("m3/s", "", 3)
    assert (tank.bounds["inflow"], tank.bounds["area"]) == ((0, 1), (0.5, math.inf))
    assert float(tank.derivative_function(1, 4, 0.3, [2, 4])) == pytest.approx((0.3 - 1.1) / 2)
    assert tank.output_function(1, 4, 0.3, [2, 4]).elements() == pytest.approx([4, 1.1])
    assert float(tank.initial_function([2, 10])) == 2.5


def test_a_shipped_plant_by_its_name():
    assert cosim.equations("tanks").states == ("tank1.h", "tank2.h", "tank3.h", "tank4.h")


def test_a_model_with_events_is_refused_by_name(write):
    file = write("M.mo", "model M\n Real x(start=1);\nequation\n der(x) = if x > 2 then 0 else 1;\nend M;")
    with pytest.raises(cosim.InputError, match=r"M.mo, line 4.*event.*x > 2"):
        cosim.equations(file)


def test_loops_constraints_and_a_steady_start_are_solved(write):
    model = """model M parameter Real k = 2; input Real u(start=10); output Real z(start=1), w[5]; Real x, twin;
    initial equation der(x) = 0; equation z^3 + z = x; twin = x; der(x) + der(twin) = u - k*z^2 + abs(time);
    (identity(5) + ones(5, 5))*w = fill(6*u, 5); end M;"""
    equations = cosim.equations(write("M.mo", model))
    assert equations.states == ("x",)
    assert float(equations.initial_function(2.5)) == pytest.approx(10)
    assert equations.output_function(0, 2, 3, 2).elements() == pytest.approx([1, 3, 3, 3, 3, 3])
    assert float(equations.derivative_function(0, 2, 3, 2)) == pytest.approx(0.5)
