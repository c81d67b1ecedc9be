"""The shipped plants through the real OpenModelica."""

import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest

import cosim
from cosim.config import catalogue

pytestmark = pytest.mark.openmodelica
PLANTS = list(catalogue.folders())
INTERFACES = ["me", "cs"]


def signals(fmu, causality):
    variables = fmpy.read_model_description(str(fmu), validate=False).modelVariables
    return {variable.name: variable for variable in variables if variable.causality == causality}


@pytest.mark.parametrize("plant", PLANTS)
def test_a_shipped_plant_exports_with_the_same_signals(plant):
    fmu, built_in = cosim.build(plant), cosim.build(plant, compiler="builtin")
    assert fmpy.read_model_description(str(fmu)).generationTool.startswith("OpenModelica")
    with zipfile.ZipFile(fmu) as archive:
        assert any(name.endswith("_flags.json") for name in archive.namelist())

    def interface(built):
        inputs = {name: (v.unit, float(v.start)) for name, v in signals(built, "input").items()}
        return inputs, {name: v.unit for name, v in signals(built, "output").items()}

    assert interface(fmu) == interface(built_in)


@pytest.mark.parametrize("interface", INTERFACES)
def test_aroma_matches_the_papers_fmu(data, reference, interface):
    log = cosim.simulate("aroma", step=300, duration="3d", inputs=data / "aroma_reference.csv", interface=interface)
    assert log.components["plant"]["generation_tool"].startswith("OpenModelica")
    names = reference.dtype.names[7:]
    errors = np.array([(log[name] - reference[name])[72:] for name in names])
    assert np.sqrt(np.mean(errors**2, axis=1)).max() < 0.01
    assert np.abs(errors).max() < 0.03


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("plant", PLANTS)
def test_the_two_compilers_agree(plant, interface):
    """Each input steps about its start value."""
    fmus = [cosim.build(plant), cosim.build(plant, compiler="builtin")]
    starts = {name: float(variable.start) for name, variable in signals(fmus[1], "input").items()}
    values = np.random.default_rng(0).uniform(0.95, 1.1, (6, len(starts))) * list(starts.values())
    table = np.column_stack([1800 * np.arange(6), values])
    np.savetxt("inputs.csv", table, delimiter=",", header=",".join(["time", *starts]), comments="")
    theirs, ours = (cosim.simulate(f, step=60, duration="3h", inputs="inputs.csv", interface=interface) for f in fmus)
    for name in signals(fmus[1], "output"):
        np.testing.assert_allclose(theirs[name], ours[name], atol=1e-3 * np.abs(ours[name]).max(), err_msg=name)


def test_a_closed_loop_costs_the_same_with_either_compiler(monkeypatch):
    theirs = cosim.run("aroma/rule-based")
    monkeypatch.setenv("COSIM_COMPILER", "builtin")
    assert theirs["cost"].sum() == pytest.approx(cosim.run("aroma/rule-based")["cost"].sum(), rel=1e-3)


def test_the_main_job_prints_only_our_own_lines():
    command = [sys.executable, "-m", "cosim", "run", "aroma", "--duration", "1h", "--output", "run.h5"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "LOG_" not in done.stdout + done.stderr
    assert cosim.Log("run.h5").components["plant"]["generation_tool"].startswith("OpenModelica")
