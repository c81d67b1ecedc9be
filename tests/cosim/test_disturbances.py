from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.tables import CsvTable

CLEAN = "time,T,P\n0,20.5,1500\n60,-0.25,2000\n"
PROFILE = {"type": "profile", "period": 4, "values": [1, 2], "scale": [0.5, 1.5], "signals": {"a": {}, "b": {}}}
STEPS = {"type": "random-steps", "hold": [2, 5], "signals": {"a": {"min": 1, "max": 2}, "b": {"min": 1, "max": 2}}}


def run(source, duration=8, step=1, seed=0, **components):
    scenario = {"step": step, "duration": duration, "components": {"source": source}}
    return cosim.run(scenario, seed=seed, components=components)


def table(text, encoding="utf-8"):
    Path("t.csv").write_bytes(text.encode(encoding))
    return CsvTable(Path("t.csv"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        ("sep=;\nTime;t;p\n0;20,5;1500\n60;-0,25;2 000,0\n;;\n", "utf-8"),
        ('Export of 3 May, plant 2\n\n"time", "T", "P",\n\n0, "20,5", 1.5E3,\n60, "-0,25", 2000,', "utf-8"),
        ("time,T,P\n2024-03-31T01:59:30+01:00,20.5,1500\n2024-03-31 03:00:30+02:00,-0.25,2000\n", "utf-8"),
        ("time [min],T (°C),P [kW],note\n0,20.5,1.5,é\n1,-0.25,2,\n", "cp1252"),
        ("# time,T [K],P\n0,293.65,1500\n# a remark\n60,272.9,2000\n", "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(text, encoding):
    read = table(text, encoding)
    assert read.times.tolist() == [0, 60]
    np.testing.assert_allclose([read.values("T", "degC"), read.values("P", "W")], [[20.5, -0.25], [1500, 2000]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,P\n0,1\n", "no row has a column 'time'"),
        ("time,P\n", "no rows"),
        ("time,P\n0,1\n60,\n", "line 3, column 'P': the cell is empty"),
        ("time,P\n0,1\n\n60,nan\n", "line 4, column 'P': 'nan' is not a number"),
        ("time,P\n0,1\n60,2\n30,3\n", "line 4: the time goes back"),
        ("time,P\n0,1,5\n", "line 2: 3 cells under a header of 2"),
        ('time,P\n0,"1,500"\n', "line 2, column 'P': '1,500' may have decimals or thousands"),
        ("time;T;P\n0;0,5;1.500\n", "'1.500' may have decimals or thousands"),
        ("time;T;P\n0;5;1.500\n", "'1.500' may have decimals or thousands"),
        ("time,P,P\n0,1,2\n", "2 columns named 'P'"),
        ("time,P [kg]\n0,1\n", "cannot be converted"),
        ("time,P\n01/02/2024,1\n", "Write the time in seconds"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place(text, message):
    with pytest.raises(cosim.InputError, match=rf"t\.csv.*{message}"):
        table(text).values("P", "W")


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8), st.sampled_from([",.", ";,", "\t.", "\t,"]))
def test_any_numbers_read_back_exactly(values, dialect):
    delimiter, mark = dialect
    rows = [f"{time}.0{delimiter}{value!r}".replace(".", mark) for time, value in enumerate(values)]
    assert table("\n".join([f"time{delimiter}x[1]", *rows])).values("x[1]").tolist() == values


def test_a_table_holds_its_values_and_says_what_it_could_not_follow(write):
    file = write("t.csv", "time,a,spare\n0,1,0\n0.3,2,0\n0.45,3,0\n")
    log = run({"type": "table", "file": file, "signals": {"a": {}}}, duration=0.8, step=0.1)
    assert log["a"].tolist() == [1, 1, 1, 2, 2, 3, 3, 3, 3]
    for event, words in zip(log.events, ["ignored the columns spare", "between steps", "ends at 0.45s"], strict=True):
        assert words in event.message


def test_a_table_must_cover_the_start(write):
    with pytest.raises(cosim.InputError, match="starts at 5 s"):
        run({"type": "table", "file": write("t.csv", "time,a\n5,1\n")})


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
