import re
from fractions import Fraction
from pathlib import Path

import pytest

import cosim
from cosim.config.toml_files import parse


def parsed(text, encoding="utf-8"):
    Path("s.toml").write_bytes(text.encode(encoding))
    return parse(Path("s.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_and_line_end_reads_alike(encoding):
    assert parsed('unit = "°C"\r\nstep = 5\r\n', encoding) == {"unit": "°C", "step": 5}


@pytest.mark.parametrize(
    ("typed", "mended"),
    [
        ("step = 5min", 'step = "5min"'),
        ("step = 5 min # short", 'step = "5 min" # short'),
        ("type = pid", 'type = "pid"'),
        ("a = { unit = degC, min = 1 }", 'a = { unit = "degC", min = 1 }'),
        ("step = “5min”", 'step = "5min"'),
        ("gain\xa0= 2", "gain = 2"),
        ("gain = \N{MINUS SIGN}2,5", "gain = -2.5"),
        ("gain = .5", "gain = 0.5"),
        ("values = [0,5; 1,5]", "values = [0.5, 1.5]"),
        ("on = True", "on = true"),
        ("gain: 2", "gain = 2"),
        ("gain = 2;", "gain = 2"),
        ("gain = 2 // low", "gain = 2 # low"),
        (r'file = "C:\Users\me\load.csv"', 'file = "C:/Users/me/load.csv"'),
    ],
)
def test_a_slip_is_shown_with_its_line_and_its_mend(typed, mended):
    with pytest.raises(cosim.InputError, match=rf"(?s)s\.toml.*line 2.*Write: {re.escape(mended)}$"):
        parsed(f"seed = 1\n{typed}\n")


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        (r'file = "data\table.csv"', 'line 2.*control character.*"data/table.csv"'),
        ("values = [0,5, 1,5]", "line 2: 0,5 in this list would be two numbers"),
        ("gain = 1,500", "decimals take a point"),
        ("seed = 2", "given twice"),
        ("values = [1, 2", "not closed"),
    ],
)
def test_what_could_be_misread_is_refused(typed, message):
    with pytest.raises(cosim.InputError, match=f"(?s){message}"):
        parsed(f"seed = 1\n{typed}\n")


def test_valid_toml_that_only_resembles_a_slip_is_left_alone():
    text = r"""
        tight = [1,2,3] # not [0,5, 1,5] nor "a\temp.csv"
        rows = [[1,2], [3,4]]
        words = "[0,5, 1,5]\nand more"
        path = 'data\table.csv'
        escaped = "data\\table.csv"
    """
    read = parsed(text)
    assert (read["tight"], read["rows"]) == ([1, 2, 3], [[1, 2], [3, 4]])
    assert read["path"] == read["escaped"] == r"data\table.csv"


@pytest.mark.parametrize(
    ("text", "expected"), [("2 Days", 172800), ("1h 30min", 5400), ("10 sec", 10), ("50us", Fraction(1, 20000))]
)
def test_a_duration_may_be_spelled_out(text, expected):
    assert cosim.seconds(text) == expected


@pytest.mark.parametrize("text", ["5m", "1h30", "1 500", "1,5h", "1 500 s", "1s 2s", "-5", "", "min"])
def test_a_duration_that_could_be_misread_is_refused(text):
    with pytest.raises(cosim.InputError, match="not a duration"):
        cosim.seconds(text)
