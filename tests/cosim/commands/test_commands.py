import subprocess
import sys
from pathlib import Path

import cosim_controllers
import pytest

import cosim

RUN = ("run", "aroma/rule-based", "--duration", "1h")


def test_run_prints_the_kpis_and_leaves_a_new_log_and_report_each_time(cli):
    cli(*RUN)
    status, printed = cli(*RUN)
    assert status == 0
    for kpi in ("cost", "energy", "K·h", "peak power", "input travel", "solver failures"):
        assert kpi in printed
    assert sorted(path.suffix for path in Path("runs").iterdir()) == [".h5", ".h5", ".html", ".html"]


@pytest.mark.parametrize(
    ("command", "taken"),
    [
        ((*RUN, "--output", "a.h5"), "a.h5"),
        ((*RUN, "--output", "a.h5"), "a.html"),
        (("simulate", "aroma", "--step", "300", "--duration", "1h", "--output", "a.h5"), "a.h5"),
        (("build", "aroma", "--output", "a.fmu"), "a.fmu"),
        (("export", "log.h5", "a.csv"), "a.csv"),
        (("report", "log.h5"), "log.html"),
    ],
)
def test_an_output_is_replaced_only_when_asked(cli, write, command, taken):
    cli(*RUN, "--output", "log.h5", "--no-report")
    file = write(taken, "precious")
    status, printed = cli(*command)
    assert (status, file.read_text()) == (2, "precious")
    assert "--overwrite" in printed
    assert cli(*command, "--overwrite")[0] == 0
    assert file.read_bytes() != b"precious"


def test_a_refused_scenario_leaves_the_old_log_even_with_overwrite(cli, write):
    file = write("a.h5", "precious")
    assert cli(*RUN, "--set", "controller.unit=kg", "--output", file, "--overwrite")[0] == 2
    assert file.read_text() == "precious"


def test_bad_input_exits_with_2_and_no_traceback_unless_asked(cli):
    status, printed = cli("run", "aroma/rule-base")
    assert (status, "Traceback" in printed) == (2, False)
    assert "Did you mean 'aroma/rule-based'" in printed
    assert "Traceback" in cli("run", "nothing", "--debug")[1]
    assert "Traceback" in cli("--debug", "run", "nothing")[1]


def test_a_failed_run_exits_with_1_and_names_its_log(cli):
    status, printed = cli(*RUN, "--set", "demand.signals.P1_c.offset=-1e6", "--output", "a.h5")
    assert status == 1
    assert "P1_c" in printed
    assert "a.h5" in printed


def test_simulate_notes_the_columns_and_inputs_that_it_leaves(cli, write):
    inputs = write("u.csv", "time,T0_s,remark\n0,70,a\n")
    status, printed = cli("simulate", "aroma", "--step", "5min", "--duration", "1h", "--inputs", inputs)
    assert status == 0
    assert "ignored the columns remark" in printed
    assert "keep their start values: P1_c" in printed


def test_every_listed_scenario_runs(cli):
    names = [line.split()[0] for line in cli("list")[1].splitlines() if line.strip().startswith(("aroma", "tanks"))]
    assert {"aroma", "aroma/rule-based"} <= set(names)
    for name in dict.fromkeys(names):
        status, printed = cli("run", name, "--duration", "10min", "--no-report")
        assert (status, "--set fmu=" in printed) == ((2, True) if "authors-fmu" in name else (0, False))


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], "numpy"),
        (["run", "aroma", "--duration", "5min"], "torch"),
        (["simulate", "tanks", "--step", "1", "--duration", "1"], "pyarrow"),
        (["run", "aroma/supervised", "--duration", "5min"], "pyarrow"),
    ],
)
def test_a_command_does_not_import_what_it_does_not_need(arguments, heavy):
    program = f"import sys; sys.modules['{heavy}'] = None; from cosim.commands.main import main; main({arguments})"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("package", [cosim, cosim_controllers])
def test_every_public_name_loads(package):
    assert all(getattr(package, name) is not None for name in package.__all__)
