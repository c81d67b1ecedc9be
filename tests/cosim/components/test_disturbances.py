import numpy as np
import pytest

import cosim

PROFILE = {"type": "profile", "period": 4, "values": [1, 2], "scale": [0.5, 1.5], "signals": {"a": {}, "b": {}}}
STEPS = {"type": "random-steps", "hold": [2, 5], "signals": {"a": {"min": 1, "max": 2}, "b": {"min": 1, "max": 2}}}


def run(source, duration=8, step=1, seed=0, **components):
    scenario = {"step": step, "duration": duration, "components": {"source": source}}
    return cosim.run(scenario, seed=seed, components=components)


def test_a_profile_wraps_around_its_period():
    source = {"type": "profile", "period": 4, "times": [1, 3], "signals": {"a": {"values": [1, 2], "gain": 10}}}
    assert run(source)["a"].tolist() == [20, 10, 10, 20, 20, 10, 10, 20, 20]


def test_a_scaled_profile_draws_a_factor_for_each_signal_and_period():
    log = run(PROFILE, duration=399)
    factors = np.array([log[name].reshape(100, 4) / [1, 1, 2, 2] for name in "ab"])
    assert np.ptp(factors, axis=2).max() == 0
    assert len(np.unique(factors)) == 200
    assert 0.5 <= factors.min() < 0.6 and 1.4 < factors.max() <= 1.5


def test_random_steps_hold_for_the_stated_times():
    values = run(STEPS, duration=500)["a"]
    assert set(np.diff(np.flatnonzero(np.diff(values)))) == {2, 3, 4, 5}
    assert values.min() >= 1 and values.max() <= 2


@pytest.mark.parametrize("source", [PROFILE, STEPS])
def test_a_random_forecast_comes_true_and_follows_the_seed_alone(source):
    class Reader(cosim.Controller):
        inputs = {"a": None}
        outputs = {"ahead": None}

        def step(self, time, inputs):
            return {"ahead": inputs.forecast("a", 11)[-1]}

    log = run(source, duration=40, reader=Reader())
    assert log["ahead"][:-10].tolist() == log["a"][10:].tolist()
    assert run(source, duration=40)["a"].tolist() == log["a"].tolist() != run(source, duration=40, seed=1)["a"].tolist()


@pytest.mark.parametrize(("dtype", "highest"), [("bool", 1), ("int", 3)])
def test_random_steps_excite_whole_numbers(dtype, highest):
    log = run({**STEPS, "signals": {"a": {"min": 0, "max": highest, "dtype": dtype}}}, duration=300)
    assert (log.signals["a"].dtype.__name__, set(log["a"].tolist())) == (dtype, set(range(highest + 1)))
    with pytest.raises(cosim.InputError, match="whole numbers"):
        run({**STEPS, "signals": {"a": {"min": 0, "max": 2.5, "dtype": dtype}}})
