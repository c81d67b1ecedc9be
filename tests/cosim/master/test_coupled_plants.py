"""First states and algebraic loops, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import cosim

MODELS = {
    "Sensor": "input Real T; output Real Tm; initial equation Tm = T; equation 600*der(Tm) = T - Tm;",
    "Affine": "parameter Real a = 1; parameter Real b = 0; parameter Real c = 0; input Real u; input Real r;"
    " output Real y = a*u + b + c*cos(u) + r;",
}


@pytest.fixture
def plant(write):
    def table(model, parameters=None, **bind):
        source = write(f"{model}.mo", f"model {model} {MODELS[model]} end {model};")
        return {"type": "fmu", "source": str(source), "parameters": parameters or {}, "bind": bind}

    return table


def scenario(**components):
    return {"step": 1, "duration": 4, "components": components}


def profile(name, *values, **more):
    return {"type": "profile", "period": len(values), "values": list(values), "signals": {name: {}}, **more}


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_first_states_follow_in_the_order_of_their_needs(plant, interface):
    chain = {
        "last": plant("Sensor", T="doubled", Tm="end") | {"interface": interface},
        "double": plant("Affine", {"a": 2}, u="Tm", r={"value": 1}, y="doubled"),
        "first": plant("Sensor"),
        "weather": profile("T", 60),
    }
    log = cosim.run(scenario(**chain))
    np.testing.assert_allclose([log["Tm"], log["end"]], [[60] * 5, [121] * 5])


@pytest.mark.parametrize(("keys", "first"), [({}, 60), ({"warm_up": 10}, 0), ({"parameters": {"T": 7}}, 7)])
def test_a_warm_up_and_a_given_start_value_keep_their_meaning(plant, keys, first):
    assert cosim.run(scenario(sensor=plant("Sensor", T={"value": 60}) | keys))["Tm"][0] == first


def test_a_python_plant_gives_a_first_input_and_a_controller_gives_none(plant):
    class Source(cosim.Plant):
        outputs = {"T": None}

        def measure(self, time):
            return {"T": 60.0}

        def step(self, time, inputs):
            pass

    assert cosim.run(scenario(sensor=plant("Sensor")), components={"source": Source()})["Tm"][0] == 60
    schedule = {"type": "schedule", "output": "T", "times": [0], "values": [60]}
    assert cosim.run(scenario(sensor=plant("Sensor"), controller=schedule))["Tm"][0] == 0


def test_a_controller_fmu_starts_from_its_first_inputs(plant):
    log = cosim.run(scenario(filter=plant("Sensor") | {"type": "fmu-controller"}, weather=profile("T", 60)))
    np.testing.assert_allclose(log["Tm"], 60)


def test_first_states_that_need_each_other_are_solved(plant):
    log = cosim.run(scenario(sensor=plant("Sensor"), gain=plant("Affine", {"a": -2}, u="Tm", r={"value": 9}, y="T")))
    np.testing.assert_allclose(log["Tm"], 3, rtol=1e-9)


def test_each_episode_starts_from_its_own_first_inputs(plant):
    keys = scenario(sensor=plant("Sensor"), weather=profile("T", 60, scale=[0.5, 1.5]), idle=plant("Affine", r="T"))
    env = cosim.Environment(keys, action={"u": (0, 1)}, observation=["Tm", "T"], reward={"Tm": 1})
    firsts = []
    for seed in (1, 2, 1):
        firsts.append(env.reset(seed=seed)[0].tolist())
        env.step([0.5])
    env.close()
    assert all(state == given for state, given in firsts)
    assert firsts[0] == firsts[2] != firsts[1]


def test_a_replayed_plant_starts_a_branch_as_it_started_the_run(plant):
    keys = scenario(sensor=plant("Sensor") | {"save_state": False}, weather=profile("T", 60))
    branch = cosim.run(keys, branch=cosim.run(keys), at=2, overrides={"weather.values": [0]})
    np.testing.assert_allclose(branch["Tm"], 60 * np.exp(-np.array([0, 0, 0, 1, 2]) / 600), rtol=1e-6)


def loop(plant, gain, wobble=0.0, **keys):
    """e = r - g, and g = gain e + wobble cos(e)."""
    return scenario(
        reference=profile("r", 1, 5, -2, 0, 3),
        sum=plant("Affine", {"a": -1}, u="g", y="e") | keys,
        gain=plant("Affine", {"a": gain, "c": wobble}, u="e", r={"value": 0}, y="g") | keys,
    )


@given(gain=st.sampled_from([2, 0.5, -3, 1e4]), keys=st.sampled_from([{}, {"interface": "me"}]))
@settings(max_examples=8)
def test_a_loop_has_its_closed_form_at_each_row(plant, gain, keys):
    log = cosim.run(loop(plant, gain, **keys) | {"kpis": {"e": {"reduce": "sum", "of": "e"}}})
    np.testing.assert_allclose(log["e"], log["r"] / (1 + gain), rtol=1e-9, atol=1e-12)
    assert log.kpis()["e"].value == pytest.approx(4 / (1 + gain))


@pytest.mark.parametrize("keys", [{}, {"isolate": True}, {"save_state": False}])
def test_a_nonlinear_loop_is_solved_and_resumed(plant, keys, assert_same):
    whole = cosim.run(loop(plant, 2, 1.5, **keys))
    roots = [brentq(lambda e, r=r: r - 3 * e - 1.5 * np.cos(e), -9, 9, xtol=1e-14) for r in whole["r"]]
    np.testing.assert_allclose(whole["e"], roots, rtol=1e-9)
    cosim.run(loop(plant, 2, 1.5, **keys), duration=2, output="part.h5")
    assert_same(cosim.run(loop(plant, 2, 1.5, **keys), output="part.h5", resume=True), whole)


def test_a_loop_with_no_solution_stops_with_its_members(plant):
    with pytest.raises(cosim.RunError, match=r"loop of 'sum', 'gain' does not converge at t = 0 s"):
        cosim.run(loop(plant, -1))
    with pytest.raises(cosim.RunError, match=r"^The algebraic loop of 'sum', 'gain' does not converge at t = 2 s"):
        cosim.run(loop(plant, -1), overrides={"reference.values": [0, 0, 1, 0, 0]})


def test_a_loop_through_a_stranger_is_solved_unless_it_needs_a_step(plant, probe, fmi, interface):
    def run(behaviour):
        echo = {"type": "fmu", "source": str(probe(fmi)), "hold": ["*_in", "v*"][: fmi - 1], "interface": interface}
        echo |= {"parameters": {"behaviour": behaviour}} | ({"hold": ["*_in", "v", "small"]} if fmi == 3 else {})
        return cosim.run(scenario(echo=echo, gain=plant("Affine", {"a": -2}, u="echo", r={"value": 9}, y="u")))

    np.testing.assert_allclose(run("plain")["echo"], 3, rtol=1e-9)
    if interface == "cs":
        with pytest.raises(cosim.InputError, match=r"'echo' do not answer its inputs until.*delayed = true"):
            run("echoes_late")


def test_a_loop_of_two_rates_is_refused(plant):
    with pytest.raises(cosim.InputError, match="the same step"):
        cosim.run(loop(plant, 2), overrides={"gain.step": 2})
