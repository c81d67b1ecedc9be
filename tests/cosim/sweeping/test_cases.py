import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cosim
from cosim.sweeping.cases import expand


def cases(grid=None, random=None, samples=None, seeds=None, listed=None, seed=0):
    return expand(listed, grid or {}, random or {}, samples, seeds, seed)


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("3, 6,12", [3, 6, 12]),
        ("5min,1h,true,07:30:00", ["5min", "1h", True, "07:30:00"]),
        ("[0.6, 1.4],[1, 1]", [[0.6, 1.4], [1, 1]]),
        ("'a,b',{x = 1, y = 2},it's.csv", ["a,b", {"x": 1, "y": 2}, "it's.csv"]),
        ("-1..2", [-1, 0, 1, 2]),
        ("../a.csv", ["../a.csv"]),
        ("linspace(0, 0.3, 4)", [0, 0.1, 0.2, 0.3]),
        ("geomspace(1, 100, 3)", [1, 10, 100]),
        (np.arange(2), [0, 1]),
        ((Path("a.csv"), Fraction(1, 60), 1, 1), ["a.csv", "1/60", 1]),
    ],
)
def test_the_values_of_a_grid(written, values):
    assert cases({"k": written}) == [{"k": value} for value in values]


@given(
    st.lists(st.text(st.characters(min_codepoint=32, max_codepoint=126)) | st.integers(-9, 9), min_size=1, unique=True)
)
def test_quoted_text_stays_whole(values):
    assert [case["k"] for case in cases({"k": ",".join(map(json.dumps, values))})] == values


def test_lists_grids_samples_and_seeds_multiply():
    found = cases({"a": [1, 2]}, {"b": "uniform(0, 1)"}, 3, "4,7", [{"c": 1}, {"c": 2, "d": 3}])
    assert len(found) == 2 * 2 * 3 * 2
    assert len({case["b"] for case in found}) == 3
    assert [case["seed"] for case in found[:3]] == [4, 7, 4]
    assert cases(seeds="3") == cases(seeds=3) == cases(seeds="0..2") == [{"seed": seed} for seed in range(3)]


@pytest.mark.parametrize(
    ("written", "truth"),
    [
        ("uniform(2, 5)", stats.uniform(2, 3)),
        ("loguniform(0.1, 10)", stats.loguniform(0.1, 10)),
        ("normal(1, 3)", stats.norm(1, 3)),
    ],
)
def test_draws_follow_their_distribution_and_not_each_other(written, truth):
    a, b = np.array([list(case.values()) for case in cases(random={"a": written, "b": written}, samples=2000)]).T
    assert stats.kstest(a, truth.cdf).pvalue > 0.01
    assert abs(stats.spearmanr(a, b).statistic) < 0.07


def test_discrete_draws_reach_every_value():
    assert {case["a"] for case in cases(random={"a": "integers(1, 3)"}, samples=50)} == {1, 2, 3}
    assert {case["a"] for case in cases(random={"a": "choice(x, 2)"}, samples=50)} == {"x", 2}


def test_more_samples_or_keys_leave_the_earlier_draws():
    few = [case["a"] for case in cases(random={"a": "normal(0, 1)"}, samples=3)]
    assert [case["a"] for case in cases(random={"b": "normal(0, 1)", "a": "normal(0, 1)"}, samples=9)][:3] == few
    assert cases(random={"a": "normal(0, 1)"}, samples=1, seed=1)[0]["a"] != few[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "nothing to sweep"),
        ("--grid controller.gain", "KEY="),
        ("--grid controller.gain=1,,2", "a value is missing"),
        ("--grid controller.gain=5..1", "one or more values"),
        ("--grid controller.gain=0.1..0.5", "linspace"),
        ("--grid controller.gain=uniform(0,1)", "--random"),
        ("--grid controller.gain=geomspace(0,1,3)", "geomspace(FIRST"),
        ("--grid controller.gain=1 --grid components.controller.gain=2", "twice"),
        ("--grid controller.gain=1 --set controller.gain=2", "twice"),
        ("--grid seed=1 --seeds 2", "twice"),
        ("--grid a.a=1..2000 --grid a.b=1..2000", "4,000,000 cases"),
        ("--random controller.gain=uniform(0,1)", "--samples"),
        ("--random controller.gain=unifrom(0,1) --samples 2", "Did you mean 'uniform'"),
        ("--random controller.gain=uniform(1,0) --samples 2", "LOW < HIGH"),
        ("--seeds 0", "how many"),
        ("--seeds -1,2", "how many"),
        ("--seeds 2 --workers 0", "above 0"),
        ("--seeds 2 --timeout soon", "not a duration"),
        ("--seeds 2 --include bais.txt", "no such file"),
    ],
)
def test_bad_options_are_refused(cli, project, arguments, message):
    status, printed = cli("sweep", project, *arguments.split())
    assert status == 2
    assert message in printed
    assert not Path("runs").exists()


def test_an_object_is_refused_rather_than_pickled(project):
    with pytest.raises(cosim.InputError, match=r"file\.py:Class"):
        cosim.sweep(project, grid={"controller.gain": [object()]})
