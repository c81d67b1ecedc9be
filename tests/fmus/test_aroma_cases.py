"""Short forms of the paper's cases: the change comes at once, and one bad day is enough for an alarm."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from cosim_controllers import Baseline, GruModel, monitor

import cosim

DAY = 288
LOADS_AT_ONCE = {f"demand.signals.P{load}_c.change.at": 0 for load in range(1, 6)}


def run(case, days, overrides, **options):
    return cosim.run(
        f"aroma/{case}", duration=f"{days}d", overrides={"supervisor.rules.persistence": 1, **overrides}, **options
    )


def course(log):
    return list(dict.fromkeys(event.kind for event in log.events if event.source == "supervisor"))


def daily_violation(log):
    return log["violation"][:-1].reshape(-1, DAY).mean(axis=1)


@pytest.fixture(scope="module")
def case1(tmp_path_factory):
    return run("case1", 4, {"faults.station.at": 0}, output=tmp_path_factory.mktemp("case1") / "run.h5")


def test_case_1_is_mended_by_tuning(case1):
    assert course(case1) == ["alarm", "tuning_started", "tuning_update", "recovered"]
    np.testing.assert_allclose(case1["T0_s"], case1["T0_s.commanded"] - 1)
    assert daily_violation(case1)[0] > 1 and daily_violation(case1)[-1] < 0.01
    assert "violation" in next(event.message for event in case1.events if event.kind == "alarm")


@pytest.mark.parametrize("case", ["case2", "case3"])
def test_cases_2_and_3_are_mended_by_tuning(case):
    log = run(case, 7, LOADS_AT_ONCE)
    assert [kind for kind in course(log) if kind != "tuning_rolled_back"] == [
        "alarm",
        "tuning_started",
        "tuning_update",
        "recovered",
    ]
    assert daily_violation(log)[-1] < 0.25 * daily_violation(log)[0]


def test_the_hard_case_is_mended_by_identification():
    # At these loads a fifth of each day looks dear even with a good model, and the first review sees only half a day.
    rules = {"supervisor.rules.max_updates": 1, "supervisor.rules.alarm_share": 0.75}
    short = rules | {"supervisor.identification.output": "new.json"}
    Path("new.json").write_text("An earlier file is kept.")
    log = run("case3-hard", 6, LOADS_AT_ONCE | short)
    assert course(log)[-5:] == ["tuning_stalled", "identification_started", "model_replaced", "note", "recovered"]
    assert any("new-2.json" in event.message for event in log.events if event.kind == "note")
    assert daily_violation(log)[-1] < 0.25 * daily_violation(log)[0]
    exciting = log["supervisor.state"] == 2
    assert log["T0_s"][exciting].min() >= 65 and log["violation"][exciting].sum() > 0
    assert log.kpis()["mean_violation"].value == pytest.approx(daily_violation(log).mean())
    assert Path("new.json").read_text() == "An earlier file is kept."
    assert GruModel.load("new-2.json").provenance["held_out_error"] < 0.1


def test_the_models_weights_can_be_learned_too():
    log = run("case1", 2, {"faults.station.at": 0, "supervisor.learning.parameters": ["weights"]})
    assert "|weights|" in next(event.message for event in log.events if event.kind == "parameters_set")
    untreated = run("case1", 2, {"faults.station.at": 0, "supervisor.enabled": False})
    assert daily_violation(log)[1] < 0.9 * daily_violation(untreated)[1]


def test_the_loads_change_on_day_3_by_the_papers_factors():
    quiet = {"demand.scale": [1, 1], **{f"{name}.enabled": False for name in ("monitor", "supervisor")}}
    log = cosim.run("aroma/case3", duration="3d", overrides=quiet)
    assert [log[f"P{load}_c"][-1] / log[f"P{load}_c"][2 * DAY] for load in range(1, 6)] == pytest.approx(
        [0.9, 1.264, 0.4, 0.763, 0.576]
    )


def test_online_offline_and_an_exported_file_give_the_same_scores(case1):
    for scores in (monitor(case1), monitor(cosim.export(case1, "run.csv"), "aroma")):
        np.testing.assert_allclose(np.nan_to_num(scores.t2), case1["T2"], rtol=1e-6, atol=1e-9)


def test_the_features_agree_with_the_meter_and_the_threshold_with_the_paper(case1):
    assert case1["monitor.violation_mean"][200] == pytest.approx(case1["violation"][57:201].mean())
    assert case1["monitor.cost_variance"][200] == pytest.approx(case1["cost"][57:201].var(ddof=1))
    assert Baseline.load("aroma").threshold("paper") == pytest.approx(15.51, abs=0.005)


def test_the_report_shows_the_distance_with_its_events_and_slices_of_feature_space(case1):
    page = cosim.report(case1, output="report.html").read_text(encoding="utf-8")
    figures = json.loads(re.search(r'id="figures">(.*?)</script>', page, re.DOTALL)[1])
    assert [trace["name"] for trace in figures[0]["traces"]] == ["T2", "limit"]
    assert any("alarm" in mark["text"] for mark in figures[0]["marks"])
    assert sum(figure["title"].startswith("Feature space") for figure in figures) == 4
