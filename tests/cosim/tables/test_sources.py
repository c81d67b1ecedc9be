from datetime import datetime, time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import xlsxwriter

import cosim

TIMES, POWER = [0, 3600, 7200], [1.5, 2.0, 0.1 + 0.2]
HOURS = pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin")


def with_units(frame, **units):
    frame.attrs["units"] = units
    return frame


IN_MEMORY = {
    "dict": {"time": TIMES, "P [kW]": POWER},
    "hours": {"time [h]": np.arange(3), "P [kW]": pd.Series(POWER, index=[7, 8, 9])},
    "structured": np.array(list(zip(TIMES, POWER, strict=True)), dtype=[("time", int), ("P [kW]", float)]),
    "column": pd.DataFrame({"P [kW]": POWER, "logged": HOURS.tz_convert(None)}),
    "zoned index": with_units(pd.DataFrame({"P": POWER}, HOURS), P="kW"),
    "elapsed index": pd.DataFrame({"P [kW]": POWER}, pd.to_timedelta(TIMES, "s")),
    "named index": pd.DataFrame({"P [kW]": POWER}, pd.Index([0, 60, 120], name="time [min]")),
    "series": pd.Series(POWER, HOURS, name="P [kW]", dtype="Float64"),
    "text": pd.DataFrame({"time": ["15.1.24 0:00", "15.1.24 1:00", "15.1.24 2:00"], "P [kW]": list(map(str, POWER))}),
    "long": pd.DataFrame({"time": TIMES * 2, "tag": ["P [kW]"] * 3 + ["Q"] * 3, "value": POWER * 2}),
    "arrow": pa.table({"time": TIMES, "P [kW]": POWER}),
}


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_data_in_memory_and_in_parquet_reads_like_a_csv_file(kind):
    sources = [IN_MEMORY[kind]]
    if isinstance(sources[0], pd.DataFrame):
        sources[0].to_parquet("t.dat")
        sources.append("t.dat")
    for table in map(cosim.DataTable, sources):
        assert (table.times.tolist(), table.unit("P"), table.values("P").tolist()) == (TIMES, "kW", POWER)


def test_an_array_in_a_dict_gives_its_elements():
    table = cosim.DataTable({"time": [0, 1], "x [km]": [[1, 2], [3, 4]]})
    assert table.values("x", "m", shape=(2,)).tolist() == [[1000, 2000], [3000, 4000]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"P": POWER}), "no column 'time', and no index of times"),
        ({"time": TIMES, "P": [1, 2]}, "time has 3, P has 2"),
        ({"time": [], "P": []}, "has no rows"),
        ({}, "no column 'time'"),
        ({"time": [0, np.nan], "P": [1, 2]}, "row 2, column 'time': the row has no time"),
        ({"time": [0, 1], "P": [1, None]}, "row 2, column 'P': the cell is empty"),
        (np.zeros((2, 2)), "not a ndarray"),
    ],
)
def test_data_in_memory_that_is_no_table_is_refused(data, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.DataTable(data).values("P")


@pytest.mark.parametrize("kind", ["dict", "structured", "zoned index"])
def test_a_run_takes_data_in_memory(kind, write):
    write("Gain.mo", 'model Gain\n input Real P(unit="W");\n output Real y;\nequation\n y = 2*P;\nend Gain;\n')
    log = cosim.simulate("Gain.mo", step="1h", duration="2h", inputs=IN_MEMORY[kind], compiler="builtin")
    assert log.read("P", "kW") == pytest.approx(POWER)
    table = {"type": "table", "file": IN_MEMORY[kind]}
    assert cosim.run({"step": "1h", "duration": "2h", "components": {"t": table}})["P"].tolist() == POWER


def workbook(**sheets):
    with xlsxwriter.Workbook("t.xlsx", {"default_date_format": "dd.mm.yyyy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 1, 1, row)
    return "t.xlsx"


def test_a_workbook_gives_its_first_table_or_the_one_named():
    stamps = [datetime(2024, 1, 15, 23), datetime(2024, 1, 16), datetime(2024, 1, 16, 0, 59, 59, 998_000)]
    path = workbook(
        Cover=[["Plant 2"]],
        Data=[["Export"], [], ["Time", "P\n[kW]", "Q"], *zip(stamps, [1.5, 2, "3"], [1, "x", 1], strict=True)],
        Other=[["Date", "Hour", "P"], [datetime(2024, 1, 15), 0, 7], [datetime(2024, 1, 15), 1, 8]],
    )
    table = cosim.DataTable(path)
    assert (table.times.tolist(), table.values("P", "W").tolist()) == (TIMES, [1500, 2000, 3000])
    assert "read 'Data', and not Cover, Other" in table.notes[0]
    with pytest.raises(cosim.InputError, match="sheet 'Data', row 6, column 'Q'"):
        table.values("Q")
    assert cosim.DataTable(path, sheet="Other").times.tolist() == [0, 3600]
    with pytest.raises(cosim.InputError, match="Did you mean 'Other'"):
        cosim.DataTable(path, sheet="other")


def test_a_workbook_may_have_times_of_day():
    with xlsxwriter.Workbook("t.xlsx", {"default_date_format": "hh:mm"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([("time", "P"), (time(0), 1), (time(1), 2), (time(2), 3)]):
            sheet.write_row(number, 0, row)
    assert cosim.DataTable("t.xlsx").times.tolist() == TIMES


def test_weather_has_names_units_and_one_year(write):
    head = "LOCATION,Town,,,,,50,8,1,100\nCOMMENTS 1,a\nDATA PERIODS,1,1,Data,Sunday,1/1,12/31\n"
    rows = "1999,1,31,23,60,?9,1.0,0,80\n1999,1,31,24,60,?9,1.5,99.9,80\n1985,2,1,1,60,?9,2.0,0,80\n"
    table = cosim.DataTable(write("w.epw", head + rows), time_zero="2001-01-31 22:00")
    assert (table.times.tolist(), table.values("temp_air", "K").tolist()) == (TIMES, [274.15, 274.65, 275.15])
    assert np.isnan(table.values("temp_dew", allow_gaps=True)).tolist() == [False, True, False]
    assert table.usual_columns() == ["temp_air", "relative_humidity"]


@pytest.mark.parametrize(
    ("comment", "name"), [("", "column2"), ("# time P\n", "P"), ("#C1 Time\n#C2 Heat flow [kW]\n", "Heat flow")]
)
def test_a_modelica_table_is_read_by_its_name(comment, name, write):
    text = f"#1\ndouble a(1,2)\n0 9\ndouble b(3,2) # a remark\n{comment}0\t1.500\n3600, 2;\n7200 3 # last\n"
    table = cosim.DataTable(write("t.txt", text), sheet="b")
    assert (table.times.tolist(), table.values(name).tolist(), table.doubts) == (TIMES, [1.5, 2, 3], [])
    assert "declared with 4 rows of 2" in cosim.DataTable(write("t.txt", text.replace("(1,", "(4,"))).doubts[0]


def test_a_mat_file_may_hold_a_matrix_or_vectors():
    for content, name in (({"tab": np.c_[TIMES, POWER]}, "column2"), ({"t": TIMES, "P": POWER, "k": 1}, "P")):
        scipy.io.savemat("t.mat", content, format="4" if "tab" in content else "5")
        table = cosim.DataTable("t.mat")
        assert (table.times.tolist(), table.values(name).tolist()) == (TIMES, POWER)


def test_a_simulation_result_has_aliases_parameters_and_units():
    def transposed(*lines):
        return ["".join(column) for column in zip(*(line.ljust(20) for line in lines), strict=True)]

    content = {
        "Aclass": ["Atrajectory", "1.1", "", "binTrans"],
        "name": transposed("Time", "a.P", "der(b.P)", "k"),
        "description": transposed("Time in [s]", "Power [W|kW]", "", "Gain [1]"),
        "dataInfo": np.array([[0, 1, 0, -1], [2, 2, 0, -1], [2, -2, 0, -1], [1, 2, 0, 0]]).T,
        "data_1": np.array([[0, 5.0], [7200, 5]]).T,
        "data_2": np.array([TIMES, POWER]),
    }
    scipy.io.savemat("t.mat", content, format="4")
    table = cosim.DataTable("t.mat")
    assert (table.usual_columns(), table.unit("a.P")) == (["a.P", "der(b.P)"], "W")
    assert [table.values(name).tolist() for name in table.columns] == [POWER, [-each for each in POWER], [5] * 3]


@pytest.mark.parametrize("start", [b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5.0", b"\x89HDF"])
def test_a_damaged_file_is_bad_input(start):
    Path("t.bin").write_bytes(start + b"\1\2\3" * 100)
    with pytest.raises(cosim.InputError, match=r"t\.bin"):
        cosim.DataTable("t.bin")
