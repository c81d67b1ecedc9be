import cosim_controllers
import numpy as np
import pandas as pd
import pytest

PLAN = 'window = 24\nsignals = { y = "degC" }\nfeatures.level = { of = "y", worse = "lower" }\n'


@pytest.fixture
def clean():
    values = np.random.default_rng(0).normal(70, 1, 2000).round(2).astype(object)
    return pd.DataFrame({"y [C]": values, "Quality": "Good"}, pd.date_range("2024-01-15", periods=2000, freq="s"))


@pytest.mark.parametrize("bad", [(0, "Bad"), (-9999, "Good")])
def test_bad_rows_stay_out_of_a_baseline(bad, clean, write):
    spoilt, emptied = clean.copy(), clean.copy()
    spoilt.iloc[500:503], emptied.iloc[500:503] = bad, ("I/O Timeout", "Good")
    spoilt.to_csv("spoilt.csv")
    with pytest.warns(UserWarning, match="3 values of 'y'.*line 502"):
        made = cosim_controllers.make_baseline(write("plan.toml", PLAN), ["spoilt.csv"])
    expected = cosim_controllers.make_baseline("plan.toml", emptied)
    assert made.provenance["gaps"] == 1
    assert (made.lowest, made.threshold()) == (expected.lowest, expected.threshold())
    assert made.lowest > 69


def test_the_commands_take_any_format_and_spare_their_inputs(clean, write, cli):
    clean.infer_objects().to_parquet("a.parquet")
    clean.to_excel("a.xlsx")
    assert cli("baseline", write("plan.toml", PLAN), "a.parquet", "--output", "b.dat")[0] == 0
    assert "Of 1977 windows" in cli("monitor", "a.xlsx", "--baseline", "b.dat")[1]
    for output, words in (("b.dat", "own inputs"), ("a.xlsx", "own inputs"), ("scores.xlsx", "an Excel workbook")):
        status, printed = cli("monitor", "a.xlsx", "--baseline", "b.dat", "--output", output, "--overwrite")
        assert (status, words in printed) == (2, True)
