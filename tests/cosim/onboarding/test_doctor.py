import re
from importlib import metadata

import cosim
from cosim.modelica.omc import GET_OMC


def findings():
    return {finding.name: finding for finding in cosim.doctor()}


def test_a_bare_machine_is_told_how_to_get_the_rest(machine, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path))

    def without_torch(name):
        if name == "torch":
            raise metadata.PackageNotFoundError(name)
        return "1.2"

    monkeypatch.setattr(metadata, "version", without_torch)
    status, printed = cli("doctor")
    assert status == 0
    for line in (
        r"C compiler +found +\S+",
        r"Built-in compiler +found .*rumoca 1.2",
        f"OpenModelica +missing +{re.escape(GET_OMC)}",
        r"Standard Library +missing .*cosim install-msl",
        r"Container engine +missing +Install Docker or Podman",
        r"Extra 'train' +missing .*python.* -m pip install .*\[train\]",
        r"Extra 'zig' +found +ziglang 1.2",
        r"Default compiler +found +the built-in one",
    ):
        assert re.search(f"^{line}", printed, re.MULTILINE), printed


def test_it_finds_openmodelica_the_engine_and_the_image(stand_in_omc, monkeypatch):
    engine = stand_in_omc.add("podman")
    found = findings()
    assert found["OpenModelica"].detail.startswith(stand_in_omc.version)
    assert found["Default compiler"].detail == found["OpenModelica"].detail
    assert found["Container engine"].detail == str(engine)
    assert found["Image"].found

    monkeypatch.setenv("STAND_IN_HAS_IMAGE", "")
    assert "podman build --file docker/Dockerfile --tag fmu-cosim ." in findings()["Image"].detail


def test_what_is_broken_is_a_finding_not_an_error(stand_in_omc, monkeypatch):
    stand_in_omc.set("broken")
    monkeypatch.setenv("CC", "no-such-cc")
    monkeypatch.setenv("COSIM_COMPILER", "dymola")
    found = findings()
    for name, words in (("OpenModelica", "127"), ("C compiler", "no-such-cc"), ("Default compiler", "dymola")):
        assert not found[name].found
        assert words in found[name].detail
