from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from cosim_controllers import Baseline, make_baseline, monitor
from cosim_controllers.monitoring.formulas import parse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from scipy.spatial.distance import mahalanobis

import cosim

PLAN = """
window = 10
signals = { load = "kW", cost = "1", quality = "1" }
quantities.waste = "cost - 0 * load"
features.load_mean = { of = "load" }
features.waste_mean = { of = "waste", worse = "higher" }
features.quality_mean = { of = "quality", worse = "lower" }
features.quality_variance = { of = "quality", statistic = "variance", worse = "higher" }
"""


def plant(rows, seed, load=0.0, cost=0.0, quality=0.0):
    """Its cost is three times its load, plus noise."""
    random = np.random.default_rng(seed)
    loads = np.repeat(random.uniform(10, 20, rows // 20), 20) + load
    noise = random.normal(size=(2, rows))
    return np.column_stack([60 * np.arange(rows), loads, 3 * loads + noise[0] + cost, noise[1] + quality])


def saved(table, name="data.csv"):
    np.savetxt(name, table, delimiter=",", header="time,load,cost,quality", comments="")
    return name


@pytest.fixture
def plan(write):
    return write("plan.toml", PLAN)


@pytest.fixture
def baseline(plan):
    return make_baseline(plan, [saved(plant(4000, 0), "good.csv")])


def test_the_papers_mode_is_the_squared_mahalanobis_distance(baseline):
    def features(table):
        windows = np.lib.stride_tricks.sliding_window_view(table[:, 1:], 10, axis=0)
        return np.column_stack([windows.mean(2), windows[:, 2].var(1, ddof=1)])

    good, new = features(plant(4000, 0)), plant(40, 1, cost=1)
    expected = [mahalanobis(z, good.mean(0), np.linalg.inv(np.cov(good.T))) ** 2 for z in features(new)]
    scores = monitor(saved(new), baseline, mode="paper")
    np.testing.assert_allclose(scores.t2, [np.nan] * 9 + expected)
    assert scores.threshold == pytest.approx(9.4877, abs=1e-4)


def test_the_calibrated_score_is_the_distance_that_scipy_finds(baseline):
    judge, definition, random = baseline.calibrated, baseline.definition, np.random.default_rng(0)
    for size in 10.0 ** np.arange(-2, 20, 0.2):
        features = np.abs(baseline.samples[0] + size * random.normal(size=4))
        load, waste, quality, variance = features
        residual = [waste, -quality, variance**0.5] - np.maximum([1, load] @ judge.slopes, judge.best)
        _, distance = nnls(-judge.whitener, judge.whitener @ residual)
        score = judge.score(definition, features)
        assert [score.t2, score.shares.sum()] == pytest.approx([distance**2] * 2, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("rate", [0.02, 0.2])
def test_the_calibrated_mode_keeps_its_false_alarm_rate(baseline, rate):
    scores = monitor(saved(plant(10_000, 1)), baseline, false_alarm_rate=rate)
    assert scores.degraded.mean() == pytest.approx(rate, rel=0.35)


@pytest.mark.parametrize(
    ("change", "degraded", "outside"),
    [
        ({"cost": 3}, True, False),
        ({"quality": -3}, True, False),
        ({"cost": -3, "quality": 3}, False, False),
        ({"load": 15}, False, True),
        ({"load": 15, "cost": 3}, True, True),
    ],
)
def test_only_worse_is_degraded_and_unfamiliar_is_told_apart(baseline, change, degraded, outside):
    data = saved(plant(1000, 1, **change))
    scores = monitor(data, baseline)
    assert scores.degraded.mean() > 0.95 if degraded else scores.degraded.mean() < 0.12
    assert (scores.outside_baseline.mean() > 0.9) == outside
    assert monitor(data, baseline, mode="paper").degraded.mean() > 0.95


def test_an_alarm_names_its_cause(baseline):
    (episode,) = monitor(saved(plant(100, 1, quality=-5)), baseline).episodes
    assert "quality_mean is -5" in episode.message
    assert "waste" not in episode.message


@given(st.lists(st.floats(0, 100), min_size=4, max_size=4), st.integers(1, 3), st.floats(0, 10))
def test_a_worse_feature_never_lowers_the_score_and_the_shares_sum_to_it(features, which, amount):
    baseline = Baseline.load(Path(__file__).parents[2] / "data" / "formats" / "baseline-1.json")
    features, worse = np.array(features), np.array(features)
    worse[which] += amount * baseline.definition.signs[which]
    before, after = (baseline.calibrated.score(baseline.definition, z) for z in (features, worse))
    assert after.t2 >= before.t2 * (1 - 1e-9) - 1e-9
    assert before.shares.sum() == pytest.approx(before.t2, abs=1e-6)


def test_a_baseline_of_format_1_scores_as_a_fresh_one(baseline, data):
    new = saved(plant(100, 1))
    for mode in ("calibrated", "paper"):
        stored, fresh = (monitor(new, b, mode=mode) for b in (data / "formats" / "baseline-1.json", baseline))
        np.testing.assert_allclose(stored.t2, fresh.t2, atol=1e-6)
        assert stored.threshold == pytest.approx(fresh.threshold, rel=1e-4)


def test_gaps_are_named_and_no_window_spans_one(baseline):
    table = plant(200, 1)
    whole = monitor(saved(table), baseline).t2
    table[50, 2] = np.nan
    scores = monitor(saved(np.delete(table, slice(100, 105), axis=0)), baseline)
    assert [e[:2] for e in scores.episodes if e.kind == "gap"] == [(3000, 3000), (6000, 6240)]
    whole[50:60] = whole[100:114] = np.nan
    np.testing.assert_allclose(scores.t2, whole)


def test_a_plants_export_scores_like_a_clean_file(baseline, write):
    table, start = plant(60, 1), datetime(2025, 1, 31, 23, 30)
    rows = [
        f"{start + timedelta(seconds=time + row % 3)};{1000 * load!r};{cost!r};{quality!r}".replace(".", ",")
        for row, (time, load, cost, quality) in enumerate(table.tolist())
    ]
    export = write("export.csv", "\n".join(["Plant 2", "Time;Load [W];Cost;Quality", *rows]))
    np.testing.assert_allclose(monitor(export, baseline).t2, monitor(saved(table), baseline).t2, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "overrides", "message"),
    [
        (100, {}, "too short.*Give 110min"),
        (400, {"quantities.waste": "0 * cost + 7"}, "'waste_mean' is constant.*resolution"),
        (400, {"quantities.waste": "0.1 + 0 * cost", "features.waste_mean.statistic": "variance"}, "is constant"),
        (400, {"quantities.waste": "2 * load - quality"}, "'load_mean', 'waste_mean', 'quality_mean' are collinear"),
        (400, {"quantities.waste": "cots"}, "Did you mean 'cost'"),
        (400, {"features.load_mean.of": "lod"}, "Did you mean 'load'"),
        (400, {"signals.flow": "kg/s"}, "no column 'flow'"),
    ],
)
def test_an_unusable_baseline_is_refused_by_name(plan, rows, overrides, message):
    with pytest.raises(cosim.InputError, match=message):
        make_baseline(plan, [saved(plant(rows, 0))], overrides=overrides)


def test_a_resolution_lets_a_feature_that_was_always_zero_raise_an_alarm(plan):
    overrides = {"quantities.waste": "max(0, cost - 100)", "features.waste_mean.resolution": 0.1}
    baseline = make_baseline(plan, [saved(plant(1000, 0))], overrides=overrides)
    assert monitor(saved(plant(100, 1, cost=80)), baseline).degraded[9:].all()


def test_a_change_below_the_resolution_is_no_alarm(plan):
    coarse = {f"features.{name}.resolution": 50 for name in ("waste_mean", "quality_mean", "quality_variance")}
    good, worse = saved(plant(1000, 0), "good.csv"), saved(plant(100, 1, cost=20))
    assert not monitor(worse, make_baseline(plan, [good], overrides=coarse)).degraded.any()
    assert monitor(worse, make_baseline(plan, [good])).degraded[9:].all()


def test_data_that_is_too_coarse_is_refused(baseline):
    with pytest.raises(cosim.InputError, match="fewer rows than one each 60 s"):
        monitor(saved(plant(200, 1)[::2]), baseline)


def test_formulas_do_arithmetic_and_nothing_else():
    values = {"a": np.float64(3), "x[1]": np.float64(-4)}
    assert parse("-a ** 2 + max(a, 1, abs('x[1]')) / sqrt(4)", values)(values) == -7
    for text in ("__import__('os')", "a.real", "[a]", "a if a else a", "max(a, key=a)", "a +", "lambda: 1"):
        with pytest.raises(cosim.InputError):
            parse(text, values)


def test_the_commands_make_a_baseline_from_a_scenario_and_score_a_log(cli, plan, write):
    signals = "".join(f"signals.{name} = {{ min = 0, max = 1 }}\n" for name in ("load", "cost", "quality"))
    scenario = write(
        "s.toml", f'step = 60\nduration = "1d"\n[components.s]\ntype = "random-steps"\nhold = [60, 180]\n{signals}'
    )
    assert cli("baseline", plan, scenario, "--output", "b.json")[0] == 0
    log = cosim.run(scenario, seed=1, overrides={"s.signals.cost": {"min": 3, "max": 4}})
    status, printed = cli("monitor", log.path, "--baseline", "b.json", "--output", "scores.csv")
    assert (status, "degraded: " in printed, "waste_mean" in printed, "100.0% are over" in printed) == (
        0,
        True,
        True,
        True,
    )
    assert np.genfromtxt("scores.csv", delimiter=",", names=True)["degraded"].sum() == 1441 - 9
    assert "--baseline" in cli("monitor", log.path)[1]
