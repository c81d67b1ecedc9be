import os
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest

import cosim
from cosim.support.c_compiler import find_compiler

LIBRARY = "package Parts constant Real gain = {}; end Parts;"
USER = "model User output Real y = Parts.gain; end User;"


def final_y(fmu):
    return fmpy.simulate_fmu(str(fmu), stop_time=1)["y"][-1]


def test_the_cache_follows_content_not_place_or_date(write):
    write("a/Parts.mo", LIBRARY.format(2))
    first = cosim.build(write("a/User.mo", USER))
    built_at = first.stat().st_mtime_ns
    write("b c/Parts.mo", LIBRARY.format(2))
    assert cosim.build(write("b c/User.mo", USER)) == first
    assert first.stat().st_mtime_ns == built_at

    write("a/Parts.mo", LIBRARY.format(3))
    assert (final_y(first), final_y(cosim.build("a/User.mo"))) == (2, 3)


def test_a_model_in_a_package_folder_and_a_library_on_the_modelica_path(write, monkeypatch):
    write("far/Parts.mo", LIBRARY.format(4))
    monkeypatch.setenv("MODELICAPATH", "far")
    write("Plant/package.mo", "package Plant end Plant;")
    file = write("Plant/User.mo", f"within Plant; {USER}")
    assert cosim.build(file) == cosim.build("Plant", model="Plant.User")
    assert final_y(cosim.build(file)) == 4


def test_a_file_of_several_models_needs_a_name(write):
    file = write("any name.mo", "model A output Real y = 1; end A; model B output Real y = 2; end B;")
    with pytest.raises(cosim.InputError, match=r"--model.*A, B"):
        cosim.build(file)
    assert final_y(cosim.build(file, model="B")) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_source_as_windows_saves_it(encoding):
    Path("M.mo").write_bytes('model M\r\n output Real y = 7 "in °C";\r\nend M;\r\n'.encode(encoding))
    (variable,) = fmpy.read_model_description(str(cosim.build("M.mo"))).modelVariables
    assert variable.description == "in °C"


def test_parameters_cannot_carry_code(data):
    for parameters in ({"tau": "1); end X; //"}, {"tau=1); //": 1}):
        with pytest.raises(cosim.InputError, match="parameter"):
            cosim.build(data / "Lag.mo", parameters=parameters)


def test_an_unknown_parameter_is_refused(data):
    with pytest.raises(cosim.InputError, match="taux"):
        cosim.build(data / "Lag.mo", parameters={"taux": 1})


def test_processes_that_build_at_once_get_one_whole_fmu(data):
    command = [sys.executable, "-m", "cosim", "build", data / "Lag.mo"]
    environment = os.environ | {"COSIM_CACHE_DIR": "shared cache"}
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    (path,) = {process.communicate()[0].strip() for process in processes}
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert final_y(path) == pytest.approx(1 - np.exp(-0.5), abs=1e-5)


@pytest.fixture
def no_system_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("COSIM_CACHE_DIR", "cache")
    monkeypatch.delenv("CC", raising=False)


def test_without_a_compiler_the_message_says_how_to_get_one(no_system_compiler, monkeypatch, data):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(cosim.InputError, match=r"No C compiler.*\[zig\]"):
        cosim.build(data / "Lag.mo")


def test_zig_builds_where_there_is_no_other_compiler(no_system_compiler, data):
    assert "ziglang" in find_compiler()
    assert final_y(cosim.build(data / "Lag.mo")) == pytest.approx(1 - np.exp(-0.5), abs=1e-5)
