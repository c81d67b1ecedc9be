import json
from pathlib import Path

import cosim_controllers
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import cosim

PLAN = 'kind = "linear"\ninputs = ["u"]\noutputs = ["y"]\nhorizon = 20\n'


@pytest.fixture
def record():
    """Four days of a lag, at 5 minutes."""
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 1, 96), 12)
    y = lfilter([0, 0.2], [1, -0.9], u)
    return pd.DataFrame({"u": u, "y": y}, pd.date_range("2024-01-15", periods=len(u), freq="5min", name="time"))


def test_a_historians_export_gives_the_model_of_the_clean_record(record, write, cli):
    random = np.random.default_rng(1)
    rows = record.drop(record.index[500:800]).melt(var_name="tag", ignore_index=False).assign(unit="kW", quality="Good")
    rows.index += pd.to_timedelta(random.uniform(-40, 40, len(rows)).round(), "s")
    rows.iloc[random.choice(len(rows), 10), [1, 3]] = 0, "Bad"
    rows.sort_index().to_csv("plant.csv")
    with pytest.warns(UserWarning, match="marked as bad"):
        status, printed = cli("identify", write("plan.toml", PLAN), "plant.csv")
    assert status == 0, printed
    stored, clean = json.loads(Path("model.json").read_text()), cosim_controllers.identify("plan.toml", record)
    assert stored["step"] == clean.step == 300
    assert 0.75 * 852 < stored["provenance"]["rows"] < 0.81 * 852
    assert stored["provenance"]["horizon_fit"]["y"] == pytest.approx(clean.provenance["horizon_fit"]["y"], abs=1)


def test_tables_share_a_step_and_need_their_signals_named(record, write):
    with pytest.raises(cosim.InputError, match="a row each 600 s"):
        cosim_controllers.identify(write("plan.toml", PLAN), [record, record[::2]])
    with pytest.raises(cosim.InputError, match="which columns are inputs"):
        cosim_controllers.identify(write("plan.toml", 'kind = "linear"'), record)


def test_the_model_may_not_replace_what_the_command_reads(record, write, cli):
    record.to_csv("plant.txt")
    write("base.json", PLAN)
    for output in ("plant.txt", "base.json"):
        status, printed = cli(
            "identify", write("plan.toml", 'extends = "base.json"'), "plant.txt", "--output", output, "--overwrite"
        )
        assert (status, "own inputs" in printed) == (2, True)
