"""FMUs that are broken, odd or unsafe. The fixture `scratch` sees to it that each leaves nothing behind."""

import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.fmu.description import parse
from cosim.support.c_compiler import LIBRARY_SUFFIX, compile_files

SOLUTION = -np.expm1(-np.arange(5))


@pytest.mark.parametrize(
    ("edits", "files", "message"),
    [
        ({'fmiVersion="2.0"': 'fmiVersion="1.0"'}, {}, "FMI 1.0. Export it as FMI 2 or 3"),
        ({}, {"binary": None, "binaries/vax/probe.so": ""}, r"no binary for this platform.*it has: vax"),
        ({}, {"binary": "junk"}, "cannot load its binary"),
        ({}, {"modelDescription.xml": None, "probe/modelDescription.xml": ""}, "not the folder"),
        ({"</ModelVariables>": ""}, {}, "is not XML"),
        ({' valueReference="2"': ""}, {}, "'u' lacks its name, type or valueReference"),
        ({'name="echo"': 'name="x"'}, {}, "two variables are named 'x'"),
        ({'"probe" can': '"../probe" can'}, {}, "cannot be the modelIdentifier"),
        ({}, {"../escaped": ""}, "'../escaped' would unpack outside its folder"),
        ({}, {"resources\\..\\..\\escaped": ""}, "outside its folder"),
        ({}, {"/escaped": ""}, "outside its folder"),
        ({}, {"C:/escaped": ""}, "outside its folder"),
        ({}, {"resources/zeros": bytes(3_000_000)}, "[34] MB, past the size limit of 2 MB"),
        ({}, {"resources/a": "", "resources/a/b": ""}, "cannot unpack"),
        ({}, {"binary": None, "sources/all.c": "not C"}, r"sources do not compile.*all\.c"),
    ],
)
def test_the_cause_is_named(probe, monkeypatch, edits, files, message):
    monkeypatch.setenv("COSIM_MAX_FMU_MB", "2")
    with pytest.raises(cosim.InputError, match=rf"(?s)probe\.fmu.*{message}"):
        cosim.simulate(probe(2, edits, files), step=1, duration=1)
    assert not Path("runs").exists()


def test_a_file_that_is_no_zip_or_a_damaged_one(probe, write, cli):
    status, printed = cli("simulate", write("page.fmu", "<html>"), "--step", 1, "--duration", 1)
    assert (status, "not a zip" in printed) == (2, True)
    content = bytearray(probe().read_bytes())
    content[len(content) // 2] ^= 0xFF
    Path("probe.fmu").write_bytes(content)
    with pytest.raises(cosim.InputError, match="cannot unpack"):
        cosim.simulate("probe.fmu", step=1, duration=1)


@pytest.mark.skipif(sys.platform == "darwin", reason="links as Linux and Windows do")
@pytest.mark.parametrize("folder", [f"binaries/{fmpy.platform}", "resources/lib"])
def test_a_library_that_it_needs_is_found_inside_or_named(probe, simulate, write, data, folder, monkeypatch):
    if sys.platform == "win32":  # Wine never lets go of a library that failed to load
        monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    gain = Path(f"libgain{LIBRARY_SUFFIX}")
    naming = "-Wl,--out-implib,libgain.a" if sys.platform == "win32" else f"-Wl,-soname,{gain}"
    compile_files([write("gain.c", "double default_gain(void) { return 2; }")], gain, [naming])
    compile_files([data / "probe.c"], Path(f"probe{LIBRARY_SUFFIX}"), ["-DFMI=2", "-DNEEDS_LIBRARY", "-L."], ["gain"])
    files = {"binary": Path(f"probe{LIBRARY_SUFFIX}").read_bytes()}
    Path("elsewhere").mkdir()
    gain = gain.rename("elsewhere" / gain)
    with pytest.raises(cosim.InputError, match=rf"needs the shared library {gain.name}, which is missing"):
        simulate(probe(files=files))
    carrying = probe(files={**files, f"{folder}/{gain.name}": gain.read_bytes()})
    assert simulate(carrying)["x"][1] == pytest.approx(1 - np.exp(-2))
    if sys.platform == "win32":  # the others read their search path only as the process starts
        monkeypatch.setenv("PATH", str(gain.parent.resolve()), prepend=";")
        assert simulate(probe(files=files))["x"][1] == pytest.approx(1 - np.exp(-2))


def test_a_source_fmu_is_compiled(probe, fmi, simulate, data):
    files = {"binary": None, "sources/src/probe.c": (data / "probe.c").read_text(), "sources/unused.c": "not C"}
    edits = {}
    if fmi == 2:
        files["sources/src/probe.c"] = "#define FMI 2\n" + files["sources/src/probe.c"].replace("fmi2", "probe_fmi2")
        edits = {'Size="true"/>': 'Size="true"><SourceFiles><File name="src/probe.c"/></SourceFiles></CoSimulation>'}
    else:
        files["sources/buildDescription.xml"] = """<fmiBuildDescription fmiVersion="3.0">
        <BuildConfiguration modelIdentifier="probe"><SourceFileSet><SourceFile name="src/probe.c"/>
        <PreprocessorDefinition name="FMI" value="3"/></SourceFileSet></BuildConfiguration></fmiBuildDescription>"""
    np.testing.assert_allclose(simulate(probe(fmi, edits, files))["x"], SOLUTION)


@pytest.mark.parametrize(
    "edits",
    [
        {'unit="m"': 'unit="m" declaredType="Missing"'},
        {'variability="fixed"': 'variability="continuous"'},
        {'name="k"': 'name="k" colour="red"'},
        {'name="k"': 'name="k" description="R&D \x0c"'},
        {'dependencies="3"': 'dependencies="3  99"'},
        {'start="0.3"': 'start="NaN?"'},
        {'<Unknown index="1" ': '<Unknown index="77" '},
        {'<Unknown index="1" ': "<Unknown "},
    ],
)
def test_a_slightly_invalid_description_runs_with_a_warning(probe, simulate, edits):
    log = simulate(probe(edits=edits))
    np.testing.assert_allclose(log["x"], SOLUTION)
    assert ["invalid, but can be used" in event.message for event in log.events if event.kind == "warning"] == [True]


@given(st.data())
def test_a_description_is_read_or_refused_whatever_attribute_is_spoilt(probe, fmi, data):
    with zipfile.ZipFile(probe(fmi)) as archive:
        parts = archive.read("modelDescription.xml").split(b'"')
    for place in data.draw(st.lists(st.sampled_from(range(1, len(parts), 2)), min_size=1, max_size=20)):
        parts[place] = data.draw(st.sampled_from([b"", b"-1", b"1e999", b"99", b"x y", b"\xb0", b"true"]))
    try:
        assert parse(b'"'.join(parts)).variables
    except cosim.InputError as error:
        assert "Export it" in str(error)


def test_spaces_and_accents_in_paths(probe, fmi, simulate, scratch, monkeypatch):
    Path("Wärme netz").mkdir()
    (odd := scratch / "tëmp 100%").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(odd))
    np.testing.assert_allclose(simulate(probe(fmi, name="Wärme netz/é #1.fmu"))["x"], SOLUTION)
    odd.rmdir()


def test_two_instances_of_an_fmu_that_allows_one(probe, fmi):
    edits = {'"token"': '"single"', "<CoSimulation ": '<CoSimulation canBeInstantiatedOnlyOncePerProcess="true" '}
    fmu = probe(fmi, edits)
    ports = cosim.inspect(fmu).variables.values()

    def plant(k):
        bind = {port.name: f"{port.name}{k}" for port in ports if port.causality == "output"}
        hold = [port.name for port in ports if port.causality == "input"]
        return {"type": "fmu", "source": fmu, "parameters": {"k": k}, "bind": bind, "hold": hold}

    log = cosim.run({"step": 1, "duration": 4, "components": {"one": plant(1), "two": plant(2)}})
    for k in (1, 2):
        np.testing.assert_allclose(log[f"x{k}"], -np.expm1(-k * log.time))
