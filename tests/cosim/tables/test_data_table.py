from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim

CLEAN = "time,T,P\n0,20.5,1500\n60,-0.25,2000\n"
BODY = "0,20.5,1500\n60,-0.25,2000\n"
KILO = "0,20.5,1.5\n1,-0.25,2\n"


def table(text, saved_as="utf-8", **options):
    Path("t.csv").write_bytes(text.encode(saved_as))
    return cosim.DataTable("t.csv", **options)


def times(*cells, header="time", **options):
    return table("\n".join([f"{header};u", *(f"{cell};1" for cell in cells)]), **options).times.tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        ("sep=;\nTime;t;p\n0;20,5;1500\n60;-0,25;2 000,0\n;;\n", "utf-8"),
        ('Export of 3 May, plant 2\n\n"time", "T", "P",\n\n0, "20,5", 1.5E3,\n60, "-0,25", 2000,', "utf-8"),
        ("time [min],T (°C),P [kW],note\n0,20.5,1.5,é\n1,-0.25,2,\n", "cp1252"),
        ("# time,T [K],P\n0,293.65,1500\n# a remark\n#30,1,1\n60,272.9,2000\n", "utf-8"),
        ("time,T,P\nmin,°C,kW\n" + KILO, "utf-8"),
        ("time,T,P\n[min],[deg C],[KW]\n" + KILO, "utf-8"),
        ("time,T,P\n# min, degC, kW\n" + KILO, "utf-8"),
        ("time,T,P\nSince the start,Outdoor,Load\nmin,degC,kW\n" + KILO, "utf-8"),
        ("time,T,P\n,degC,W\n" + BODY, "utf-8"),
        ("time,T,P\n---,---,---\n" + BODY, "utf-8"),
        ("time_min,T(degC),P in kW\n" + KILO, "utf-8"),
        ("Minutes,T / °C,P(kW)\n" + KILO, "utf-8"),
        ("min,degC,kW\ntime,T,P\n" + KILO, "utf-8"),
        ("time;T;P, kW\n0;20,500;1,500\n60;-0,250;2,000\n", "utf-8"),
        ('"#","Date Time, GMT-05:00",T,P\n1,1/13/24 1:00 PM,20.5,1500\n2,1/13/24 1:01 PM,-0.25,2000\n', "utf-8"),
        ("t,T,P\n" + BODY, "utf-8"),
        ("Date,2024-05-03\nTime,12:00:00\nRate,60\n\nZeit [s],T,P\n" + BODY, "utf-8"),
        ("Values over time for plant 2\ntime T P\n" + BODY.replace(",", "   "), "utf-8"),
        ("% time [min]  T [degC]  P [kW]\n  0  20.5  1.5\n  1  -0.25  2\n", "utf-8"),
        (CLEAN + "Total,20.25,3500\n", "utf-8"),
        ("time,T,P\n0,20.5,1500\n\ufefftime,T,P\n60,-0.25,2000\n\x1a", "utf-8"),
        ('time,T,P\n0,20.5,"1,500.0"\n60,\N{MINUS SIGN}0.25,"2,000"\n', "utf-8"),
        ("time;T;P\n0;20,5;1.500,0\n60;-0,25;2.000\n", "utf-8"),
        ("time;T;P\n0;20,5;1\xa0500,0\n60;-2,5D-01;2'000\n", "utf-8"),
        ("Date/Time,t_min,T,P\n2024-05-03 12:00,9,20.5,1500\n2024-05-03 12:01,3,-0.25,2000\n", "utf-8"),
        ("Date,t_min,T,P\n2024-05-03 12:00,9,20.5,1500\n2024-05-03 12:01,30,-0.25,2000\n", "utf-8"),
        ("No,Logged at,T,P\n1,5/3/24 12:00,20.5,1500\n2,5/3/24 12:01,-0.25,2000\n", "utf-8"),
        (",T,P\n2024-05-03 12:00:00,20.5,1500\n2024-05-03 12:01:00,-0.25,2000\n", "utf-8"),
        ("Nr;Datum;Uhrzeit;T;P\n1;31.12.2023;23:59;20,5;1500\n2;01.01.2024;00:00;-0,25;2000\n", "utf-8"),
        ("Time,Date,T,P\n11:59 PM,12/31/2023,20.5,1500\n12:00 AM,1/1/2024,-0.25,2000\n", "utf-8"),
        ('time,T,P,note\n0,20.5,1500,"two\nlines"\n60,-0.25,2000,\n', "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(text, encoding):
    read = table(text, encoding)
    assert read.times.tolist() == [0, 60]
    np.testing.assert_allclose([read.values("T", "degC"), read.values("P", "W")], [[20.5, -0.25], [1500, 2000]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T,P\n0,1\n", "no row has a column 'time'"),
        ("t [degC],P\n0,1\n", "no row has a column 'time'"),
        ("0,1\n60,2\n", "no row has a column 'time'"),
        ("time,P\n", "no rows"),
        ("time,P\n0,1\n60,\n", "line 3, column 'P': the cell is empty"),
        ("time,P\n,1\n60,2\n", "line 2, column 'time': the row has no time"),
        ("time,P\n0,1\n#REF!,2\n9,1\n", "line 3, column 'time': '#REF!' is not a time"),
        ("time,P\n0,1\n\n60,nan\n", "line 4, column 'P': 'nan' is not a number"),
        ("time,P\n0,1_0\n", "'1_0' is not a number"),
        ("time,P\n0,1e999\n", "'1e999' is not a number"),
        ("time,P\n0,1\n60,2\n30,3\n", "line 4: the time goes back"),
        ("time,P\n0,1,5\n", "line 2: 3 cells under a header of 2"),
        ("time,P,\n0,1,5\n", "line 2: a number stands in the last column"),
        ('time,P,note\n0,1,"5 inch\n60,2,\n120,3,\n', "line 2: a quote opens here"),
        ('time,P\n0,"1,500"\n', "line 2, column 'P': '1,500' may have decimals or thousands"),
        ("time;T;P\n0;0,5;1.500\n", "'1.500' may have decimals or thousands"),
        ("time;T;P\n0;5;1.500\n", "'1.500' may have decimals or thousands"),
        ("time\tP\n0\t950\n1\t1.500\n", "'1.500' may have decimals or thousands"),
        ("time;P\n0;0,5\n1;1.125\n", "'1.125' is not a number"),
        ("time,P,P\n0,1,2\n", "2 columns named 'P'"),
        ("time,P [kg]\n0,1\n", "cannot be converted"),
        ("time,P [kW]\ns,W\n0,1\n", "line 2: 'P' has the units kW and W"),
        ("time [kg],P\n0,1\n", "'kg' is not a unit of time"),
        ("date,P\n453,1\n", "a bare number, not a date"),
        ("time,T,time,P\n0,1,0,1\n1,1,5,1\n", "two columns named 'time' differ"),
        ("date,n,P\n2024-01-01,0,1\n2024-01-01,1,2\n", "line 3.*comes twice. Add the time of day"),
        ("time;P\n0;950\n1;1,500\n", "'1,500' may have decimals or thousands"),
        ("PK\x03\x04", "a workbook"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_place(text, message):
    with pytest.raises(cosim.InputError, match=rf"t\.csv.*{message}"):
        table(text).values("P", "W")


def test_options_settle_what_the_file_leaves_open():
    read = table("k;Мощность\n1;1.500\n", "cp1251", time_column="k", time_unit="h", decimal=",", encoding="cp1251")
    assert (read.times.tolist(), read.values("мощность").tolist()) == ([3600], [1500])


def test_a_name_with_brackets_is_not_taken_for_a_unit():
    read = table("time,der(x),x[1,2],f(x),T_s\n0,1,2,3,4\n")
    names = ["der(x)", "x[1,2]", "f(x)", "T_s"]
    assert [read.values(name, "kg")[0] for name in names] == [1, 2, 3, 4]
    assert read.matching([*names, "T"]) == names
    assert table("time,P [kW]\n0,1\n").values("P [kW]", "W").tolist() == [1000]


@pytest.mark.parametrize(
    "text", ["time,x[1,1] [km],x[1,2] [m],x[2,1],x[2,2]\n0,1,2000,3,4\n", "time,x [km]\n0,1 2 3 4\n"]
)
def test_an_array_comes_from_its_elements_or_from_one_cell(text):
    read = table(text)
    assert read.matching(["x", "y"]) == ["x"]
    assert read.values("x", shape=(2, 2)).tolist() == [[[1, 2], [3, 4]]]


@given(st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8), st.sampled_from([",.", ";,", "\t.", "\t,"]))
def test_any_numbers_read_back_exactly(values, dialect):
    delimiter, mark = dialect
    rows = [f"{time}.0{delimiter}{value!r}".replace(".", mark) for time, value in enumerate(values)]
    assert table("\n".join([f"time{delimiter}x[1]", *rows])).values("x[1]").tolist() == values


@given(st.text('time,;\t"\n #0123456789:./-+[]PTZ', max_size=40), st.sampled_from(["", "time,P\n", "date;time;P\n"]))
def test_any_text_is_read_or_refused_as_bad_input(body, header):
    try:
        read = table(header + body)
        assert len(read.values("P")) == len(read.times) and np.all(np.diff(read.times) >= 0)
    except cosim.InputError as error:
        assert "t.csv" in str(error)


@given(
    st.datetimes(datetime(1980, 5, 13), datetime(2060, 1, 1)),
    st.lists(st.integers(1, 3000), max_size=5),
    st.sampled_from(
        [
            *("%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d.%m.%y, %H:%M:%S", "%Y%m%dT%H%M%S"),
            *("%d-%b-%Y %H:%M:%S", "%a, %d %B %Y %H:%M:%S GMT", "%b %d, %Y %I:%M:%S %p", "%Y-%m-%d_%H-%M-%S"),
        ]
    ),
)
def test_timestamps_give_the_seconds_between_them(first, gaps, style):
    offsets = np.cumsum([0, *gaps]).tolist()
    assert times(*((first + timedelta(seconds=s)).strftime(style) for s in offsets), time_zone="UTC") == offsets


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["12/01/2024", "13/01/2024"], {}, [0, 86400]),
        (["01/12/2024", "01/13/2024"], {}, [0, 86400]),
        (["01/02/2024 10:00", "01/02/2024 24:00"], {}, [0, 50400]),
        (["01/02/2024", "02/02/2024"], {"date_order": "month-first"}, [0, 31 * 86400]),
        (["01/02/2024", "02/02/2024"], {"header": "time [dd/mm/yyyy]"}, [0, 86400]),
        (["01/02/2024", "02/02/2024"], {"header": "Date (MM/DD/YYYY)"}, [0, 31 * 86400]),
        (["2024-03-31T01:59:30+01:00", "2024-03-31 03:00:30+02:00"], {}, [0, 60]),
        (["2024-10-27 02:30 CEST", "2024-10-27 02:30 CET"], {}, [0, 3600]),
        (["2024-03-31 01:00", "2024-03-31 03:00"], {"header": "time [Europe/Berlin]"}, [0, 3600]),
        (["2024-01-01 00:00:00.25", "2024-01-01 00:00:00,75"], {}, [0, 0.5]),
        (["2024-01-01 01:00", "2024-01-01 02:00"], {"time_zero": "2024-01-01 01:30"}, [-1800, 1800]),
        (["2024-01-01 01:00+01:00"], {"time_zero": "2024-01-01"}, [3600]),
        (["2024-01-01 01:00Z"], {"time_zero": "2024-01-01", "time_zone": "Europe/Berlin"}, [7200]),
        (["2024-01-01 02:00", "2024-01-01 01:00", "2024-01-01 00:30"], {}, [0, 1800, 5400]),
        (["13/01/24", "14/01/24"], {}, [0, 86400]),
        (["24/01/13", "24/01/14"], {}, [0, 86400]),
        (["2024010123", "2024010200"], {}, [0, 3600]),
        (["20240131", "20240201"], {}, [0, 86400]),
        (["20240131", "20240201"], {"header": "time [s]"}, [20240131, 20240201]),
        (["00:00-01:00", "01:00-02:00"], {}, [0, 3600]),
        (["2024-01-01 04:00-05:00", "2024-01-01 05:00-05:00"], {}, [0, 3600]),
        (["23:50", "23:55", "00:05"], {}, [0, 300, 900]),
        (["06:00", "30:00:00"], {"time_zero": "00:00"}, [21600, 108000]),
        (["00:00", "01:30"], {"header": "time [mm:ss]"}, [0, 90]),
        (["0 days 00:00:00", "1 days 00:00:01"], {}, [0, 86401]),
        (["0 sec", "5 min"], {}, [0, 300]),
        (["1704067200", "1704067200.1"], {}, [0, 0.1]),
        (["1704067200000", "1704067260000"], {"header": "timestamp"}, [0, 60]),
        (["1704067200"], {"time_zero": "0"}, [1704067200]),
        (["100", "160"], {"time_zero": "first"}, [0, 60]),
        (["100", "300"], {"header": "TIME [MS]"}, [0.1, 0.3]),
    ],
)
def test_times_in_any_form(cells, options, expected):
    assert times(*cells, **options) == expected


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2024", "02/02/2024"], {}, "line 2.*'01/02/2024' is ambiguous: 2024-02-01 day-first, 2024-01-02 month"),
        (["01/02/2024 10:00"], {"time_zero": "2024-02-01"}, "ambiguous"),
        (["13/01/2024", "01/14/2024"], {}, "line 3.*'01/14/2024' is no date when read day-first"),
        (["2024-02-28", "2024-02-30"], {}, "line 3.*'2024-02-30' is no date"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], {}, "line 3.*UTC offset"),
        (["Jan 31 2024", "Fév 1 2024"], {}, "line 3.*'Fév 1 2024' is no date"),
        (["2024-01-01 00:00", "300"], {}, "line 3.*'300' is not a timestamp"),
        (["2024-03-31 02:30"], {"time_zone": "Europe/Berlin"}, "line 2.*put forward"),
        (["2024-03-31 02:30"], {"time_zone": "Europe/Berlni"}, "Did you mean 'Europe/Berlin'"),
        (["2024-01-01"], {"time_zero": "5min"}, "write time_zero like"),
        (["0"], {"time_zero": "2024-01-01"}, "has no dates"),
    ],
)
def test_a_doubtful_time_is_named(cells, options, message):
    with pytest.raises(cosim.InputError, match=message):
        times(*cells, **options)


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-30"),
        ("Europe/London", "2024-10-26"),
        ("America/New_York", "2024-03-10"),
        ("America/New_York", "2024-11-03"),
        ("Australia/Sydney", "2024-04-06"),
    ],
)
def test_a_clock_change_is_named_and_its_zone_undoes_it(zone, day, minutes):
    offsets = list(range(0, 2 * 86400, 60 * minutes))
    first = datetime.fromisoformat(day).replace(tzinfo=UTC)
    cells = [f"{(first + timedelta(seconds=s)).astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for s in offsets]
    for rows in (cells, cells[::-1]):
        with pytest.raises(cosim.InputError, match="clock change"):
            times(*rows)
        assert times(*rows, time_zone=zone) == offsets
