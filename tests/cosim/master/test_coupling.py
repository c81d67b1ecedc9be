"""Bindings, rates, and several plants."""

import numpy as np
import pytest

import cosim
from cosim import Port


def echo(block, port):
    return block({"x": port}, {"seen": Port(shape=getattr(port, "shape", ()))}, lambda t, i: {"seen": i["x"]})


@pytest.mark.parametrize(
    ("port", "binding", "expected"),
    [
        ("W", "d", [0, 1000, 2000]),
        (None, {"signal": "d", "unit": "MW"}, [0, 0.001, 0.002]),
        (None, {"signal": "d", "unit": "W", "scale": -1, "offset": 5}, [5, -995, -1995]),
        ("W", {"signal": "d", "unit": "MW"}, [0, 1000, 2000]),
        ("kilowots", {"signal": "d", "unit": "kW", "scale": 1}, [0, 1, 2]),
        ("W", {"signal": "d", "delayed": True, "initial": 7}, [7, 0, 1000]),
        ("W", {"signal": "d", "delayed": True, "initial": 7, "unit": "kW"}, [7000, 0, 1000]),
        ("K", {"value": 20, "unit": "degC"}, [293.15] * 3),
        (Port(dtype=bool), {"value": True}, [1] * 3),
        (Port(shape=(2,)), {"value": [1, 2]}, [[1, 2]] * 3),
    ],
)
def test_an_inputs_binding(port, binding, expected, run, block, ramp):
    log = run(2, keys={"components.echo.bind.x": binding}, ramp=ramp, echo=echo(block, port))
    np.testing.assert_allclose(log["seen"], expected)
    assert set(log) == {"d", "seen"}


def test_an_outputs_binding_holds_for_its_forecast_too(run, block, ramp):
    reader = block({"load": "kW"}, {"next": None}, lambda t, i: {"next": i.forecast("load", 2)[1]})
    binding = {"signal": "load", "unit": "W", "scale": -1000}
    log = run(2, keys={"components.ramp.bind.d": binding}, ramp=ramp, reader=reader)
    assert (log["load"].tolist(), log.signals["load"].unit) == ([0, -1000, -2000], "W")
    assert log["next"].tolist() == [-1, -2, -3]


@pytest.mark.parametrize(
    ("port", "bind", "message"),
    [
        ("W", {"x": {"signal": "d", "unit": "K"}}, "binds 'x': K .* cannot be converted to W"),
        ("W", {"x": {"signal": "d", "value": 1}}, "reads no signal"),
        ("W", {"x": {"signal": "d", "initial": 1}}, "is for a delayed input"),
        ("W", {"x": {"signal": "d", "skale": 1}}, "Did you mean 'scale'"),
        ("W", {"x": "d", "seen": {"value": 1}}, "only an input takes"),
        ("W", {"x": {"value": "warm"}}, "holds 'x' at 'warm'. Give a float"),
        (Port(dtype=str), {"x": {"delayed": True, "initial": 3}}, "cannot start at 3"),
        (Port(dtype=int), {"x": {"value": 1.5}}, "holds 'x' at 1.5"),
        (Port(dtype=int), {"x": {"value": 1, "scale": 2}}, "cannot be scaled"),
    ],
)
def test_a_bad_binding_is_named(port, bind, message, run, block, ramp):
    with pytest.raises(cosim.InputError, match=message):
        run(keys={"components.echo.bind": bind}, ramp=ramp, echo=echo(block, port))


def test_a_slower_component_holds_its_outputs_and_forecasts_at_its_own_step(run, block, ramp, accumulator):
    controller = block({"d": "kW"}, {"u": "W"}, lambda t, i: {"u": i.forecast("d", 3)[-1]})
    keys = {"components.controller.step": 3, "components.plant.step": 2}
    log = run(6, keys=keys, ramp=ramp, controller=controller, plant=accumulator)
    assert log["u"].tolist() == [6, 6, 6, 9, 9, 9, 12]
    assert log["y"].tolist() == [0, 0, 6, 6, 12, 12, 21]
    with pytest.raises(cosim.InputError, match="whole multiple of the scenario's step, 1s"):
        run(keys={"components.ramp.step": 1.5}, ramp=ramp)


PAIR = """
model A
  input Real b;
  output Real a(start=1, fixed=true);
equation
  der(a) = -a + 2*b;
end A;
model B
  input Real a;
  output Real b(start=0, fixed=true);
equation
  der(b) = -b - 2*a;
end B;
model Half
  input Real u;
  output Real y;
  Real x(start=1, fixed=true);
equation
  der(x) = 0;
  y = x + u/2;
end Half;
"""


@pytest.fixture
def fmu(write):
    source = write("pair.mo", PAIR)
    return lambda model, **keys: {"type": "fmu", "source": source, "model": model, **keys}


@pytest.mark.parametrize(("coupling", "slower"), [("jacobi", 1), ("gauss-seidel", 1), ("gauss-seidel", 4)])
def test_two_coupled_fmus_converge_at_first_order(coupling, slower, fmu):
    errors = []
    for count in (80, 160, 320):
        components = {"a": fmu("A"), "b": fmu("B", step=f"{slower}/{count}")}
        log = cosim.run({"step": f"1/{count}", "duration": 2, "coupling": coupling, "components": components})
        exact = np.exp((-1 - 2j) * log.time)
        errors.append(np.abs(log["a"] + 1j * log["b"] - exact)[::slower].max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1, atol=0.08)


def test_gauss_seidel_hands_the_second_plant_the_firsts_new_outputs(fmu):
    scenario = {"step": 0.5, "duration": 0.5, "components": {"a": fmu("A"), "b": fmu("B")}}
    decay = np.exp(-0.5)
    for coupling, seen in (("jacobi", 1), ("gauss-seidel", decay)):
        log = cosim.run(scenario | {"coupling": coupling})
        np.testing.assert_allclose([log["a"], log["b"]], [[1, decay], [0, -2 * seen * (1 - decay)]], rtol=1e-5)


def test_an_algebraic_loop_of_plants_is_refused_until_it_has_a_delay(run, accumulator):
    other = type(accumulator)()
    for plant in (accumulator, other):
        plant.inputs, plant.feedthrough = {"u": "J"}, {"y": ["u"]}
    keys = {"components.a.bind": {"u": "y2", "y": "y1"}, "components.b.bind": {"u": "y1", "y": "y2"}}
    with pytest.raises(cosim.InputError, match=r"algebraic loop has no delay: 'a' -\(y1\)-> 'b' -\(y2\)-> 'a'"):
        run(keys=keys, a=accumulator, b=other)
    keys["components.b.bind"]["u"] = {"signal": "y1", "delayed": True, "initial": 1}
    assert run(keys=keys, a=accumulator, b=other)["y2"].tolist() == [0, 1, 1, 1]


def test_a_key_set_on_a_binding_keeps_its_signal(run, block, ramp):
    keys = {"components.echo.bind.x": "d", "echo.bind.x.scale": 2}
    assert run(2, keys=keys, ramp=ramp, echo=echo(block, None))["seen"].tolist() == [0, 2, 4]


def test_gauss_seidel_shows_no_plant_a_value_from_beyond_its_step(run, block):
    seen = []
    clock = block({}, {"t": None}, base=cosim.Plant)
    slow, fast = (block({"t": None}, {}, step, cosim.Plant) for step in (None, lambda t, i: seen.append(i["t"])))
    clock.measure, slow.measure, fast.measure = (lambda t: {"t": t}), (lambda t: {}), (lambda t: {})
    keys = {"coupling": "gauss-seidel", "components.clock.step": 2, "components.slow.step": 2}
    run(4, keys=keys, clock=clock, slow=slow, fast=fast)
    assert seen == [0, 0, 2, 2]
