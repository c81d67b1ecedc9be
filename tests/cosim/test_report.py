import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.reporting.charts import thin

MARKUP = "</script><img src=x onerror=alert(1)>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.figures = [], "", None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        tag, attributes = self.tags[-1] if self.tags else ("", {})
        if attributes.get("id") == "figures" and data.strip():
            self.figures = json.loads(data)
        elif tag not in ("script", "style"):
            self.text += re.sub(r"\s+", " ", data)


def run(output, level=2, name="T", text="Room", **components):
    signal = {"unit": "degC", "values": [level, 30], "description": text}
    scenario = {
        "description": text,
        "step": 1,
        "duration": 4,
        "components": {"source": {"type": "profile", "period": 4, "signals": {name: signal}}},
        "limits": {text: {"signals": name, "unit": "K", "max": 300}},
        "kpis": {text: {"reduce": "min", "of": name}},
    }
    return cosim.run(scenario, output=output, components=components)


def test_a_signal_is_drawn_against_its_limit_with_nothing_to_fetch():
    page = Page(cosim.report(run("a.h5")))
    signal, limit = page.figures[0]["traces"]
    assert (signal["y"], limit["y"]) == ([275.15, 275.15, 303.15, 303.15, 275.15], [300] * 5)
    assert "master and log" in page.text
    links = [attributes.get("src") or attributes.get("href") for _, attributes in page.tags]
    assert set(links) == {None, "data:,"}


def test_a_comparison_has_each_run_and_the_change():
    page = Page(cosim.report(run("a.h5", level=2), run("b.h5", level=3)))
    assert [trace["name"] for trace in page.figures[0]["traces"]] == ["a", "limit", "b"]
    assert "+50.0 %" in page.text


def test_users_text_stays_text():
    class Talker(cosim.Controller):
        def setup(self, context):
            context.event(MARKUP, MARKUP)

        def step(self, time, inputs):
            pass

    page = Page(cosim.report(run("a.h5", name=MARKUP, text=MARKUP, talker=Talker())))
    assert "img" not in [tag for tag, _ in page.tags]
    assert MARKUP in page.text
    assert "<" not in page.figures[0]["traces"][0]["name"]


@pytest.mark.parametrize("at", [0, 2])
def test_a_failed_run_says_so(at):
    class Broken(cosim.Controller):
        def step(self, time, inputs):
            if time == at:
                raise ValueError("out of steam")

    with pytest.raises(cosim.RunError):
        run("a.h5", broken=Broken())
    text = Page(cosim.report("a.h5")).text
    assert "did not complete (failed)" in text
    assert "out of steam" in text


@given(st.integers(1, 200_000), st.randoms())
def test_thinning_keeps_both_ends_and_the_extremes(length, random):
    values = np.random.default_rng(random.getrandbits(32)).normal(size=length)
    rows = thin(values)
    assert {0, length - 1, values.argmax(), values.argmin()} <= set(rows.tolist())
    assert len(rows) <= 3002
