import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim


class Source(cosim.Controller):
    def __init__(self, name="x", message="hello"):
        self.name, self.message = name, message
        self.outputs = {name: cosim.Port("degC", "A third"), "v": cosim.Port(shape=(2,)), "on": cosim.Port(dtype=bool)}

    def setup(self, context):
        self.event = context.event

    def step(self, time, inputs):
        if time == 2:
            self.event("remark", self.message)
        return {self.name: time / 3, "v": [time, -time], "on": time > 0}


def run(*arguments):
    scenario = {"step": 2, "duration": 4, "seed": 7}
    return cosim.run(scenario, components={"source": Source(*arguments)}, output="run.h5", overwrite=True)


def test_h5py_alone_reads_the_documented_layout():
    run()
    with h5py.File("run.h5") as file:
        assert (file.attrs["format_version"], file.attrs["seed"], file.attrs["status"]) == (2, 7, "completed")
        assert file["time"][:].tolist() == [0, 2, 4]
        assert file["signals/v"].shape == (3, 2)
        attributes = file["signals/x"].attrs
        assert [attributes[key] for key in ("unit", "role", "description")] == ["degC", "diagnostic", "A third"]
        assert file["events"].dtype.names == ("time", "source", "kind", "message")
        assert file["events"][:].tolist() == [(2, b"source", b"remark", b"hello")]
        assert json.loads(file.attrs["scenario"])["duration"] == 4
        assert json.loads(file.attrs["versions"])["h5py"] == h5py.__version__
        assert file["components/source"].attrs["seconds"] > 0


TEXTS = st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=3) | st.sampled_from([".", "a/b", "%2F"])


@given(TEXTS)
def test_any_name_and_message_come_back(text):
    log = run(text, text)
    assert log[text].tolist() == [0, 2 / 3, 4 / 3]
    assert log.events[0].message == text


def test_export_keeps_every_digit_and_makes_no_formula():
    cosim.export(run("=1+1"), "out.csv")
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["time", "'=1+1", "v[1]", "v[2]", "on"]
    assert np.array(rows, dtype=float).tolist() == [[0, 0, 0, 0, 0], [2, 2 / 3, 2, -2, 1], [4, 4 / 3, 4, -4, 1]]


def test_a_newer_format_and_a_foreign_file_are_refused(write):
    run()
    with h5py.File("run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    h5py.File("other.h5", "w").close()
    for path, message in [("run.h5", "newer release"), ("other.h5", "not a log"), (write("a.txt", "a"), "not a log")]:
        with pytest.raises(cosim.InputError, match=message):
            cosim.Log(path)


def test_a_log_of_format_1_opens_whole_and_can_be_resumed(data, assert_same):
    log = cosim.Log(shutil.copy(data / "formats" / "log-1.h5", "old.h5"))
    assert (log.status, log.step, len(log.time), log.signals["y.measured"].unit) == ("completed", 60, 13, "degC")
    assert log["y"].tolist() == [18, 18, 18, 21, 21, 21] * 2 + [18]
    assert log.kpis()["effort"].value == pytest.approx(log["u"][:-1].sum())
    assert ([event.kind for event in log.events], log.checkpoints()["latest"].row) == (["branched"], 12)
    assert cosim.report(log, output="old.html").stat().st_size > 0
    longer = cosim.run(log.scenario, duration="20min", output="old.h5", resume=True)
    assert_same(longer, cosim.run(log.scenario, duration="20min"))


def test_a_log_of_format_2_opens_whole_and_can_be_resumed(data):
    log = cosim.Log(shutil.copy(data / "formats" / "log-2.h5", "old.h5"))
    assert (log.status, log.step, log["Q"].tolist()) == ("completed", 900, [1, 3, 1, 3, 1])
    stored = log["P.mean"]
    assert log.kpis()["energy"].value == pytest.approx(stored[1:].sum() / 4000)  # each mean is of the step before
    longer = cosim.run(log.scenario, duration="2h", output="old.h5", resume=True)
    assert (longer["P.mean"][:5].tolist(), len(longer.time)) == (stored.tolist(), 9)


def test_kpis_match_sums_done_by_hand():
    signals = {
        "P": {"unit": "kW", "values": [1, 4, 2, 99]},
        "T": {"unit": "K", "values": [273.15, 283.15, 303.15, 999]},
        "T_low": {"unit": "degC", "values": [5, 12, 0, 0]},
    }
    kpis = {
        "sum": {"reduce": "sum", "of": "P"},
        "mean": {"reduce": "mean", "of": "T", "unit": "degC"},
        "peak": {"reduce": "max", "of": "P", "unit": "W"},
        "least": {"reduce": "min", "of": "P"},
        "energy": {"reduce": "integral", "of": "P", "unit": "kWh"},
        "travel": {"reduce": "travel", "of": "T", "unit": "degC"},
        "violation": {"reduce": "violation", "of": "comfort", "unit": "K·h"},
        "events": {"reduce": "count", "of": "solver_failed"},
    }
    scenario = {
        "step": "30min",
        "duration": "90min",
        "components": {"source": {"type": "profile", "period": "2h", "signals": signals}},
        "limits": {"comfort": {"signals": "T", "unit": "degC", "min": "T_low", "max": 26}},
        "kpis": kpis,
    }
    values = [figure.value for figure in cosim.run(scenario).kpis().values()]
    assert values == pytest.approx([7, 40 / 3, 4000, 1, 3.5, 30, (5 + 2 + 4) / 2, 0])


def test_a_log_does_not_read_the_run_that_has_replaced_it(run, ramp):
    first = run(ramp=ramp)
    run(keys={"start": 5}, ramp=ramp)
    with pytest.raises(cosim.InputError, match="now holds another run"):
        first["d"]


def test_a_kpi_converts_a_temperature_difference_without_an_offset(run, block):
    spread = block({}, {"dT": cosim.Port("K", difference=True)}, lambda t, i: {"dT": 5.0})
    log = run(keys={"kpis.spread": {"reduce": "mean", "of": "dT", "unit": "degC"}}, spread=spread)
    assert log.kpis()["spread"].value == 5


def test_odd_metadata_and_a_failing_close_do_not_cost_the_run(run, ramp):
    ramp.metadata, ramp.close = (lambda: {"port": None, "rate": 2}), (lambda: 1 / 0)
    with pytest.warns(UserWarning, match="'ramp' failed to close: ZeroDivisionError"):
        log = run(ramp=ramp)
    assert (log.status, log.components["ramp"]["port"], log.components["ramp"]["rate"]) == ("completed", "None", 2)
