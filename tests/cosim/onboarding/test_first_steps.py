"""`cosim inspect` and `cosim init`, and the scenarios for the paper's FMU."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.config.settings import SettingsFile
from cosim.config.shipped_files import find_file

HOSTILE = {
    'name="u"': 'name="a/b.u[1] &quot;\\" description="one&#10;import os&#155;31m &quot;&quot;&quot;"',
    'name="x"': 'name="x\'é" description="two&#10;[oops]"',
    'name="k"': 'name="p.k[1]" description="three&#13;&#10;oops = 1"',
    'modelName="probe"': 'modelName="a&#10;b"',
}


def test_inspect_lists_variables_capabilities_and_problems(probe, cli):
    edits = {'generationTool="tests"': 'generationTool="OpenModelica"', 'name="k"': 'name="k" colour="red"'}
    status, printed = cli("inspect", probe(3, edits, {"binary": None, "binaries/vax/probe.so": ""}), "--set", "size=3")
    assert status == 0
    for line in (r"u +Float64 +m +1", r"w +Float64\[3\]", r"Co-Simulation +yes, variable step", "plain = 1, euler = 2"):
        assert re.search(line, printed)
    for problem in ("no binary for this platform", "one Euler step", "'colour' is not allowed", "declare no unit"):
        assert problem in printed.partition("Problems")[2]
    assert "der(x)" not in printed
    assert "der(x)" in cli("inspect", "probe.fmu", "--all")[1]


def test_the_check_passes_a_good_solver(probe):
    found = cosim.inspect(
        probe(edits={'causality="output" variability="discrete"': ""}), check=True, step=1, duration=3
    )
    assert found.trials[0].error < 1e-4
    assert "Keep it" in found.advice[0]


def test_the_check_measures_a_crude_solver_and_its_advice_mends_it(probe, simulate):
    fmu = probe(edits={"<ModelExchange ": "<!-- ", "/>\n<CoSimulation": "-->\n<CoSimulation"})
    found = cosim.inspect(fmu, check=True, step=0.1, duration=3, parameters={"behaviour": "euler"})
    assert found.trials[0].error == pytest.approx((np.exp(-1) - 0.9**10) / (1 - np.exp(-3)), rel=0.02)
    advised = tomllib.loads(f"keys = {{ {found.advice[0].rpartition('Set ')[2].rstrip('.')} }}")["keys"]
    log = simulate(fmu, "euler", step=0.1, duration=3, **advised)
    np.testing.assert_allclose(log["x"], -np.expm1(-log.time), atol=1e-3)


def test_init_writes_files_that_run_whatever_the_names(probe, fmi, cli):
    status, printed = cli("init", probe(fmi, HOSTILE, name="my plant.fmu"), "--output", "study")
    assert status == 0, printed
    assert cli(*printed.rpartition(": cosim ")[2].split(), "--no-report", "--output", "run.h5")[0] == 0
    log = cosim.Log("run.h5")
    np.testing.assert_allclose(log["x'é"], -np.expm1(-log.time))
    assert "\x9b" not in cli("inspect", "my plant.fmu")[1]

    # Each parameter that it offers can be taken as it stands.
    text = Path("study/my_plant.toml").read_text(encoding="utf-8")
    head, mark, rest = text.partition("[components.plant.parameters]")
    offered, mark2, tail = rest.partition("[components.controller]")
    Path("study/all.toml").write_text(head + mark + offered.replace("\n# ", "\n") + mark2 + tail, encoding="utf-8")
    again = cosim.run("study/all.toml")
    assert "p.k[1]" in again.scenario["components"]["plant"]["parameters"]
    assert again["x'é"].tolist() == log["x'é"].tolist()


@pytest.mark.parametrize(("step", "stop"), [(1 / 60, 1.05), (0.123456789012, 3), (0, 0), (1e-12, 1e-10), (7, 1)])
def test_init_finds_whole_steps_in_any_suggestion(probe, step, stop):
    suggestion = f'<DefaultExperiment stopTime="{stop}" stepSize="{step}"/><ModelVariables>'
    log = cosim.run(cosim.init(probe(edits={"<ModelVariables>": suggestion}))[0])
    assert log.step == pytest.approx(step or 1, rel=1e-5)


def test_init_loses_no_file(data, write):
    mine = write("Lag_controller.py", "mine")
    with pytest.raises(cosim.InputError, match="exists already"):
        cosim.init(data / "Lag.mo")
    assert (mine.read_text(), Path("Lag.toml").exists()) == ("mine", False)
    scenario, _ = cosim.init(data / "Lag.mo", overwrite=True)
    assert cosim.run(scenario)["y"][-1] == pytest.approx(1, abs=1e-5)


def test_the_authors_scenarios_differ_from_ours_in_the_plant_alone():
    def without_plant(name):
        settings = SettingsFile.load(find_file(name)).data
        return settings | {"description": "", "components": settings["components"] | {"plant": None}}

    assert without_plant("aroma/authors-fmu") == without_plant("aroma")
    assert without_plant("aroma/authors-fmu-case1") == without_plant("aroma/case1")
    with pytest.raises(cosim.InputError, match="--set fmu="):
        cosim.run("aroma/authors-fmu")


def test_the_authors_scenario_binds_their_names_and_signs(write):
    loads = "".join(f"input Real P_load{i};" for i in range(1, 6))
    demand = ", ".join(f"-P_load{i}/1e5" for i in range(1, 6))
    model = f"""model Theirs {loads} input Real T_boiler_ref; input Real mfr_stes;
    output Real T_ret = 62 + mfr_stes; output Real mfr_ret = 15; output Real Ts_load[5] = fill(T_boiler_ref, 5);
    output Real Tr_load[5] = {{61, 62, 63, 64, 65}}; output Real mfr_load[5] = {{{demand}}}; end Theirs;"""
    fmu = cosim.build(write("Theirs.mo", model), output="theirs.fmu")
    overrides = {
        "fmu": str(fmu),
        "components.controller": {"type": "schedule", "output": "T0_s", "times": [0], "values": [77]},
    }
    log = cosim.run("aroma/authors-fmu", duration="10min", overrides=overrides)
    assert log["T3_s"].tolist() == [68, 77, 77]
    assert log["T4_c"][0] == 64
    np.testing.assert_allclose(log["q2_c"], [1, *log["P2_c"][:-1] / 1e5])
