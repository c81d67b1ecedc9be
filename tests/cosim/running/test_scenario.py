from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.support.durations import format_duration

GAIN = """
import cosim

class Gain(cosim.Controller):
    inputs = {"x": None}
    outputs = {"y": None}

    def __init__(self, gain: float, offset=0):
        self.gain, self.offset = gain, offset

    def step(self, time, inputs):
        return {"y": self.gain * inputs["x"] + self.offset}
"""
SCENARIO = """
description = "At 20 °C"
step = 1
duration = 2

[components.source]
type = "profile"
signals.level = { values = [3] }

[components.amplifier]
type = "gain.py:Gain"
gain = 2
bind = { x = "level" }
"""


@pytest.fixture
def scenario(write):
    write("my study/gain.py", GAIN)
    return lambda old="", new="": write("my study/run.toml", SCENARIO.replace(old, new))


def test_a_users_class_gets_its_settings_and_the_log_the_resolved_scenario(scenario):
    log = cosim.run(scenario())
    assert log["y"].tolist() == [6, 6, 6]
    assert log.scenario["components"]["amplifier"] == {
        "type": f"{scenario().parent.absolute().as_posix()}/gain.py:Gain",
        "step": None,
        "bind": {"x": {"signal": "level", "scale": 1, "offset": 0, "delayed": False}},
        "true_values": False,
        "enabled": True,
        "gain": 2,
        "offset": 0,
    }


def test_overrides_go_over_a_file_that_goes_over_its_parent(scenario, write):
    scenario()
    child = write("child.toml", 'extends = "my study/run.toml"\n[components.amplifier]\ngain = 10\noffset = 1')
    assert cosim.run(child)["y"][0] == 31
    log = cosim.run(child, duration="5 s", overrides=["amplifier.offset=2", "components.source.signals.level.gain=-1"])
    assert log["y"].tolist() == [-28] * 6


def test_a_component_can_be_switched_off(scenario):
    assert list(cosim.run(scenario(), overrides=["amplifier.enabled=false"])) == ["level"]


def test_another_type_starts_from_an_empty_table(scenario, write):
    scenario()
    text = """
    extends = "my study/run.toml"
    components.amplifier = { type = "schedule", output = "y", times = [0], values = [9] }
    """
    assert cosim.run(write("child.toml", text))["y"][0] == 9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration", "duraton", "line 3: duraton: unknown key. Did you mean 'duration'"),
        ("gain = 2", "gain = 2\nofset = 1", "line 12: components.amplifier.ofset: unknown key. Did you mean 'offset'"),
        ("{ values", "{ valeus", "line 7: components.source.signals.level.valeus: unknown key. Did you mean 'values'"),
        ("gain = 2", "", "line 9: components.amplifier.gain: this key is missing"),
        ("gain = 2", 'gain = "high"', "line 11: components.amplifier.gain: it should be a valid number"),
        ("gain = 2", "gain = nan", "finite number"),
        ("gain = 2", "gain = true", "true is not a number"),
        ("gain = 2", "gain = 2,5", "not valid TOML.*line 11.*decimals take a point"),
        ('"profile"', '"profil"', "line 6: .*Did you mean 'profile'"),
        (":Gain", ":Gian", "no class 'Gian'. Did you mean 'Gain'"),
        ("gain.py", "gian.py", "There is no file .*gian.py"),
        ("{ x =", "{ xx =", "binds 'xx', which is no port"),
        ("step = 1", 'step = "1 fortnight"', "line 2: step: '1 fortnight' is not a duration"),
        ("step = 1", "step = 0", "above 0"),
        ("step = 1", "step = 0.3", "not one or more whole steps of 0.3s. Take 2.1s"),
        ("step = 1", 'step = 1\nextends = "run.toml"', "extends itself"),
        ("step = 1", 'step = 1\nkpis.a = { reduce = "sum", of = "levle" }', "KPI 'a'.*Did you mean 'level'"),
        ("step = 1", 'step = 1\nlimits.a = { signals = "z", unit = "1", max = 1 }', "limit 'a' reads the signal 'z'"),
    ],
)
def test_a_fault_names_file_place_and_mend(scenario, old, new, message):
    with pytest.raises(cosim.InputError, match=f"(?s){message}") as error:
        cosim.run(scenario(old, new))
    assert "run.toml" in str(error.value) or "duration 2s" in str(error.value)
    assert not Path("runs").exists()


def test_a_wrong_override_is_blamed_on_the_option(scenario):
    with pytest.raises(cosim.InputError, match=r"--set components\.amplifier\.gane: unknown key\. Did you mean 'gain'"):
        cosim.run(scenario(), overrides={"amplifier.gane": 1})
    with pytest.raises(cosim.InputError, match="Did you mean 'amplifier'"):
        cosim.run(scenario(), overrides={"amplifer.gain": 1})


def test_a_fault_in_a_users_file_has_its_line(scenario, write):
    file = scenario()
    write("my study/gain.py", "import cosim\nundefined_name\n")
    with pytest.raises(cosim.InputError, match=r"NameError.*gain\.py, line 2"):
        cosim.run(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_windows_saves_it(scenario, encoding):
    file = scenario()
    file.write_bytes(SCENARIO.replace("\n", "\r\n").encode(encoding))
    log = cosim.run(file)
    assert (log.scenario["description"], log["y"][0]) == ("At 20 °C", 6)


def test_a_code_page_is_not_guessed_in_silence(scenario):
    file = scenario()
    file.write_bytes(SCENARIO.replace("At 20 °C", "Тепло").encode("cp1251"))
    with pytest.warns(UnicodeWarning, match="run.toml is not in UTF-8"):
        assert cosim.run(file)["y"][0] == 6


@pytest.mark.parametrize(
    ("text", "value"),
    [(300, 300), ("5min", 300), ("12 h", 43200), ("35d", 3024000), ("1.5H", 5400), ("07:30", 27000), ("1e3", 1000)],
)
def test_durations(text, value):
    assert cosim.seconds(text) == value


@pytest.mark.parametrize("text", ["", "-5", "5m", "nan", "inf", "1/0", "1,5h", True])
def test_what_is_no_duration(text):
    with pytest.raises(cosim.InputError, match="not a duration"):
        cosim.seconds(text)


@given(st.integers(0, 10**9), st.sampled_from([Fraction(1, 10), 1, 60, 86400]))
def test_a_printed_duration_reads_back(count, unit):
    assert cosim.seconds(format_duration(count * unit)) == count * unit


def test_a_variable_is_filled_in_and_its_path_starts_where_it_was_given(write):
    write("mine.csv", "time,x\n0,1\n9,1")
    write("study/own.csv", "time,x\n0,2\n9,2")
    base = write("study/base.toml", 'step = 1\nduration = 1\ncomponents.data = { type = "table", file = "$data" }')
    with pytest.raises(cosim.InputError, match=r"line 3: components.data.file: \$data has no value.*--set data="):
        cosim.run(base)
    child = write("study/child.toml", 'extends = "base.toml"\nvariables.data = "own.csv"')
    assert cosim.run(child)["x"][0] == 2
    assert cosim.run(child, overrides=["data=mine.csv"])["x"][0] == 1


def test_a_table_can_replace_the_one_that_it_would_inherit():
    log = cosim.run({"extends": "aroma/rule-based", "duration": "5min", "kpis": {"replace": True}})
    assert log.kpis() == {}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": "$begin", "variables.begin": 0, "variables.began": 1}, "would change nothing. Did you mean 'begin'"),
        ({"seed": 2**64}, "seed: it should be less than"),
    ],
)
def test_a_variable_that_nothing_uses_and_a_seed_that_no_log_holds_are_refused(keys, message, run, ramp):
    with pytest.raises(cosim.InputError, match=message):
        run(keys=keys, ramp=ramp)
