"""The driver against a scripted stand-in for omc, for what a real one cannot be made to do, such as hang."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import fmpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.modelica.builder import _Job
from cosim.modelica.omc import GET_OMC, find_local
from cosim.modelica.openmodelica import _quoted
from cosim.modelica.sources import gather

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROOT = Path(__file__).parents[3]


@pytest.fixture
def lag(data):
    return Path(shutil.copy(data / "Lag.mo", "Lag.mo")).absolute()


def export(source, **options):
    return cosim.build(source, compiler="openmodelica", **options)


def final_y(fmu):
    return fmpy.simulate_fmu(str(fmu), stop_time=1)["y"][-1]


def tool_of(fmu):
    return fmpy.read_model_description(str(fmu)).generationTool


def plant_metadata(source):
    log = cosim.simulate(source, step=1, duration=1)
    assert log["y"][-1] == pytest.approx(1 - np.exp(-0.5), abs=1e-4)
    return log.components["plant"]


def test_the_cache_follows_the_compilers_version_and_its_libraries(stand_in_omc, lag, write, monkeypatch):
    monkeypatch.setenv("OPENMODELICALIBRARY", str(Path("installed").absolute()))
    first = export(lag)
    assert export(lag, timeout="1h") == first != cosim.build(lag, compiler="builtin")
    assert len(stand_in_omc.calls()) == 1
    stand_in_omc.set(version=f"{stand_in_omc.version}.1")
    second = export(lag)
    write("installed/Modelica 4.1.0/package.mo", "package Modelica end Modelica;")
    assert len({first, second, export(lag)}) == 3


def test_a_missing_resource_is_named_and_a_changed_table_is_built_again(stand_in_omc, write):
    source = write(
        "M.mo",
        'model M\n  output Real y = 1 "not = loadResource(\\"x\\")";\n  T t(f=loadResource("load.txt"));\nend M;',
    )
    with pytest.raises(cosim.InputError, match=r"M\.mo, line 3: there is no file .*load\.txt"):
        export(source)
    keys = set()
    for text in ("1", "2"):
        write("load.txt", text)
        keys.add(tuple(_Job(gather(source, None), {}, 1)._for_openmodelica(find_local())))
    assert len(keys) == 2


def test_notifications_and_a_failed_download_are_no_warnings(stand_in_omc, lag):
    stand_in_omc.set("chatter")
    assert export(lag).exists()


@pytest.mark.parametrize(
    ("behaviour", "words"),
    [
        ("no output", r"wrote no FMU \(exit status 0\)"),
        ("crash", r"wrote no FMU \(exit status 139\)"),
        ("no C compiler", r"(?s)cosim doctor.*Error building simulator.*442 more lines.*clang: not found"),
        ("not a zip", "not valid: File is not a zip"),
        ("one interface", "both interfaces"),
        ("no binary", "no binary"),
        ("broken", "`omc --version` exits with 127"),
    ],
)
def test_a_failure_is_told_and_not_cached(stand_in_omc, lag, behaviour, words):
    stand_in_omc.set(behaviour)
    for _ in range(2):
        with pytest.raises(cosim.RunError, match=words):
            export(lag)


@pytest.mark.parametrize(
    ("behaviour", "words"),
    [
        ("warning", "initial conditions are not fully specified"),
        ("undefined units", 'The unit "s" of variable "tau"'),
        ("other platform", "is for elsewhere"),
        ("no CVODE", "no CVODE"),
    ],
)
def test_a_lesser_fault_is_a_warning(stand_in_omc, lag, behaviour, words):
    stand_in_omc.set(behaviour)
    with pytest.warns(UserWarning, match=words):
        assert export(lag).exists()


def test_a_hang_is_stopped_with_all_that_it_started(stand_in_omc, lag):
    stand_in_omc.set("hang")
    with pytest.raises(cosim.RunError, match=r"in 2 s.*--timeout.\nNotification: still at work"):
        export(lag, timeout=2)
    with filelock.FileLock(os.environ["STAND_IN_CALLS"] + ".lock", timeout=10) as lock:
        assert lock.is_locked


def test_paths_with_spaces_and_quotes(stand_in_omc, write, monkeypatch):
    folder = Path('it\'s a "folder" $HOME \\ é')
    monkeypatch.setenv("MODELICAPATH", str(folder))
    write(folder / "Parts 1.0/package.mo", "package Parts constant Real gain = 3; end Parts;")
    file = folder / 'the "best" \\ of Bob\'s.mo'
    file.write_bytes('model User output Real y = Parts.gain "in °C"; end User;'.encode("utf-16"))
    assert final_y(export(file, libraries=["Parts@1.0"], output=folder / 'an "FMU".fmu')) == 3
    (call,) = stand_in_omc.calls()
    assert r'loadFile("cosim-sources/0/the \"best\" \\ of Bob' in call["script"]
    assert r"""it's a \"folder\" $HOME \\ é:""" in call["script"]


@given(st.text(st.sampled_from("\"'\\\n\r nré$;)")))
def test_any_text_is_one_string(text):
    assert ast.literal_eval(_quoted(text)) == text  # Python's strings have the same escapes


def test_a_package_folder_goes_with_its_resources_which_are_in_the_cache_key(stand_in_omc, write):
    write("Plant/package.mo", "package Plant end Plant;")
    write("Plant/package.order", "User")
    write("Plant/User.mo", 'within Plant; model User output Real y = 2 "modelica://Plant/my%20data/a.txt"; end User;')
    for name in ("Resources/Include/f.c", "my data/a.txt", "runs/old.h5"):
        write(f"Plant/{name}", "1")
    first = export("Plant", model="Plant.User")
    (call,) = stand_in_omc.calls()
    copied = {name.removeprefix("cosim-sources/0/Plant/") for name in call["files"]} - {"export.mos"}
    assert copied - {"mend_runtime.cmake"} == {
        "package.mo",
        "package.order",
        "User.mo",
        "Resources/Include/f.c",
        "my data/a.txt",
    }
    write("Plant/runs/new.h5", "1")
    assert export("Plant/User.mo") == first
    write("Plant/my data/a.txt", "2")
    assert export("Plant/User.mo") != first


def test_installed_libraries_load_first(stand_in_omc, lag, cli):
    assert cli("build", lag, "--library", "Modelica@4.0.0", "--library", "Buildings")[0] == 0
    loads = re.findall(r"not (load.*) then", stand_in_omc.calls()[0]["script"])
    assert loads[:2] == ['loadModel(Modelica, {"4.0.0"})', 'loadModel(Buildings, {"default"})']


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"libraries": ['A); system("x']}, "neither a Modelica file"),
        ({"libraries": ['A@1"}']}, "neither a Modelica file"),
        ({"libraries": [""]}, "neither a Modelica file"),
        ({"model": "Lag); exit(0"}, "not a Modelica class name"),
        ({"timeout": 0}, "above zero"),
        ({"compiler": "openmodelika"}, "Did you mean 'openmodelica'"),
        ({"compiler": "builtin", "libraries": ["Modelica"]}, "--compiler openmodelica"),
    ],
)
def test_bad_input_never_reaches_the_compiler(stand_in_omc, lag, options, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.build(lag, **options)
    assert stand_in_omc.calls() == []


def test_auto_prefers_openmodelica_and_the_log_says_so(machine, lag, monkeypatch):
    assert plant_metadata(lag)["generation_tool"].startswith("cosim")
    monkeypatch.setenv("OPENMODELICAHOME", str(machine.add("omc", "home/bin").parents[1]))
    assert plant_metadata(lag)["generation_tool"] == machine.version
    monkeypatch.setenv("COSIM_COMPILER", "builtin")
    assert plant_metadata(lag)["generation_tool"].startswith("cosim")
    assert tool_of(cosim.build(lag, compiler="auto")) == machine.version


@pytest.mark.parametrize(("behaviour", "tries"), [("compile error", 1), ("no binary", 1), ("broken", 0)])
def test_auto_warns_and_falls_back_after_one_try(stand_in_omc, lag, behaviour, tries):
    stand_in_omc.set(behaviour)
    with pytest.warns(UserWarning, match=r"(?s)(nowhere|no binary|127).*The built-in compiler takes over"):
        assert plant_metadata(lag)["generation_tool"].startswith("cosim")
    assert len(stand_in_omc.calls()) == tries


def test_without_openmodelica_the_message_says_how_to_get_it(machine, lag, cli, monkeypatch):
    status, printed = cli("build", lag, "--compiler", "openmodelica")
    assert status == 2
    assert GET_OMC in printed
    assert GET_OMC in cli("build", lag, "--library", "Buildings")[1]
    machine.add("podman")
    monkeypatch.setenv("STAND_IN_HAS_IMAGE", "")
    with pytest.raises(cosim.InputError, match=r"No such image: fmu-cosim.*podman build --file docker/Dockerfile"):
        export(lag)


@pytest.fixture
def image(machine):
    for name, folder in (("docker", "bin"), ("podman", "bin"), ("omc", "image")):
        machine.add(name, folder)
    return machine


@pytest.mark.parametrize("engine", ["docker", "podman"])
def test_export_in_the_image(image, lag, engine, monkeypatch):
    monkeypatch.setenv("STAND_IN_HAS_IMAGE", engine)
    fmu = export(lag)
    assert final_y(fmu) == pytest.approx(1 - np.exp(-0.5), abs=1e-5)
    assert export(lag) == fmu
    assert [call["arguments"][0] for call in image.calls(engine)] == ["image", "run", "image"]
    image.set(version=f"another {image.version}")
    assert export(lag) != fmu


def test_failures_in_the_image(image, lag):
    image.set("compile error")
    with pytest.raises(cosim.InputError, match=re.escape(f"[{lag}:3:5")):
        export(lag)
    image.set("hang")
    with pytest.raises(cosim.RunError, match="did not export Lag in 2 s"):
        export(lag, timeout=2)
    run, remove = (call["arguments"] for call in image.calls("docker")[-2:])
    assert remove[:2] == ["rm", "--force"]
    assert f"--name={remove[2]}" in run


@pytest.mark.skipif(sys.platform != "linux", reason="the image builds for Linux")
def test_auto_asks_no_engine_unless_an_image_is_named(image, lag, monkeypatch):
    assert tool_of(cosim.build(lag)).startswith("cosim")
    assert image.calls("docker") == []
    monkeypatch.setenv("COSIM_IMAGE", "mine:1")
    assert tool_of(cosim.build(lag)) == image.version
    assert image.calls("docker")[0]["arguments"][-1] == "mine:1"


@pytest.mark.parametrize(("required", "outcome"), [("", "skipped"), ("1", "error")])
def test_marked_tests_skip_without_omc_but_not_in_the_image(machine, required, outcome):
    command = [sys.executable, "-m", "pytest", "-rsE", "-pno:cacheprovider", ROOT / "tests/fmus/test_openmodelica.py"]
    environment = os.environ | {"COSIM_TEST_OPENMODELICA": required}
    done = subprocess.run([*command, "--tb=line"], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == int(required or 0)
    assert re.search(rf"= \d+ {outcome}s? in", done.stdout)
    assert "omc is neither on the PATH" in done.stdout


def test_a_scenario_chooses_its_compiler_and_libraries(stand_in_omc, write, monkeypatch):
    monkeypatch.setenv("COSIM_COMPILER", "builtin")
    write("far/Parts.mo", "package Parts constant Real gain = 3; end Parts;")
    write("study/plant/User.mo", "model User output Real y = Parts.gain; end User;")
    text = """
        step = 1
        duration = 1
        [components.plant]
        type = "fmu"
        source = "plant/User.mo"
        compiler = "openmodelica"
        libraries = ["../far/Parts.mo", "Modelica@4.0.0"]
        tolerance = 1e-7
    """
    log = cosim.run(write("study/s.toml", text))
    assert log["y"][-1] == 3
    assert [log.components["plant"][key] for key in ("generation_tool", "interface")] == [stand_in_omc.version, "me"]
    assert 'loadModel(Modelica, {"4.0.0"})' in stand_in_omc.calls()[0]["script"]
