from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim

RAMP = "time,a\n0,0\n2,4\n3,1\n"


class Reader(cosim.Controller):
    inputs = {"a": None}
    outputs = {"ahead": None}

    def step(self, time, inputs):
        return {"ahead": inputs.forecast("a", 4)[-1]}


def run(text, duration=3, step=1, start=0, components=None, **settings):
    Path("t.csv").write_text(text, encoding="utf-8")
    source = {"type": "table", "file": "t.csv", **settings}
    scenario = {"step": step, "duration": duration, "start": start, "components": {"source": source}}
    return cosim.run(scenario, components=components or {})


def messages(log):
    return " ".join(event.message for event in log.events)


def test_a_table_holds_its_values_and_says_what_it_could_not_follow():
    log = run("time,a,spare\n0,1,0\n0.3,2,0\n0.45,3,0\n", duration=0.8, step=0.1, signals={"a": {}})
    assert log["a"].tolist() == [1, 1, 1, 2, 2, 3, 3, 3, 3]
    for event, words in zip(log.events, ["ignored the columns spare", "between steps", "ends at 0.45s"], strict=True):
        assert words in event.message


@given(st.lists(st.tuples(st.floats(0.01, 3), st.floats(-100, 100)), min_size=1, max_size=6), st.booleans())
def test_linear_interpolation_matches_numpy(rows, repeats):
    gaps, values = np.array(rows).T
    times, period = gaps.cumsum() - gaps[0], float(gaps.sum()) if repeats else None
    text = "time,a\n" + "".join(f"{t!r},{v!r}\n" for t, v in zip(times.tolist(), values.tolist(), strict=True))
    log = run(text, duration=10, step=0.5, interpolation="linear", repeat=period)
    np.testing.assert_allclose(log["a"], np.interp(log.time, times, values, period=period), atol=1e-2)


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        (RAMP, {"repeat": 4}, [0, 0, 4, 1, 0, 0, 4]),
        (RAMP, {"repeat": 3}, [0, 0, 4, 0, 0, 4, 0]),
        (RAMP, {"repeat": 3, "interpolation": "linear"}, [0, 2, 4, 0, 2, 4, 0]),
        (RAMP, {"end": "hold", "signals": {"a": {"interpolation": "linear"}}}, [0, 2, 4, 1, 1, 1, 1]),
        (RAMP, {"end": "hold", "interpolation": "linear", "signals": {"a": {"dtype": "int"}}}, [0, 0, 4, 1, 1, 1, 1]),
        ("time,a\n0,0\n2,2\n2,10\n6,14\n", {"interpolation": "linear"}, [0, 1, 10, 11, 12, 13, 14]),
        ("time,a\n1,5\n3,7\n", {"repeat": 4}, [7, 5, 5, 7, 7, 5, 5]),
        ("time,a\n0,7\n", {}, [7] * 7),
    ],
)
def test_each_setting_gives_its_values_without_a_warning(text, settings, expected):
    log = run(text, duration=6, **settings)
    assert log["a"].tolist() == expected
    assert not log.events


@pytest.mark.parametrize(("interpolation", "hidden"), [("hold", 2), ("linear", 1)])
def test_rows_that_share_a_time_are_not_dropped_in_silence(interpolation, hidden):
    log = run("time,a\n0,0\n1,1\n1,2\n1,3\n3,3\n", interpolation=interpolation)
    assert f"{hidden} rows have the time of the next row" in messages(log)


def test_times_of_day_that_repeat_count_from_midnight():
    log = run("time,a\n06:00,1\n18:00,2\n", duration="1d", step="6h", repeat="1d")
    assert log["a"].tolist() == [2, 1, 1, 2, 2]


def test_a_run_may_start_within_the_table():
    text = "time,a\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n2024-01-01 02:00,3\n"
    log = run(text, duration="1h", step="1h", start="1h")
    assert log["a"].tolist() == [2, 3]
    assert "time 0 is '2024-01-01 00:00'" in messages(log)


def test_time_zero_may_be_a_toml_date(write):
    write("t.csv", "time,a\n2024-01-01 00:00,1\n2024-01-02 00:00,2\n")
    source = 'components.source = { type = "table", file = "t.csv", time_zero = 2024-01-02 }'
    assert cosim.run(write("s.toml", f"step = 1\nduration = 1\n{source}"))["a"].tolist() == [2, 2]


@pytest.mark.parametrize(("interpolation", "expected"), [("hold", [0, 0, 6, 6]), ("linear", [0, 3, 6, 6])])
def test_gaps_are_filled_only_when_asked(interpolation, expected):
    text = "time,a\n0,0\n1,\n2,6\n3,NaN\n"
    log = run(text, gaps="fill", interpolation=interpolation)
    assert log["a"].tolist() == expected
    assert "filled 2 empty cells of 'a'" in messages(log)
    with pytest.raises(cosim.InputError, match=r"line 3.*empty.*gaps"):
        run(text)


def test_a_forecast_past_the_end_follows_the_stated_rule():
    log = run(RAMP, duration=2, components={"reader": Reader()})
    assert log["ahead"].tolist() == [1, 1, 1]
    assert messages(log).count("before a forecast does") == 1
    with pytest.raises(cosim.RunError, match="ends at 3s, and a forecast needs it until 5s"):
        run(RAMP, duration=2, components={"reader": Reader()}, end="error")


def test_text_arrays_and_numbers_come_from_one_table():
    text = 'time,mode,x[1] [km],x[2] [m],on\n0,eco,1,500,off\n1,"full, Büro",2,250,ON\n'
    signals = {"mode": {"dtype": "str"}, "x": {"shape": [2]}, "on": {"dtype": "bool"}}
    log = run(text, duration=1, signals=signals)
    assert log["mode"].tolist() == ["eco", "full, Büro"]
    assert log.read("x", "m").tolist() == [[1000, 500], [2000, 250]]
    assert log["on"].tolist() == [False, True]
    assert "ignored the columns mode" in messages(run(text, duration=1))


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("time,a\n5,1\n", {}, "starts at 5 s"),
        ("time,a\n45323.5,1\n45323.75,1\n", {}, "spreadsheet's day number"),
        (RAMP, {"duration": 9, "end": "error"}, "ends at 3s, and the run needs it until 9s"),
        (RAMP, {"repeat": 2}, "spans 3s, and repeat is 2s"),
        (RAMP, {"repeat": True}, "Give its length"),
        (RAMP, {"signals": {"a": {"dtype": "bool"}}}, "line 3, column 'a': 4 is no bool"),
        ("time,a\n0,1.5\n", {"signals": {"a": {"dtype": "int"}}}, "line 2, column 'a': 1.5 is no int"),
        ("time,a\n0,\n1,1\n", {"gaps": "fill"}, "line 2.*first row"),
        ("time,x[0],x[1]\n0,1,2\n", {"signals": {"x": {"shape": [2]}}}, r"no column 'x\[2\]'"),
    ],
)
def test_a_table_that_cannot_serve_the_run_is_refused_before_it(text, settings, message):
    with pytest.raises(cosim.InputError, match=message):
        run(text, **settings)
