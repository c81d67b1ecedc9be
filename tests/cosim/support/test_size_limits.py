import pytest

import cosim

PROFILE = 'step = "1s"\nduration = "10s"\ncomponents.p = { type = "profile", signals.x.values = [1, 2] }\n'
TABLE = 'components.t = { type = "table", file = "in.csv", signals.x.shape = [100000, 100000] }'


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ("", ["--duration", "1e12d"], ["duration", "COSIM_MAX_STEPS"]),
        ("", ["--duration", "1e99d"], ["duration", "more than 1e21 steps"]),
        ("", ["--set", "step=1e-12"], ["step of 1e-12s", "COSIM_MAX_STEPS"]),
        (TABLE, [], ["line 4", "signals.x", "10,000,000,000 elements", "COSIM_MAX_ARRAY_SIZE"]),
        ("a = " + "[" * 5000 + "]" * 5000, [], ["s.toml, line 4", "COSIM_MAX_NESTING"]),
        ("a = " + "{ b = " * 5000 + "1" + "}" * 5000, [], ["s.toml, line 4", "COSIM_MAX_NESTING"]),
        ("a." * 5000 + "a = 1", [], ["s.toml, line 4", "COSIM_MAX_NESTING"]),
        ("", ["--set", "p.values=" + "[" * 5000], ["--set p.values", "COSIM_MAX_NESTING"]),
        ("", ["--set", "p." * 5000 + "a=1"], ["COSIM_MAX_NESTING"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_job_past_a_limit_is_refused_with_the_settings_name(more, options, words, write, cli):
    write("in.csv", "time,x[1]\n0,1\n")
    status, printed = cli("run", write("s.toml", PROFILE + more), *options)
    assert status == 2
    assert all(word in printed for word in words), printed


def test_brackets_in_text_are_no_nesting(write):
    assert cosim.run(write("s.toml", f'{PROFILE}description = "{"[" * 500}" # {"{" * 500}')).status == "completed"


def test_a_user_can_move_a_limit(write, monkeypatch):
    scenario = write("s.toml", PROFILE)
    for limit, message in (("9", "10 steps, and the limit is 9"), ("many", "COSIM_MAX_STEPS is 'many'")):
        monkeypatch.setenv("COSIM_MAX_STEPS", limit)
        with pytest.raises(cosim.InputError, match=message):
            cosim.run(scenario)
    monkeypatch.setenv("COSIM_MAX_STEPS", "1e1")
    assert len(cosim.run(scenario).time) == 11


def test_a_horizon_has_a_limit(cli):
    status, printed = cli("run", "tanks", "--duration", "20s", "--set", "controller.horizon=10000000")
    assert (status, "horizon has 10,000,000 steps" in printed, "COSIM_MAX_HORIZON" in printed) == (2, True, True)
