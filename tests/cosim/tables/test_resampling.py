import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim


def long(**tags):
    times, values = (np.concatenate(each) for each in zip(*tags.values(), strict=True))
    names = np.repeat(list(tags), [len(each) for each, _ in tags.values()])
    return cosim.DataTable({"time [s]": times, "tag": names, "value": values})


@given(st.integers(0, 1000), st.sampled_from([0.1, 1, 15, 300, 3600]), st.floats(0, 0.3))
def test_jitter_changes_no_value_and_a_hole_splits_the_record(seed, step, jitter):
    random, rows = np.random.default_rng(seed), np.r_[0:300, 400:700]
    table = long(**{name: (step * (5 + rows + random.uniform(-jitter, jitter, 600)), rows) for name in "ab"})
    samples = table.resample({"a": None, "b": None})
    assert samples.step == step
    for name in "ab":
        assert [part.values[name].tolist() for part in samples.segments()] == [[*range(300)], [*range(400, 700)]]


def test_short_holes_are_bridged_only_when_asked():
    values = np.arange(40.0)
    values[[5, 6, 7, 20, 21, 22, 23]] = np.nan
    table = cosim.DataTable({"time": np.arange(40), "a": values})
    assert [len(part.time) for part in table.resample({"a": None}).segments()] == [5, 12, 16]
    bridged = table.resample({"a": None}, bridge=3).segments()
    assert [part.values["a"].tolist() for part in bridged] == [[*range(20)], [*range(24, 40)]]


def test_rows_at_random_times_are_joined_by_lines():
    times = np.cumsum(np.random.default_rng(0).exponential(10, 1000))
    times[500:] += 5000
    samples = cosim.DataTable({"time [s]": times, "a": 2 * times}).resample({"a": None}, 10)
    assert len(samples.segments()) == 2
    for part in samples.segments():
        np.testing.assert_allclose(part.values["a"][1:-1], 2 * part.time[1:-1])


def test_a_tag_that_is_logged_on_change_holds_and_a_slow_one_is_joined():
    rows = np.r_[0:201, 400:601]
    changes = np.array([0, 7, 90, 100, 190, 410, 450])
    table = long(y=(rows, rows), slow=(rows[rows % 10 == 0], rows[rows % 10 == 0]), u=(changes, changes))
    first, second = table.resample(dict.fromkeys(["y", "slow", "u"])).segments()
    for part in first, second:
        np.testing.assert_array_equal(part.values["slow"], part.time)
        np.testing.assert_array_equal(part.values["u"], changes[np.searchsorted(changes, part.time, "right") - 1])
    assert [*first.time, *second.time] == rows.tolist()


@pytest.mark.parametrize(("years", "line"), [((1970, 2024, 2024, 2024), 2), ((2024, 2024, 2024, 2099), 5)])
def test_a_far_stamp_is_refused_with_its_line(years, line, write):
    path = write("t.csv", "time,a\n" + "".join(f"{year}-01-01 00:00:0{n},1\n" for n, year in enumerate(years)))
    with pytest.raises(cosim.InputError, match=f"line {line}: .*COSIM_MAX_TABLE_STEPS"):
        cosim.DataTable(path).resample({"a": None})
