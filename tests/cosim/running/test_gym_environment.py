import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cosim

NOISY = {"demand.scale": [0.6, 1.4], "noise.sensor": {"signals": "T1_s", "std": 0.1}}


def aroma(**options):
    defaults = {"action": ["T0_s"], "observation": ["T1_s", "P1_c", "cost"], "reward": {"cost": -1, "violation": -100}}
    return cosim.Environment("aroma/rule-based", **{"duration": "4h", "overrides": NOISY, **defaults, **options})


@pytest.mark.filterwarnings("error", "ignore:.*symmetric and normalized")
def test_gymnasiums_own_check_passes():
    with aroma(forecast={"c_elec": 3}) as env:
        check_env(env, skip_render_check=True)
        assert (env.action_space.low.tolist(), env.action_space.high.tolist()) == ([65], [85])
        assert env.observation_space.shape == (6,)


def test_each_episode_is_the_run_of_its_seed():
    with aroma(forecast={"c_elec": 2}) as env:
        for seed in (3, 4, 3):
            log = cosim.run("aroma/rule-based", duration="4h", seed=seed, overrides=NOISY)
            observations, (rewards, ends) = [env.reset(seed=seed)[0]], ([], [])
            for set_point in log["T0_s"][:-1]:
                observation, reward, terminated, truncated, _ = env.step([set_point])
                observations.append(observation)
                rewards.append(reward)
                ends.append((terminated, truncated))
            expected = np.transpose([log["T1_s.measured"], log["P1_c"], np.append(0, log["cost"][:-1])])
            assert np.array(observations)[:, :3].tolist() == expected.tolist()
            assert np.array(observations)[:-2, 4].tolist() == log["c_elec"][2:].tolist()
            np.testing.assert_allclose(rewards, (-log["cost"] - 100 * log["violation"])[:-1])
            assert ends == [(False, False)] * 47 + [(False, True)]
        with pytest.raises(cosim.RunError, match="Call reset"):
            env.step([70])
        assert env.reset()[0][1] != env.reset()[0][1]


def test_a_plants_output_rewards_the_action_that_led_to_it(accumulator):
    options = {"action": {"u": (0, 5)}, "observation": ["y"], "reward": {"y": 1}, "components": {"plant": accumulator}}
    with cosim.Environment({"step": 1, "duration": 9}, **options) as env:
        for _ in range(2):
            env.reset()
            assert [env.step([power])[1] for power in (2, 3, 99)] == [2, 5, 10]
        with pytest.raises(cosim.RunError, match="u = NaN"):
            env.step([np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"action": ["T0s"]}, "Did you mean 'T0_s'"),
        ({"action": ["T1_s"]}, "cannot take the place of 'plant'"),
        ({"action": ["c_elec"]}, "needs a range"),
        ({"observation": ["T1s"]}, "Did you mean 'T1_s'"),
        ({"reward": {"kost": 1}}, "Did you mean 'cost'"),
    ],
)
def test_a_bad_choice_of_signals_is_named(options, message):
    with pytest.raises(cosim.InputError, match=message):
        aroma(**options)


def test_no_state_lasts_into_the_next_episode(counting):
    with cosim.Environment(counting, action={"u": (0, 1)}, observation=["n"], reward={"n": 1}) as env:
        for _ in range(2):
            env.reset()
            assert [env.step([0])[1] for _ in range(3)] == [1, 2, 3]


def test_an_object_that_cannot_save_its_state_starts_each_episode_anew(accumulator):
    accumulator.unsaved = {1}
    options = {"action": {"u": (0, 5)}, "observation": ["y"], "reward": {"y": 1}, "components": {"plant": accumulator}}
    with cosim.Environment({"step": 1, "duration": 9}, **options) as env:
        assert [(env.reset()[0][0], env.step([2])[1]) for _ in range(2)] == [(0, 2), (0, 2)]


def test_what_does_not_follow_from_the_action_is_seen_and_rewarded_with_the_plants_outputs(accumulator, block):
    accumulator.inputs = {"u": cosim.Port("W", max=0.1)}
    components = {
        "plant": accumulator,
        "first": block({"y": None}, {"a": None}, lambda t, i: {"a": i["y"]}),
        "second": block({"a": None}, {"b": None}, lambda t, i: {"b": i["a"]}),
    }
    scenario = {"step": 1, "duration": 9, "faults": {"sensor": {"signal": "y", "gain": 2}}}
    options = {"action": {"u": (0, 0.1)}, "observation": ["y.measured"], "reward": {"b": 1}, "components": components}
    with cosim.Environment(scenario, **options) as env:
        env.reset()
        observation, reward, *_ = env.step([1])
        assert (observation.tolist(), reward) == ([0.2], 0.2)


U_LIMIT = 'limits.u = { signals = "u", unit = "1", min = -5, max = 5 }'
ROOM = """model Room
  input Real u(start=0);
  output Real T(start=20, fixed=true), z(start=1);
  Boolean on(start=false, fixed=true);
equation
  on = T < 19.5 or pre(on) and T < 20.5;
  100*der(T) = u - T + delay(if on then 40 else 0, 3) + z;
  z^3 + z = T/10;
end Room;"""


def test_a_built_in_plant_goes_back_exactly_without_a_new_instance(write, monkeypatch):
    write("Room.mo", ROOM)
    plant = 'type = "fmu", source = "Room.mo", compiler = "builtin", warm_up = 50'
    scenario = write("room.toml", f"step = 10\nduration = 200\ncomponents.plant = {{ {plant} }}\n{U_LIMIT}")
    with cosim.Environment(scenario, action=["u"], observation=["T", "z"], reward={"T": 1}) as env:

        def episode(action):
            return [env.reset(seed=0)[0].tolist()] + [env.step([action])[0].tolist() for _ in range(15)]

        first = episode(3.0)
        monkeypatch.delattr("cosim.fmu.simulation.Simulation.start_anew")
        assert episode(-4.0) != first == episode(3.0)
