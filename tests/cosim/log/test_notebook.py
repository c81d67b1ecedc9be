import os

import numpy as np
import pandas as pd
import pytest

import cosim

NAME = "=a<b>"


@pytest.fixture
def log(block, run):
    outputs = {
        NAME: "kW",
        "x": cosim.Port("m", shape=(2,)),
        "mode": cosim.Port(dtype=str),
        "on": cosim.Port(dtype=bool),
    }
    source = block(outputs=outputs, step=lambda t, _: {NAME: t / 7, "x": [t, -t], "mode": "=1+1", "on": t > 0})
    keys = {"limits.cap": {"signals": [NAME], "max": 0.1, "unit": "kW"}, "kpis.peak": {"reduce": "max", "of": "x"}}
    return run(duration=1, step=0.5, keys=keys, source=source)


def test_a_data_frame_has_a_time_index_types_and_units(log):
    frame = log.to_pandas()
    assert frame.index.total_seconds().tolist() == [0, 0.5, 1]
    assert frame.iloc[2].to_dict() == {NAME: 1 / 7, "x[1]": 1, "x[2]": -1, "mode": "=1+1", "on": True}
    assert frame.attrs["units"] == {NAME: "kW", "x[1]": "m", "x[2]": "m", "mode": None, "on": None}
    assert log.to_pandas("on", start="2024-01-15").index[2] == pd.Timestamp("2024-01-15 00:00:01")
    assert log.read("on").tolist() == [0, 1, 1]
    with pytest.raises(cosim.InputError, match="Did you mean 'mode'"):
        log.to_pandas("mod")


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".h5", "frame"])
def test_an_export_reads_back_with_its_units(suffix, log):
    source = {".h5": log.path, "frame": log.to_pandas()}.get(suffix)
    table = cosim.DataTable(cosim.export(log, f"out{suffix}") if source is None else source)
    assert table.times.tolist() == [0, 0.5, 1]
    assert table.values(NAME, "W") == pytest.approx(log.read(NAME, "W"), rel=1e-15)
    assert table.values("x", "mm", shape=(2,))[2].tolist() == [1000, -1000]
    assert (table.texts("mode"), table.values("on").tolist()) == (["=1+1"] * 3, [0, 1, 1])


def test_an_exports_suffix_is_honoured_or_refused(log):
    assert cosim.export(log, "out.tsv").read_text().startswith("time\t'=a<b>\tx[1]\t")
    for name in ("out.xls", "out.json", "out.csv.gz"):
        with pytest.raises(cosim.InputError, match="would be a CSV table"):
            cosim.export(log, name)


def test_a_figure_has_a_panel_for_each_unit_and_the_limits(log):
    traces = {trace.name: trace for trace in log.plot(NAME, "x", "mode", "on").data}
    assert list(traces) == ["=a&lt;b&gt;", "cap max", "x[1]", "x[2]", "mode", "on"]
    assert [trace.yaxis for trace in traces.values()] == ["y", "y", "y2", "y2", "y3", "y4"]
    assert (list(traces["x[2]"].y), list(traces["cap max"].y)) == ([0, -0.5, -1], [0.1] * 3)


def test_a_long_signal_keeps_its_peaks(block, run):
    source = block(outputs={"y": None}, step=lambda t, _: {"y": (t == 12_345) - 2 * (t == 20_001)})
    (trace,) = run(duration=30_000, source=source).plot().data
    assert (len(trace.y) <= 20_002, np.max(trace.y), np.min(trace.y)) == (True, 1, -2)


def test_the_html_form_has_the_kpis_and_keeps_text_as_text(log):
    html = log._repr_html_()
    assert ">peak<" in html and "=a&lt;b&gt;" in html and "<b>" not in html


def test_a_finished_log_is_synced_with_its_name(block, run, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    log = run(source=block(outputs={"y": None}))
    folders = [] if os.name == "nt" else [log.path.parent.stat().st_ino]  # Windows cannot sync one
    assert synced == [log.path.stat().st_ino, *folders]
