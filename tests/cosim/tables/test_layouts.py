"""The layouts of historians, exchanges and loggers, and the values in them that are no measurements."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import cosim

NAN = np.nan


def table(text, **options):
    Path("t.csv").write_text(text, encoding="utf-8")
    return cosim.DataTable("t.csv", **options)


def run(text, duration, step=1, **settings):
    table(text)
    return cosim.run(
        {"step": step, "duration": duration, "components": {"t": {"type": "table", "file": "t.csv", **settings}}}
    )


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,P\n2024-01-15,22,1\n2024-01-15,23,2\n2024-01-16,0,3\n",
        "Date,Zone,Hour Ending,P\n01/15/2024,N,23,1\n01/15/2024,N,24,2\n01/16/2024,N,1,3\n",
        "Date,Time,P\n2024-01-15,0000,1\n2024-01-15,0100,2\n2024-01-15,0200,3\n",
        "Date,Time,P\n20240115,2200,1\n20240115,2300,2\n20240116,0,3\n",
        ";Hours;P\n15-01-2024;00\xa0-\xa001;1,0\n15-01-2024;01\xa0-\xa002;2,0\n15-01-2024;02\xa0-\xa003;3,0\n",
        "Year,Month,Day,Hour,Minute,P\n2023,12,31,22,30,1\n2023,12,31,23,30,2\n2024,1,1,0,30,3\n",
        "Date,Hour,P\n45306,22.5,1\n45306,23.5,2\n45307,0.5,3\n",
        "Date,Time,P\n45306,0.5,1\n45306,0.541666667,2\n45306,0.583333333,3\n",
        "Month,Day,Hour,P\n1,31,22,1\n1,31,23,2\n2,1,0,3\n",
        "Day,Month,Year,Time,P\n31,1,2024,23:00,1\n1,2,2024,00:00,2\n1,2,2024,01:00,3\n",
        "hour,month,day,P\n0,1,1,1\n1,1,1,2\n2,1,1,3\n",
        "Logged,year,month,day,P\n" + "".join(f"2024-01-15 0{h}:00,2024,1,15,{h + 1}\n" for h in range(3)),
        "Date/Time,P [W](Hourly)\n 01/31  23:00:00,1\n 01/31  24:00:00,2\n 02/01  01:00:00,3\n",
        "Date (MM/DD/YYYY),Time (HH:MM),P\n01/31/1997,23:00,1\n01/31/1997,24:00,2\n02/01/1985,01:00,3\n",
        "time,P\n45323,1\n45323.0416666667,2\n45323.0833333333,3\n",
        "date,P\n45323,1\n45323.042,2\n45323.083,3\n",
        "MTU,P\n" + "".join(f"15/01/2024 0{h}:00:00 - 15/01/2024 0{h + 1}:00:00,{h + 1}\n" for h in range(3)),
        '"VarName";"TimeString";"P";"Time_ms"\n'
        + "".join(f'"T9";"21.10.2024 1{h}:05:00";{h + 1};4558642{h}138,8889\n' for h in range(3)),
    ],
)
def test_hours_are_hours_however_they_are_written(text):
    read = table(text)
    assert (read.times.tolist(), read.values("P").tolist(), read.doubts) == ([0, 3600, 7200], [1, 2, 3], [])


@pytest.mark.parametrize("cells", [("45323", "45324"), ("45323.25", "45323.5"), ("45323.04167", "45323.08333")])
def test_numbers_that_may_be_days_or_seconds_are_named(cells):
    rows = "".join(f"{cell},1\n" for cell in cells)
    assert "spreadsheet's day number" in table("time,P\n" + rows).doubts[0]
    assert not table("time [s],P\n" + rows).doubts


def price_list(layout, day):
    """Three days of hours on Berlin's clock, priced by their number. The lost hour has an empty row."""
    berlin = ZoneInfo("Europe/Berlin")
    first = datetime.fromisoformat(day).replace(tzinfo=berlin).astimezone(UTC)
    clocks = [(first + timedelta(hours=hour)).astimezone(berlin).replace(tzinfo=None) for hour in range(72)]
    rows = list(zip(clocks, range(72), strict=True))
    if layout == "numbered":
        numbers = [sum(other.date() == clock.date() for other in clocks[: n + 1]) for n, clock in enumerate(clocks)]
        return "Date,Hour,P\n" + "".join(f"{c:%Y-%m-%d},{n},{p}\n" for (c, p), n in zip(rows, numbers, strict=True))
    if clocks[26].hour == 3:
        rows.insert(26, (clocks[26] - timedelta(hours=1), ""))
    if layout == "Nord Pool":
        return "Prices;;\n;Hours;P\n" + "".join(f"{c:%d-%m-%Y;%H} - {(c.hour + 1) % 24:02};{p}\n" for c, p in rows)
    lines = (f'"{c:%d.%m.%Y %H:%M} - {c + timedelta(hours=1):%d.%m.%Y %H:%M}","{p}","EUR"\n' for c, p in rows)
    return '"MTU (CET/CEST)","P [EUR/MWh]","Currency","BZN|XX"\n' + "".join(lines)


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("layout", ["ENTSO-E", "Nord Pool", "numbered"])
def test_a_price_list_runs_on_through_a_clock_change(layout, day):
    read = table(price_list(layout, day))
    assert (read.times / 3600).tolist() == read.values("P").tolist() == list(range(72))


@pytest.mark.parametrize(
    "header",
    ['time,"P\n[kW]",Q', 'time,"P\r\n(kW)","Q\n[W]"', '"time\ns","P\nkW",Q', 'A title\n"time\n[s]","P\n\n[kW]",Q'],
)
def test_a_unit_after_a_line_break_counts(header):
    text = f"{header}\n0,5,1\n300,6,x\n"
    assert table(text).values("P", "W").tolist() == [5000, 6000]
    with pytest.raises(cosim.InputError, match=f"line {text.count(chr(10))}, column 'Q'"):
        table(text).values("Q")


def test_a_unit_within_a_name_counts():
    assert table("time,Load [MW] - BZN|XX\n0,1\n").values("Load [MW] - BZN|XX", "kW").tolist() == [1000]


def test_c_is_celsius_unless_it_is_a_charge():
    read = table("time,T [C],Outdoor (F),charge [C]\n0,20,32,2\n")
    assert [read.unit(name) for name in read.columns] == ["degC", "degF", "C"]
    values = [
        read.values("T", "K"),
        read.values("Outdoor", "degC"),
        read.values("T", "mC"),
        read.values("charge", "mC"),
    ]
    np.testing.assert_allclose(np.ravel(values), [293.15, 0, 20000, 2000], atol=1e-9)


def test_names_that_differ_in_their_brackets_are_two_signals():
    log = run("time,Occupancy[Day],Occupancy[Night],Z[A],Z[C],P [kW],P [W]\n0,1,2,3,4,5,6\n", 1)
    assert {name: (log[name][0], info.unit) for name, info in log.signals.items()} == {
        **{"Occupancy[Day]": (1, None), "Occupancy[Night]": (2, None), "Z[A]": (3, None), "Z[C]": (4, None)},
        **{"P [kW]": (5, "kW"), "P [W]": (6, "W")},
    }
    with pytest.raises(cosim.InputError, match=r"Name the one that is meant: P \[kW\], P \[W\]"):
        cosim.DataTable("t.csv").values("P")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("tag,time,value\nA,0,80\nB,0,45\nA,2,81\nB,2,46\n", {}),
        ("tag,time,value\nA,0,80\nB,1,45\nA,2,81\nB,2,46\n", {}),
        ("Zeit;Name;Wert\n0;A;80,0\n2;A;81,0\n0;B;45,0\n2;B;46,0\n", {}),
        ("time,what,x\n2,A,81\n2,B,46\n0,A,80\n0,B,45\n", {}),
        ("time,what,x\n0,A,80\n2,A,81\n1,B,45\n2,B,46\n", {"tag_column": "what"}),
        (
            "TagName,DateTime,Value\nA,15/1/24 23:59:59,80\nA,16/1/24 0:00:01,81\n"
            "B,16/1/24 0:00:01,46\nB,15/1/24 23:59:59,45",
            {},
        ),
        ("tag,time,value\nA,23:59:59,80\nA,00:00:01,81\nB,23:59:59,45\nB,00:00:01,46\n", {}),
    ],
)
def test_each_tag_is_a_signal(text, options):
    Path("t.csv").write_text(text)
    log = cosim.run({"step": 1, "duration": 2, "components": {"t": {"type": "table", "file": "t.csv", **options}}})
    assert {name: log[name].tolist() for name in log} == {"A": [80, 80, 81], "B": [45, 45, 46]}


def test_a_tag_has_its_own_unit_type_and_line():
    text = "tag,time,value,unit\nP,0,1,kW\nmode,0,eco,\nmode,1,full,\nP,4,3,kW\nQ,0,x,\n"
    signals = {"power": {"column": "P", "unit": "W"}, "mode": {"dtype": "str"}}
    log = run(text, 2, interpolation="linear", signals=signals)
    assert (log["power"].tolist(), log["mode"].tolist()) == ([1000, 1500, 2000], ["eco", "full", "full"])
    with pytest.raises(cosim.InputError, match="line 6, column 'Q': 'x' is not a number"):
        table(text).values("Q")
    with pytest.raises(cosim.InputError, match="'P' has the units kW and W"):
        table(text + "P,5,3,W\n")


def test_stacked_stations_give_a_signal_for_each_column():
    read = table("time,site,T,P\n0,n,1,2\n0,s,3,4\n1,n,5,6\n1,s,7,8\n")
    assert (read.columns, read.values("s.T").tolist()) == (["n.T", "n.P", "s.T", "s.P"], [3, 7])


def test_a_column_of_modes_is_not_taken_for_tags():
    assert table("time,mode,value\n0,eco,1\n2,eco,1\n2,full,5\n6,full,5\n").columns == ["mode", "value"]
    assert "may name the signal" in table("time,what,value\n0,a,1\n1,b,9\n2,a,1\n3,b,9\n").doubts[0]


def test_the_repeated_hour_is_told_apart_for_each_tag():
    rows = "".join(f"{tag},2024-10-27 0{hour}:00,{n}\n" for n, hour in enumerate([1, 2, 2, 3]) for tag in "AB")
    read = table("tag,time,value\n" + rows, time_zone="Europe/Berlin")
    assert (read.times / 3600).tolist() == read.values("B").tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("word", ["Bad", "I/O Timeout", "No Data", "BAD_COMM", "[-11059] No Good Data", "*****"])
def test_a_historians_word_is_a_gap(word):
    assert run(f"time,T\n0,80\n1,{word}\n2,81\n", 2, gaps="fill")["T"].tolist() == [80, 80, 81]


def test_a_user_can_name_what_stands_for_no_value():
    text = "time,T\n0,80\n1,Offline\n2,-1\n3,-9999\n"
    with pytest.raises(cosim.InputError, match=r'line 3.*missing = \["Offline"\]'):
        run(text, 3, gaps="fill")
    assert run(text, 3, gaps="fill", missing=["offline", -1])["T"].tolist() == [80, 80, 80, -9999]


@pytest.mark.parametrize(
    ("header", "good", "bad", "other"),
    [
        ("T,U,Quality", "70,1,Good", "0,1,Bad", NAN),
        ("T,U,Quality", "70,1,192", "0,1,24", NAN),
        ("T,U,Validity", "70,1,1", "0,1,0", NAN),
        ("T,U,T Quality", "70,1,Good", "0,1,Uncertain", 1),
        ("T,Status,U,Status", "70,ok,1,ok", "0,Bad,1,ok", 1),
        ("T,U", "70,1", "-9999,1", 1),
        ("T,U", "70,1", "-3.4e38,1", 1),
    ],
)
def test_a_bad_value_is_a_gap_or_draws_a_warning(header, good, bad, other):
    text = f"time,{header}\n0,{good}\n1,{bad}\n2,{good}\n"
    read = table(text)
    np.testing.assert_array_equal([read.values(n, allow_gaps=True) for n in "TU"], [[70, NAN, 70], [1, other, 1]])
    warnings = [event.message for event in run(text, 2, signals={"T": {}}).events if event.kind == "warning"]
    assert "1 values of 'T'" in warnings[0] and "line 3" in warnings[0]


@pytest.mark.parametrize("values", [[-1500, -999, 800], [0, 9999, 0], [950, 999, 1010]])
def test_a_value_that_fits_among_the_others_is_no_code(values):
    text = "time,P\n" + "".join(f"{time},{value}\n" for time, value in enumerate(values))
    assert table(text).values("P", allow_gaps=True).tolist() == values


def test_a_file_of_several_blocks_keeps_its_values_and_lines():
    rows = [f"{time},{time}.5,1,{'x' * 200}" for time in range(25_000)]
    rows[24_000] = "24000,24000.5,?!,"
    read = table("\n".join(["time,a,b,note", *rows]))
    np.testing.assert_array_equal(read.values("a"), np.arange(25_000) + 0.5)
    with pytest.raises(cosim.InputError, match="line 24002, column 'b'"):
        read.values("b")
