"""What a built FMU declares, what can be set on it, and how it ends a run that cannot go on."""

import zipfile
from xml.etree import ElementTree

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import cosim

PLANT = """model Plant
  type Kind = enumeration(off, heat, cool);
  type Rise = Real(unit="K") annotation(absoluteValue=false);
  parameter Kind kind = Kind.off;
  parameter Real t0(fixed=false);
  input Boolean on; input Integer stage(start=1); input Kind asked(start=Kind.heat); input Real u(start=2);
  output Real x(start=1, fixed=true), steady, root(start=1), held(start=0, fixed=true), late, since = time - t0;
  output Rise rise = if on then stage else 0;
  output Real level(unit="K") = if kind == Kind.cool then -1 elseif asked == Kind.cool then -2 else 0;
  output Integer starts(start=0, fixed=true);
  output Boolean high = u > 3;
initial equation
  t0 = time;
  der(steady) = 0;
equation
  der(x) = -x;
  der(steady) = u - 2*steady;
  root^3 + root = u;
  late = delay(u, 1.5);
  when sample(0.5, 1) then held = u; end when;
  when on then starts = pre(starts) + 1; end when;
end Plant;"""
INPUTS = "time,on,stage,asked,u\n0,0,1,2,10\n1,1,3,3,2\n2,0,3,1,10\n3,1,2,1,2\n"


@pytest.fixture
def plant(write):
    return write("Plant.mo", PLANT)


def test_inputs_of_every_type_act_from_the_start(plant, write, interface):
    log = cosim.simulate(plant, step=0.5, duration=4, inputs=write("in.csv", INPUTS), interface=interface)
    at = {name: log[name][1::2] for name in ("rise", "level", "starts", "high", "root", "held")}
    assert log["steady"][0] == pytest.approx(5)
    assert {name: list(values) for name, values in at.items()} == {
        "rise": [0, 3, 0, 2],
        "level": [0, -2, 0, 0],
        "starts": [0, 1, 1, 2],
        "high": [True, False, True, False],
        "root": pytest.approx([2, 1, 2, 1]),
        "held": [10, 2, 10, 2],
    }
    assert list(log["late"][::2]) == [10, 10, 10, 2, 10]


def test_the_description_has_types_differences_and_true_dependencies(plant):
    fmu = str(cosim.build(plant))
    assert validate_fmu(fmu) == []
    description = fmpy.read_model_description(fmu)
    variables = {variable.name: variable for variable in description.modelVariables}
    assert [variables[name].type for name in ("on", "stage", "asked", "kind")] == [
        "Boolean",
        "Integer",
        *["Enumeration"] * 2,
    ]
    elements = ElementTree.fromstring(zipfile.ZipFile(fmu).read("modelDescription.xml")).iter("ScalarVariable")
    assert [element.get("name") for element in elements if element[0].get("relativeQuantity") == "true"] == ["rise"]

    def inputs(unknowns):
        return {u.variable.name: {v.name for v in u.dependencies if v.causality == "input"} for u in unknowns}

    direct = {"x": set(), "steady": set(), "root": {"u"}, "late": set(), "since": set(), "high": {"u"}}
    direct |= {"rise": {"on", "stage"}, "level": {"asked"}, "held": {"u"}, "starts": {"on"}}
    assert inputs(description.outputs) == direct
    at_start = inputs(description.initialUnknowns)
    assert (at_start["steady"], at_start["late"], at_start["root"], at_start["since"]) == ({"u"}, {"u"}, {"u"}, set())


@pytest.mark.parametrize("kind", ["cool", 3])
def test_a_start_value_an_enumeration_and_the_start_time_can_be_set(plant, kind):
    log = cosim.simulate(plant, step=1, duration=1, start=5, parameters={"x": 4, "kind": kind})
    assert (log["x"][-1], log["level"][-1], log["since"][-1]) == pytest.approx((4 / np.e, -1, 1), abs=1e-5)


def test_a_wrong_literal_is_refused_with_the_right_ones(plant):
    with pytest.raises(cosim.InputError, match=r"line 4: 'kind' cannot be warm.*off, heat, cool"):
        cosim.build(plant, parameters={"kind": "warm"})


def test_a_run_with_events_loops_and_a_delay_resumes_exactly(plant):
    signals = {"type": "random-steps", "hold": ["0.3s", "1s"], "signals": {"u": {"min": 1, "max": 5}}}
    components = {"signals": signals, "plant": {"type": "fmu", "source": plant, "hold": ["on", "stage", "asked"]}}
    scenario = {"step": 0.1, "duration": 12, "components": components}
    whole = cosim.run(scenario, output="whole.h5")
    cosim.run(scenario, duration=5.3, output="parts.h5")
    parts = cosim.run(scenario, output="parts.h5", resume=True)
    for name in ("steady", "root", "held", "late", "high"):
        np.testing.assert_array_equal(parts[name], whole[name])


def test_a_short_pulse_in_time_is_not_stepped_over(write, interface):
    model = """model M output Real a(start=0), b(start=0), c(start=0), d(start=0); Real clock = time; equation
    der(a) = max(0, 1 - abs(time - 510)/5); der(b) = max(0, 1 - ((clock - 333)/3)^2);
    der(c) = noEvent(if time > 720 and time < 721 then 1 else 0); der(d) = max(0, sin(time/20) - 0.999); end M;"""
    log = cosim.simulate(write("M.mo", model), step=1000, duration=1000, interface=interface, tolerance=1e-8)
    width = np.arccos(0.999)
    expected = [5, 4, 1, 8 * 40 * (np.sin(width) - 0.999 * width)]
    assert [log[name][-1] for name in "abcd"] == pytest.approx(expected, rel=1e-3)


def test_a_small_start_value_is_the_nominal_value(write):
    model = """model M Real q(start=1e-9, fixed=true), i(start=0, fixed=true); output Real v;
    equation q = 1e-9*v; der(q) = -i; 2.5e5*der(i) = v; end M;"""
    log = cosim.simulate(write("M.mo", model), step=0.02, duration=1)
    np.testing.assert_allclose(log["v"], np.cos(log.time / np.sqrt(2.5e-4)), atol=1e-3)


TROUBLE = """model M
  function check input Real a; algorithm assert(a < 1, "checked"); end check;
  parameter Real fault = 0;
  output Real x(start=1, fixed=true), z(start=1);
equation
  der(x) = if fault > 0.5 and fault < 1.5 then (if x > 0 then -1 else 1) else -1;
  z^2 = if fault > 1.5 and fault < 2.5 then x else 1;
  if time > 0.5 then assert(fault < 2.5 or fault > 3.5, "under an if"); end if;
  check(if fault > 3.5 then time else 0);
  when x < -0.5 then terminate("done"); end when;
end M;"""


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (1, r"chatters at t = 1.*'x > 0' \(M.mo, line 6\)"),
        (2, r"z \(M.mo, line 7\) have no solution"),
        (3, "under an if"),
        (4, "checked"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(write, fault, message):
    with pytest.raises(cosim.RunError, match=message):
        cosim.simulate(write("M.mo", TROUBLE), step=0.4, duration=2, parameters={"fault": fault})


def test_terminate_ends_the_run(write, interface):
    log = cosim.simulate(write("M.mo", TROUBLE), step=0.4, duration=4, interface=interface)
    assert log.time[-1] == pytest.approx(1.2)
