"""Values of every type, on their way in and out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from cosim.fmu.adapter import Fmu
from cosim.fmu.archive import Archive


def driven(fmu, values, **settings):
    """Two steps with the inputs at `values`."""
    bind = {name: {"value": value} for name, value in values.items()}
    hold = [name for name in Archive(fmu).description.ports("input") if name not in values]
    plant = {"type": "fmu", "source": fmu, "bind": bind, "hold": hold, **settings}
    return cosim.run({"step": 1, "duration": 2, "components": {"plant": plant}}, output="run.h5", overwrite=True)


@pytest.mark.parametrize("isolate", [False, True])
def test_each_type_goes_in_and_comes_out(probe, fmi, interface, isolate):
    values = {"u": -2.5, "n_in": -(2**31), "flag_in": True, "text_in": "Süd\n'1'"}
    log = driven(probe(fmi), values, interface=interface, isolate=isolate)
    assert log["echo"].tolist() == [-2.5] * 3
    assert log["n_out"].tolist() == [-(2**31)] * 3
    assert log["flag_out"].tolist() == [False] * 3
    assert log["text_out"].tolist() == ["Süd\n'1'"] * 3


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(-99, 99), st.floats(-1e6, 1e6)), min_size=1, max_size=8))
def test_arrays_follow_a_structural_parameter(probe, pairs):
    v, gains = map(list, zip(*pairs, strict=True))
    log = driven(probe(3), {"v": v}, parameters={"gains": gains, "size": len(v)})
    assert log["w"][-1].tolist() == np.multiply(v, gains).tolist()


def test_one_element_or_all_can_be_set(probe, simulate):
    assert simulate(probe(3), parameters={"v": 2, "gains[2]": 5})["w"][0].tolist() == [2, 10]


def test_a_list_sets_the_elements_of_fmi_2(probe, simulate):
    fmu = probe(edits={'name="k"': 'name="p[1]"', 'name="at"': 'name="p[2]"'})
    log = simulate(fmu, "terminates", {"p": [2, 1]})
    np.testing.assert_allclose(log["x"], [0, 1 - np.exp(-2)])
    with pytest.raises(cosim.InputError, match=r"too few values.*p\[2\]"):
        simulate(fmu, parameters={"p": [2]})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"limt": 1}, "no variable 'limt'. Did you mean 'limit'"),
        ({"echo": 1}, "constant or computed"),
        ({"time": 1}, "constant or computed"),
        ({"k": -1}, r"outside its bounds \[0, inf\]"),
        ({"k": "fast"}, "of type Float64"),
        ({"k": float("nan")}, "of type Float64"),
        ({"k": [1, 2]}, "is a single value"),
        ({"n_in": 1.5}, "of type Int32"),
        ({"flag_in": 2}, "of type Boolean"),
        ({"small": 256}, r"outside its bounds \[0, 255\]"),
        ({"text_in": 3}, "is a string"),
        ({"behaviour": "plane"}, "one of: plain = 1"),
        ({"behaviour": 0}, "one of: plain = 1"),
        ({"gains": [1, 2, 3]}, r"has the shape \[2\]"),
        ({"gains[3]": 1}, "no variable"),
        ({"size": 9}, "outside its bounds"),
    ],
)
def test_what_cannot_be_set_is_refused(probe, simulate, parameters, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(probe(3), parameters=parameters)


def test_a_number_that_does_not_fit_its_type_is_never_wrapped(probe):
    with pytest.raises(cosim.CosimError, match=r"small = 300.*bounds"):
        driven(probe(3), {"small": 300})
    with pytest.raises(cosim.RunError, match=r"big = .* too large"):
        driven(probe(3), {"small": 255}, bounds="warn")


def test_an_output_is_held_to_its_declared_bounds(probe, fmi):
    assert driven(probe(fmi), {"u": 100.001}).status == "completed"
    with pytest.raises(cosim.RunError, match=r"t = 0 s.*echo = -101 is outside .*\[-100, 100\]"):
        driven(probe(fmi), {"u": -101})
    warnings = [event for event in driven(probe(fmi), {"u": 101}, bounds="warn").events if event.kind == "warning"]
    assert [(event.time, "echo = 101" in event.message) for event in warnings] == [(0, True)]


def test_inner_variables_can_be_exposed(probe, simulate):
    log = simulate(probe(), expose=["der(x)"])
    np.testing.assert_allclose(log["der(x)"], np.exp(-log.time))
    with pytest.raises(cosim.InputError, match=r"Did you mean 'der\(x\)'"):
        simulate(probe(), expose=["derx"])


def test_an_fmu_without_outputs_logs_its_states(probe, simulate):
    assert list(simulate(probe(edits={'causality="output"': 'causality="local"'})).signals) == ["x"]


def test_a_difference_is_known_as_one(probe, simulate):
    log = simulate(probe(edits={'start="0" unit="m"': 'start="0" unit="K" relativeQuantity="true"'}))
    assert log.read("x", "degC").tolist() == log["x"].tolist()


def feedthrough(source, **settings):
    plant = Fmu(source, **settings)
    try:
        plant.setup(cosim.Context("plant", 1, 1, 0, {}, lambda kind, message: None))
    finally:
        plant.close()
    return {output: set(inputs) for output, inputs in plant.feedthrough.items() if inputs}


def test_feedthrough_is_as_declared_and_else_everything(probe):
    assert feedthrough(probe(), hold=["n_in"]) == {
        "echo": {"u"},
        "flag_out": {"flag_in"},
        "text_out": {"u", "flag_in", "text_in"},
    }


def test_our_compiler_declares_feedthrough_exactly(write):
    model = """model M input Real a; input Real b; output Real state; output Real direct; output Real chained;
    output Real late; Real inner1; equation der(state) = a + b; direct = a*state; inner1 = 2*b;
    chained = inner1 + state; late = 3*state; end M;"""
    assert feedthrough(write("M.mo", model)) == {"direct": {"a"}, "chained": {"b"}}


def test_arrays_and_text_come_from_a_table_as_export_writes_them(probe, simulate, write):
    table = write("in.csv", "time,v[1],v[2],v[3],text_in\n0,1,2,3,on\n2,4,5,6,off\n")
    options = {"parameters": {"size": 3, "gains": [1, 10, 100]}, "duration": 3}
    log = simulate(probe(3), inputs=table, output="first.h5", **options)
    assert log["w"].tolist() == [[1, 20, 300], [1, 20, 300], [1, 20, 300], [4, 50, 600]]
    assert log["text_out"].tolist() == ["on", "on", "on", "off"]
    cosim.export(log, "out.csv")
    assert simulate("probe.fmu", inputs="out.csv", **options)["w"].tolist() == log["w"].tolist()
    with pytest.raises(cosim.InputError, match=r"v\[3\]"):
        simulate("probe.fmu", inputs=write("short.csv", "time,v[1],v[2]\n0,1,2\n"), **options)
