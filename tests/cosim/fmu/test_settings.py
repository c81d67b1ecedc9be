"""An FMU's own units, and the settings that choose its ports and values."""

import numpy as np
import pytest

import cosim


def defining(unit, base):
    definition = f'<UnitDefinitions><Unit name="{unit}"><BaseUnit {base}/></Unit>'
    return {"<UnitDefinitions>": definition, 'start="0" unit="m"': f'start="0" unit="{unit}"'}


def run(fmu, components=None, **keys):
    plant = {"type": "fmu", "source": str(fmu), "hold": ["u", "*_in"], "parameters": {"x": 1}, **keys}
    return cosim.run({"step": 1, "duration": 4, "components": {"plant": plant, **(components or {})}})


@pytest.mark.parametrize(
    ("unit", "base", "other", "value"),
    [
        ("ton", 'kg="1" factor="1000"', "kg", 1000),
        ("hp", 'kg="1" m="2" s="-3" factor="735.49875"', "W", 735.49875),
        ("knots per fortnight", 'm="1" s="-2" factor="4e-7"', "mm/s2", 4e-4),
        ("degRe", 'K="1" factor="1.25" offset="273.15"', "degC", 1.25),
        ("permil", 'factor="0.001"', "%", 0.1),
        ("kW", 'kg="1" m="2" s="-3"', "W", 1000),
        ("degC", 'K="1"', "K", 274.15),
        ("bar", "", "Pa", 1e5),
    ],
)
def test_the_fmus_definition_of_a_unit_holds(probe, unit, base, other, value):
    fmu = probe(edits=defining(unit, base))
    assert run(fmu, bind={"x": {"unit": other}})["x"][0] == pytest.approx(value)
    log = run(fmu)
    assert (log.read("x", other)[0], log.read("x", unit)[0]) == pytest.approx((value, 1))


def test_a_unit_is_relabelled_only_with_a_scale(probe):
    fmu = probe(edits=defining("lumps", ""))
    with pytest.raises(cosim.InputError, match=r"'lumps' is not a known unit.*'scale'"):
        run(fmu, bind={"x": {"unit": "kW"}})
    assert run(fmu, bind={"x": {"unit": "kW", "scale": 1}}).read("x", "W")[0] == 1000


@pytest.mark.parametrize(("text", "value"), [("20 cm", 0.2), ("1e3mm", 1), ("-.5 km", -500)])
def test_a_parameter_takes_a_unit(probe, text, value):
    assert run(probe(), parameters={"x": text})["x"][0] == pytest.approx(value)


@pytest.mark.parametrize(("name", "message"), [("x", "cannot be converted"), ("k", "declares no unit")])
def test_a_parameter_in_a_unit_that_does_not_fit_is_refused(probe, name, message):
    with pytest.raises(cosim.InputError, match=message):
        run(probe(), parameters={name: "20 degC"})


def test_a_tunable_parameter_follows_a_signal(probe, interface):
    rates = {"type": "profile", "period": 4, "values": [1, 2], "signals": {"rate": {}}}
    log = run(probe(), {"rates": rates}, parameters={}, bind={"k": "rate"}, interface=interface)
    np.testing.assert_allclose(log["x"], -np.expm1(-np.array([0, 1, 2, 4, 6])), atol=1e-4)
    with pytest.raises(cosim.InputError, match="'at' is not tunable"):
        run(probe(), {"rates": rates}, bind={"at": "rate"})


def test_wildcards_choose_variables(probe):
    assert {"der(x)", "limit"} <= set(run(probe(), expose=["der(?)", "lim*"]).signals)
    with pytest.raises(cosim.InputError, match=r"hold: 'z\*' is not an input"):
        run(probe(), hold=["z*"])


def test_an_exporters_options_come_after_the_parameters(probe):
    fmu = probe(edits={'name="k"': 'name="_nle_tolerance"'})
    for text in (str(cosim.inspect(fmu)), cosim.init(fmu)[0].read_text(encoding="utf-8")):
        assert text.index("behaviour") < text.index("_nle_tolerance")


def test_simulate_interpolates_on_request(probe, simulate, write):
    table = write("ramp.csv", "time,u\n0,0\n4,8\n")
    assert simulate(probe(), inputs=table, interpolation="linear")["u"].tolist() == [0, 2, 4, 6, 8]


def test_simulate_initialises_on_the_tables_first_row(probe, fmi, interface, simulate, write):
    log = simulate(probe(fmi), "starts_at_input", inputs=write("u.csv", "time,u\n0,60\n4,60\n"), interface=interface)
    np.testing.assert_allclose(log["x"], 60)


@pytest.mark.parametrize(("behaviour", "duration"), [("plain", 8), ("cannot_restore", 4)])
def test_a_state_that_will_not_do_is_replayed(probe, fmi, interface, behaviour, duration, monkeypatch, assert_same):
    """One has the old stop time in it, and the other is refused by the FMU that saved it."""
    monkeypatch.setattr("cosim.running.run_into_log.CHECKPOINT_SECONDS", 0)
    plant = {"type": "fmu", "source": str(probe(fmi)), "hold": ["*"], "interface": interface}
    keys = {"step": 1, "duration": 4, "components": {"plant": plant | {"parameters": {"behaviour": behaviour}}}}

    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.run(keys, output="run.h5", progress=interrupt)
    assert "plant" in cosim.Log("run.h5").checkpoints()["latest"].by_component()
    assert_same(cosim.run(keys, duration=duration, output="run.h5", resume=True), cosim.run(keys, duration=duration))


def test_an_episode_starts_when_asked_on_a_new_instance(probe, interface):
    plant = {"type": "fmu", "source": str(probe()), "hold": ["*_in"], "interface": interface, "warm_up": 1}
    env = cosim.Environment(
        {"step": 1, "duration": 2, "components": {"plant": plant}},
        action={"u": (0, 1)},
        observation=["clock", "x"],
        reward={"x": 1},
    )
    for options, start in (({}, 0), ({"start": "1min"}, 60), ({"start": 60}, 60), (None, 0)):
        observation, info = env.reset(options=options)
        assert [*observation, info["time"]] == pytest.approx([start, 1 - np.exp(-1), start], abs=1e-4)
        assert [env.step([1])[3] for _ in range(2)] == [False, True]
    with pytest.raises(cosim.InputError, match=r"no option 'strat'\. Did you mean 'start'"):
        env.reset(options={"strat": 1})
    env.close()
