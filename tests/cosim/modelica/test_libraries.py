"""A small library of our own stands in for the Standard Library: it has its name, its layout and its habits."""

import numpy as np
import pytest
from scipy.interpolate import Akima1DInterpolator

import cosim


def external(name, inputs):
    return f'function {name} {inputs} output Real y; external "C" y = c_{name}(tableID); end {name};'


def table_class(name, inputs):
    return f"""class {name} extends ExternalObject;
    function constructor input String fileName; input Real table[:, :];
    {inputs} input Integer smoothness, extrapolation;
    output {name} object; external "C" object = c_open(fileName); end constructor;
    function destructor input {name} object; external "C" c_close(object); end destructor; end {name};"""


TIME_TABLE, LINE, GRID = (
    f"input Modelica.Blocks.Types.ExternalCombi{kind} tableID;" for kind in ("TimeTable", "Table1D", "Table2D")
)
LIBRARY = {
    "package.mo": """package Modelica extends Modelica.Icons.Package;
        package Icons partial package Package annotation(Icon(graphics={Text(textString=")")})); end Package; end Icons;
        annotation(version="4.1.0"); end Modelica;""",
    "Units.mo": """within Modelica; package Units package SI
        type Temperature = Real(final unit="K", min=0, start=288.15, nominal=300) annotation(absoluteValue=true);
        end SI; end Units;""",
    "Unused.mo": "within Modelica; this is no Modelica at all",
    "Old/Stray/package.mo": "within Modelica.Old; package Stray end Stray;",
    "Blocks/package.mo": "within Modelica; package Blocks extends Modelica.Icons.Package; end Blocks;",
    "Blocks/Types.mo": f"""within Modelica.Blocks; package Types
        {table_class("ExternalCombiTimeTable", "input Real startTime, shiftTime; input Integer columns[:];")}
        {table_class("ExternalCombiTable1D", "input Integer columns[:];")}
        {table_class("ExternalCombiTable2D", "")} end Types;""",
    "Blocks/Tables.mo": f"""within Modelica.Blocks; package Tables package Internal
        {external("getNextTimeEvent", TIME_TABLE + "input Real timeIn;")}
        {external("getTimeTableValue", TIME_TABLE + "input Integer icol; input Real timeIn, nextTimeEvent;")}
        {external("getTable1DValue", LINE + "input Integer icol; input Real u;")}
        {external("getTable2DValue", GRID + "input Real u1, u2;")} end Internal; end Tables;""",
}
ROOM = "model Room parameter Modelica.{0}.Temperature T0 = 280; output Modelica.{0}.Temperature T = T0; end Room;"
TABLES = """model M
  import Modelica.Blocks.Types.*; import Modelica.Blocks.Tables.Internal.*;
  model Line parameter Integer smooth, outside; Real y = getTable1DValue(id, 1, time - 1);
    parameter ExternalCombiTable1D id = ExternalCombiTable1D("NoName", [0,9,1; 1,9,3; 3,9,2; 4,9,6;
    5,9,5], {3}, smooth, outside);
  end Line;
  Line line[5](smooth={1, 1, 1, 3, 2}, outside={1, 2, 3, 1, 1});
  output Real y[5] = line.y, grid = getTable2DValue(area, 1 + time/8, 10 + time), energy(start=0, fixed=true);
  parameter ExternalCombiTable2D area = ExternalCombiTable2D("NoName", [0,10,20; 1,10,20; 2,20,40], 1, 1);
  parameter ExternalCombiTimeTable day = ExternalCombiTimeTable("NoName", [0,0; 1,2; 1,5; 1.1,5; 1.1,0;
    3,0], 0.5, 0.5, {2}, 1, 3);
  discrete Real next(start=0, fixed=true);
equation
  when {time >= pre(next), initial()} then next = getNextTimeEvent(day, time); end when;
  der(energy) = getTimeTableValue(day, 1, time, next);
end M;"""


@pytest.fixture
def install(write, no_standard_library):
    return lambda folder: [write(f"{folder}/{name}", text) for name, text in LIBRARY.items()]


@pytest.mark.parametrize(
    "folder",
    [
        "HOME/.openmodelica/libraries/Modelica 4.1.0+maint.om",
        "OPENMODELICAHOME/lib/omlibrary/Modelica 4.0.0",
        "PROGRAMFILES/Dymola 2025x/Modelica/Library/Modelica 4.0.0",
        "cache/msl-4.1.0/Modelica",
        "Modelica",
    ],
)
def test_the_library_is_found_where_tools_keep_it(write, install, folder):
    install(folder)
    room = cosim.equations(write("Room.mo", ROOM.format("Units.SI")))
    assert (room.starts["T"], room.units["T"], room.nominals["T"]) == (280, "K", 300)


def test_the_units_of_version_3_keep_their_name(write, install):
    install("Modelica")
    assert cosim.equations(write("Room.mo", ROOM.format("SIunits"))).units["T"] == "K"


def test_the_copy_that_openmodelica_installs_will_do(write, install):
    install("Modelica")
    largest = "final constant Integer largest = OpenModelica.Internal.Architecture.integerMax();"
    write("Modelica/Constants.mo", f"within Modelica; package Constants {largest} end Constants;")
    model = write("M.mo", "model M output Real y = Modelica.Constants.largest; end M;")
    assert cosim.equations(model).starts["y"] == 2**31 - 1


def test_a_class_that_was_left_out_is_suggested(write):
    write("P/package.mo", "package P end P;")
    write("P/Boiler.mo", "within P; model Boiler Real x = 1; end Boiler;")
    with pytest.raises(cosim.InputError, match="Did you mean 'Boiler'"):
        cosim.build("P", model="P.Boiled")


def test_tables_interpolate_extrapolate_and_jump(write, install):
    install("Modelica")
    log = cosim.simulate(write("M.mo", TABLES), step=0.25, duration=7.75, tolerance=1e-9)
    u, knots, values = log.time - 1, [0, 1, 3, 4, 5], [1, 3, 2, 6, 5]
    held = np.interp(u, knots, values)
    expected = [
        held,
        held + 2 * np.minimum(u, 0) - np.maximum(u - 5, 0),
        np.interp(u % 5, knots, values),
        np.take(values, np.maximum(np.searchsorted(knots, u, "right") - 1, 0)),
        Akima1DInterpolator(knots, values)(np.clip(u, 0, 5)),
    ]
    np.testing.assert_allclose([log[f"y[{i}]"] for i in range(1, 6)], expected, atol=1e-9)
    np.testing.assert_allclose(log["grid"], (1 + log.time / 8) * (10 + log.time))
    np.testing.assert_allclose(log["energy"][[2, 6, 8, 20, -1]], [0, 1, 1.5, 3, 4.5], atol=1e-7)


def test_the_standard_librarys_error_function_stops_the_run_when_it_is_reached(write):
    error = 'function error input String string; external "C" ModelicaError(string); end error;'
    utilities = f"package Utilities package Streams {error} end Streams; end Utilities;"
    write("Modelica/package.mo", f"package Modelica {utilities} end Modelica;")
    model = write(
        "M.mo",
        """model M function f input Real u; output Real y; algorithm
        if u > 2.5 then Modelica.Utilities.Streams.error("too " + "late"); end if; y := 2*u; end f;
        output Real y = f(time); end M;""",
    )
    assert cosim.simulate(model, step=1, duration=2)["y"].tolist() == [0, 2, 4]
    with pytest.raises(cosim.RunError, match="too late"):
        cosim.simulate(model, step=1, duration=3)
