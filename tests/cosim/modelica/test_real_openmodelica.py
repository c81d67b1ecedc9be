"""Ordinary models through the real OpenModelica. An export takes many seconds, so each model holds several cases."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.modelica.sources import modelica_path

pytestmark = [pytest.mark.openmodelica, pytest.mark.filterwarnings("error::UserWarning")]

HAZARDS = """
model Hazards
  parameter Real full = 1e9, done = 1e9, leak = 0, omega = 0, pace = 0;
  output Real clock(start=0, fixed=true), lag(start=0, fixed=true), level(start=1, fixed=true);
  output Real wave(start=1, fixed=true), tank(start=1, fixed=true);
  Real speed(start=0, fixed=true), cube = clock^3;
  output Real square = clock^2, crossed(start=0, fixed=true), tiny(start=1e-9, fixed=true, nominal=1e-9);
equation
  when cube + square > 18.75 + 3.125 then crossed = time; end when;
  der(tiny) = -1e-9*pace*sin(pace*time);
  der(clock) = 1;
  assert(clock < full, "the tank overflows");
  when clock > done then terminate("batch done"); end when;
  4*der(lag) = 1 - lag;
  der(level) = -leak*(1 + 1e-3*sqrt(level));
  der(tank) = 0.01 - 3*sqrt(tank);
  der(wave) = omega*speed;
  der(speed) = -omega*wave;
end Hazards;
"""
TRANSPORT = """
model Transport
  input Real u(start=0);
  output Real outlet(start=0, fixed=true), looped(start=1, fixed=true), late;
  output Real flushed(start=0, fixed=true);
  Real inlet = sin(x) + x, inletBack, inletFront;
  parameter Real ringing = 1e9;
  Real x(start=0, fixed=true), back, front, ring(start=0, fixed=true);
equation
  der(ring) = if time > ringing and time < ringing + 10 then 100*cos(100*time) else 0;
  der(x) = 1/25;
  (inletBack, inletFront) = spatialDistribution(inlet, flushed, 1e4*x, true, {0, 1}, {0, 0});
  0.01*der(flushed) = inletFront - flushed;
  (back, front) = spatialDistribution(u, 0, x, true, {0, 1}, {0, 0});
  5*der(outlet) = front - outlet;
  der(looped) = -0.1*delay(looped, 10);
  late = delay(sin(time/5), 7);
end Transport;
"""


@pytest.fixture(params=["as on Linux", "as on Windows"])
def printing(request, monkeypatch):
    if request.param == "as on Windows":
        monkeypatch.setattr("cosim.fmu.printing._memory", lambda: None)


def hazards(write, step=1, duration=5, interface="auto", **parameters):
    source = write("my models/Hazards.mo", HAZARDS)
    options = {"parameters": parameters, "interface": interface, "output": "run.h5", "overwrite": True}
    return cosim.simulate(source, step=step, duration=duration, **options)


def test_the_default_is_right_where_its_own_solver_is_not(write, capfd):
    log = hazards(write, 300, 600, omega=1)
    assert (log.components["plant"]["interface"], log.status) == ("me", "completed")
    np.testing.assert_allclose(log["wave"], np.cos(log.time), atol=0.01)
    np.testing.assert_allclose(log["tank"][1:], (0.01 / 3) ** 2, rtol=0.1)  # trials go below zero on the way
    np.testing.assert_allclose(hazards(write)["lag"], -np.expm1(-np.arange(6) / 4), atol=1e-4)
    assert capfd.readouterr() == ("", "")


def test_what_no_rate_depends_on_is_up_to_date_for_events_and_means(write):
    log = cosim.simulate(write("my models/Hazards.mo", HAZARDS), step=1, duration=5, mean=["square"])
    assert log["crossed"] == pytest.approx([0, 0, 0, 2.5, 2.5, 2.5], abs=1e-5)
    assert log["square.mean"][1:] == pytest.approx(np.diff(log.time**3) / 3, rel=1e-4)


def test_a_small_state_is_measured_by_its_nominal(write):
    log = hazards(write, pace=30)
    assert log["tiny"] / 1e-9 == pytest.approx(np.cos(30 * log.time), abs=2e-3)


def test_the_start_of_a_state_that_is_an_output_can_be_set(write):
    np.testing.assert_allclose(hazards(write, lag=3)["lag"], 1 + 2 * np.exp(-np.arange(6) / 4), atol=1e-4)


@pytest.mark.parametrize(
    ("parameters", "words"),
    [({"full": 2.5}, r"printed:.* Hazards\.mo, line 11: .*the tank overflows"), ({"leak": 0.4}, r"sqrt\(level\)")],
)
def test_a_failure_has_its_cause(write, printing, parameters, words, capfd):
    with pytest.raises(cosim.RunError, match=words) as failure:
        hazards(write, **parameters)
    log = cosim.Log("run.h5")
    assert (log.status, log.error, len(log.time)) == ("failed", str(failure.value), 3)
    assert any(event.message.startswith("printed: ") for event in log.events)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("done", "rows"), [(2.5, 3), (0.5, 1)])
def test_terminate_stops_the_run(write, printing, done, rows):
    log = hazards(write, done=done)
    assert (log.status, len(log.time)) == ("stopped", rows)
    assert "batch done" in log.error


def test_delays_and_plug_flow_have_their_closed_forms(write):
    inputs = write("in.csv", "time,u\n0,0\n10,1\n60,1\n")
    log = cosim.simulate(write("Transport.mo", TRANSPORT), step=10, duration=60, inputs=inputs, mean=["late"])
    np.testing.assert_allclose(log["late.mean"][2:], -np.diff(np.cos((log.time[1:] - 7) / 5)) / 2, atol=1e-3)
    np.testing.assert_allclose(log["outlet"], -np.expm1(-np.maximum(log.time - 35, 0) / 5), atol=5e-3)
    passed = np.maximum(log.time - 0.0125, 0) / 25  # each solver step flushes this pipe many times
    np.testing.assert_allclose(log["flushed"], np.sin(passed) + passed, atol=1e-3)
    np.testing.assert_allclose(log["looped"][:4], [1, 0, -1 / 2, -1 / 6], atol=1e-4)
    np.testing.assert_allclose(log["late"], np.sin(np.maximum(log.time - 7, 0) / 5), atol=1e-3)


def test_a_delay_keeps_its_history_when_the_steps_get_shorter(write):
    """Its store then grows after it has wrapped round."""
    log = cosim.simulate(
        write("Transport.mo", TRANSPORT),
        step=1,
        duration=40,
        parameters={"ringing": 15},
        inputs={"u": [0, 0], "time": [0, 40]},
    )
    np.testing.assert_allclose(log["late"], np.sin(np.maximum(log.time - 7, 0) / 5), atol=1e-3)


def test_a_clock_is_refused_by_name(write):
    model = "model M Real n(start=0); output Real y = hold(n); equation when Clock(2.0) then n = previous(n) + 1;"
    with pytest.raises(cosim.InputError, match="it has a Clock"), warnings.catch_warnings(action="ignore"):
        cosim.simulate(write("M.mo", f"{model} end when; end M;"), step=10, duration=20)


def test_errors_come_in_its_own_words_with_the_users_file(write, data, cli):
    status, printed = cli("build", write("Few.mo", "model Few Real y, z; equation der(y) = -z; end Few;"))
    assert status == 2
    assert "1 equation(s) and 2 variable(s)" in printed
    with pytest.raises(cosim.InputError, match=r"my models.M\.mo:2:.*nowhere"):
        cosim.build(write("my models/M.mo", "model M\n  output Real y = nowhere;\nend M;"))
    with pytest.raises(cosim.InputError, match=r"\[the parameters given\].*taux"):
        cosim.build(data / "Lag.mo", parameters={"taux": 1})


READER = r"""
model Reader
  function firstNumber
    input String name;
    output Real x;
    external "C" x = first_number(name) annotation(Include="#include <stdio.h>
      static double first_number(const char *name) {
        double x = -1; FILE *file = fopen(name, \"r\");
        if (file) { if (fscanf(file, \"%lf\", &x) != 1) x = -2; fclose(file); }
        return x;
      }");
  end firstNumber;
  parameter String fileName = "my load.txt";
  parameter Integer n = 1;
  parameter Real ones[n] = fill(1, n);
  output Real y = firstNumber(fileName)*sum(ones);
  output Real root(start=1);
equation
  root^3 + root = if time < 1.5 then 2 else 10 "Its start value solves it already";
end Reader;
"""


def test_a_file_beside_the_model_goes_into_its_fmu(write):
    table, source = write('a "b" c/my load.txt', "7"), write('a "b" c/the reader.mo', READER)
    fmu = cosim.build(source, parameters={"n": 3}, output="Reader.fmu")
    table.unlink()
    log = cosim.simulate(fmu, step=1, duration=3)
    assert log["y"].tolist() == [21] * 4
    assert log["root"] == pytest.approx([1, 1, 2, 2], abs=1e-5)


def test_tables_of_the_standard_library_are_found_from_any_folder(write):
    if not any(Path(folder, "Modelica").is_dir() for folder in modelica_path()):
        pytest.skip("the Standard Library is not on MODELICAPATH")
    write("plant/load.txt", "#1\ndouble load(3,2)\n0 2\n10 4\n20 4\n")
    table = 'Modelica.Blocks.Sources.CombiTimeTable {}(tableOnFile=true, tableName="load", fileName={});'
    tables = table.format("a", '"load.txt"') + table.format("b", 'Modelica.Utilities.Files.loadResource("load.txt")')
    model = f"model M {tables} output Real y(start=0, fixed=true); equation der(y) = a.y[1] + b.y[1]; end M;"
    assert cosim.simulate(write("plant/M.mo", model), step=10, duration=20)["y"] == pytest.approx(
        [0, 60, 140], abs=1e-3
    )


def test_a_killed_run_resumes_exactly(write, assert_same):
    write("my models/Hazards.mo", HAZARDS)
    killer = "import os, cosim, time\nclass Killer(cosim.Controller):\n  def step(self, t, inputs):\n"
    write("killer.py", killer + "    if t == 6 and os.environ.get('DIE'): time.sleep(2); os._exit(9)\n")
    plant = '[components.plant]\ntype = "fmu"\nsource = "my models/Hazards.mo"\nparameters.omega = 1\n'
    write("s.toml", f'step = 1\nduration = 12\n{plant}[components.killer]\ntype = "killer.py:Killer"\n')
    command = [sys.executable, "-m", "cosim", "run", "s.toml", "--output", "run.h5"]
    assert subprocess.run(command, env=os.environ | {"DIE": "1"}, check=False).returncode == 9
    assert len(cosim.Log("run.h5").time) == 6
    assert_same(cosim.run("s.toml", output="run.h5", resume=True), cosim.run("s.toml"))
