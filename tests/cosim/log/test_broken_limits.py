import pytest

import cosim

SCENARIO = """
step = "1min"
duration = "6min"
[components.source]
type = "profile"
period = "7min"
signals.T = { unit = "K", values = [300, 320, 330, 300, 270, 300, 315] }
signals.edge = { unit = "K", values = [313.15, 313.15, 313.15, 313.15, 313.15, 313.15, 313.15] }
[limits]
"<b>hot" = { signals = ["T", "edge"], unit = "degC", min = 0, max = 40 }
"""


def test_the_summary_and_the_report_give_each_broken_limit(write, cli):
    status, printed = cli("run", write("s.toml", SCENARIO), "--output", "run.h5")
    assert status == 0
    assert "'<b>hot': T was up to 16.85 K above it, for 3min in all, first at 60 s." in printed
    assert "'<b>hot': T was up to 3.15 K below it, for 1min in all, first at 240 s." in printed
    assert "edge" not in printed
    page = cosim.Log("run.h5").path.with_suffix(".html").read_text(encoding="utf-8")
    assert "<td>&lt;b&gt;hot</td><td>T</td><td>max</td>" in page


def test_a_kpi_covers_its_window(write):
    window = {"reduce": "mean", "of": "T", "from": "1min", "until": "3min"}
    log = cosim.run(write("s.toml", SCENARIO), overrides={"kpis.T": window})
    assert log.kpis()["T"].value == 325
    assert cosim.run(log.scenario).kpis() == log.kpis()
    with pytest.raises(cosim.InputError, match="later than 'from'"):
        cosim.run("s.toml", overrides={"kpis.T": window | {"until": 60}})
    with pytest.raises(cosim.InputError, match="Did you mean 'from'"):
        cosim.run("s.toml", overrides={"kpis.T": {"reduce": "sum", "of": "T", "form": 1}})


@pytest.mark.parametrize(("rate", "worst"), [({"rate": 40}, 20), ({"rate": 25, "per": "1min"}, 10)])
def test_a_rate_is_held_to_its_writers_step(write, rate, worst):
    limit = {"signals": "T", "unit": "K", "replace": True, **rate}
    log = cosim.run(write("s.toml", SCENARIO), overrides={"limits.<b>hot": limit, "source.step": "2min"})
    assert log.broken_limits()[0][2:4] == ("rate", worst)
