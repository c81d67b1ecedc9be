import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.log.kpis import Figure
from cosim.reporting.case_table import Case
from cosim.reporting.many import write_report
from cosim.reporting.traces import numbers, thin, thin_held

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
        if attributes.get("id") in ("figures", "table") and data.strip():
            setattr(self, attributes["id"], json.loads(data))
        elif tag not in ("script", "style"):
            self.text = self.text.rstrip() + " " + re.sub(r"\s+", " ", data).strip()

    def figure(self, signal):
        return next(figure for figure in self.figures if signal in figure["signals"])

    def count(self, css_class):
        return sum(css_class in (attributes.get("class") or "").split() for _, attributes in self.tags)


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
    assert {link for link in links if link and not link.startswith("#")} == {"data:,"}


def test_a_comparison_has_each_run_and_the_change():
    page = Page(cosim.report(run("a.h5", level=2), run("b.h5", level=3)))
    assert [trace["name"] for trace in page.figures[0]["traces"]] == ["a", "b", "limit"]
    assert "+50.0 %" in page.text
    assert "source.signals.T.values [2.0, 30.0] [3.0, 30.0]" in page.text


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
    assert len(rows) <= 2402


@given(st.integers(3000, 50_000), st.randoms())
def test_thinning_keeps_peaks_beside_gaps_and_every_change_of_a_held_value(length, random):
    generator = np.random.default_rng(random.getrandbits(32))
    values = np.where(generator.random(length) < 0.3, np.nan, generator.normal(size=length))
    assert {np.nanargmax(values), np.nanargmin(values)} <= set(thin(values).tolist())
    held = np.cumsum(generator.random(length) < 0.002) % 3
    rows = thin_held(held, 100)
    assert np.array_equal(held[rows[np.searchsorted(rows, np.arange(length), "right") - 1]], held)


def test_small_changes_of_a_large_value_survive_rounding():
    assert numbers(np.array([1e9, 1e9 + 0.25, np.nan, np.inf])) == [1e9, 1e9 + 0.25, None, None]


class Busy(cosim.Controller):
    """Many signals, a text, an array, a spike and a flood of events."""

    def __init__(self, count=1, stop_at=None):
        self.count, self.stop_at = count, stop_at
        self.outputs = {f"x{number}": None for number in range(count)}
        self.outputs |= {"mode": cosim.Port(dtype=str), "row": cosim.Port("m", shape=(12,))}

    def setup(self, context):
        self.context, self.steps = context, 0

    def step(self, time, inputs):
        self.context.event("rare" if self.steps == 2500 else "tick", "")
        if self.steps == self.stop_at:
            self.context.stop("enough")
        values = dict.fromkeys(self.outputs, 777.0 if self.steps == 1234 else np.sin(self.steps))
        self.steps += 1
        return values | {"mode": MARKUP if self.steps == 4 else "idle", "row": np.arange(12.0)}


def busy(output, component, **settings):
    return cosim.run({"step": 1, "duration": 5, **settings}, components={"busy": component}, output=output)


def test_a_long_run_keeps_its_spike_its_short_text_and_its_rare_event():
    page = Page(cosim.report(busy("a.h5", Busy(), duration=5000)))
    (x,), (mode,) = page.figure("x0")["traces"], page.figure("mode")["traces"]
    assert max(x["y"]) == 777
    assert len(x["y"]) < 2500
    assert mode["text"] == ["idle", html.escape(MARKUP), "idle", "idle"]
    assert page.figure("row[1]")["title"] == "row (the first 8 of 12)"
    assert "2,500 s busy rare" in page.text
    assert [tag for tag, _ in page.tags].count("tr") < 320


def test_each_of_a_thousand_signals_is_drawn():
    page = Page(cosim.report(busy("a.h5", Busy(1000))))
    assert {f"x{n}" for n in range(1000)} <= {trace["name"] for figure in page.figures for trace in figure["traces"]}
    assert len(page.figures) < 130


@pytest.mark.parametrize(
    ("start", "first", "words"), [(100, 100, "5s from 100 s"), (1.7e9, 0, "counts from 1700000000")]
)
def test_time_need_not_start_at_zero(start, first, words):
    page = Page(cosim.report(busy("a.h5", Busy(), start=start)))
    assert page.figure("x0")["traces"][0]["x"] == list(range(first, first + 6))
    assert words in page.text


def test_a_stopped_run_is_no_failure_and_a_killed_one_may_be():
    log = busy("a.h5", Busy(stop_at=2))
    text = Page(cosim.report(log)).text
    assert "stopped the run: enough" in text
    assert "did not complete" not in text
    with h5py.File(log.path, "r+") as file:
        file.attrs["status"] = "running"
        del file.attrs["seconds"]
    assert "was killed" in Page(cosim.report(log.path, overwrite=True)).text


def test_what_faults_and_noise_make_of_a_signal_is_drawn_with_it(data):
    scenario = {
        "step": 1,
        "duration": 4,
        "components": {
            "plant": {"type": "fmu", "source": data / "Lag.mo"},
            "controller": {"type": "schedule", "output": "u", "unit": "degC", "times": [0], "values": [1]},
        },
        "faults": {"valve": {"signal": "u", "at": 1, "until": 3, "offset": 2}},
        "noise": {"sensor": {"signals": "y", "std": 0.1}},
    }
    page = Page(cosim.report(cosim.run(scenario)))
    u, commanded = page.figure("u")["traces"]
    assert (u["y"], commanded["name"], commanded["y"]) == ([1, 3, 3, 1, 1], "u.commanded", [1] * 5)
    assert [(mark["x"], mark["text"]) for mark in page.figure("u")["marks"]] == [(1, "fault"), (3, "fault ends")]
    assert "y.measured" in [trace["name"] for trace in page.figure("y")["traces"]]
    assert len(page.figures) == 2


def test_many_logs_are_compared_over_the_settings_that_differ():
    page = Page(cosim.report(*(run(f"{level}.h5", level) for level in range(12))))
    assert page.table["keys"] == ["source.signals.T.values", "log"]
    assert [case["kpis"] for case in page.table["cases"]] == [[level] for level in range(12)]
    drawn = [trace["name"] for trace in page.figures[0]["traces"]]
    assert (drawn[0], drawn[-2], len(drawn)) == ("case 1", "case 12", 9)


def test_the_page_of_thousands_of_cases_stays_small():
    log = run("a.h5").path
    cases = [Case(n, {"k": n / 7}, 0, "completed", "", {"cost": Figure(n % 97 / 7, "")}, 1, log) for n in range(3000)]
    few, many = (write_report("", "", cases[:count], Path(f"{count}.html"), False) for count in (10, 3000))
    assert many.stat().st_size - few.stat().st_size < 400_000


def in_chromium(page):
    """The page's elements once its scripts have run, with no name that resolves."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium is on PATH")
    options = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    options += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options += [f"--user-data-dir={Path('profile').absolute()}", "--virtual-time-budget=8000", "--dump-dom"]
    done = subprocess.run([browser, *options, page.absolute().as_uri()], capture_output=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    Path("drawn.html").write_bytes(done.stdout)
    return Page(Path("drawn.html"))


def test_chromium_draws_a_run_without_a_network():
    page = in_chromium(cosim.report(run("a.h5", name=MARKUP, text=MARKUP, busy=Busy())))
    assert page.count("js-plotly-plot") == len(page.figures) == 4
    assert page.count("js-line") >= sum(len(figure["traces"]) for figure in page.figures) == 12
    assert "img" not in [tag for tag, _ in page.tags]


def test_chromium_draws_a_sweep_without_a_network():
    log = run("a.h5").path
    cases = [
        Case(n, {"k": n % 3, MARKUP: f"{MARKUP}{n % 2}"}, 0, "completed", "", {MARKUP: Figure(n, MARKUP)}, 1, log)
        for n in range(6)
    ]
    page = in_chromium(
        write_report(MARKUP, MARKUP, [*cases, Case(6, {"k": 9}, 0, "failed", MARKUP)], Path("s.html"), False)
    )
    assert (page.count("js-plotly-plot"), page.count("point"), page.count("failed")) == (2, 6, 1)
    assert "img" not in [tag for tag, _ in page.tags]
