import json
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import cosim
from cosim.support.shell import command_line, split_command


def test_this_systems_shell_reads_a_command_as_it_was_meant():
    words = ["plain.toml", "my plant/é.toml", ".[train]", "it's", "a&b", "k=[0.6, 1.4]", r"C:\new\x", "$HOME"]
    line = command_line(sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))", *words)
    assert json.loads(subprocess.run(line, shell=True, capture_output=True, check=True).stdout) == words


def test_windows_keeps_its_backslashes_and_gets_no_single_quotes(monkeypatch):
    line, words = r'"C:\Program Files\gcc.exe" -IC:\new', [r"C:\Program Files\gcc.exe", r"-IC:\new"]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        results = split_command(line), command_line(*words)
    assert results == (words, line)


@pytest.mark.parametrize(("is_editable", "is_there"), [(True, True), (False, True), (False, False)])
def test_an_extra_comes_from_the_clone_into_this_python(write, monkeypatch, is_editable, is_there):
    clone = Path("my clone").resolve()
    if is_there:
        write(clone / "pyproject.toml", "")
    noted = write("info/direct_url.json", json.dumps({"url": clone.as_uri(), "dir_info": {"editable": is_editable}}))
    monkeypatch.setattr(metadata, "distributions", lambda name: [metadata.Distribution.at(noted.parent)])
    words = split_command(cosim.install_hint("train").removesuffix(" (in a clone of cosim)"))
    assert words == [
        sys.executable,
        "-m",
        "pip",
        "install",
        *["-e"] * is_editable,
        f"{clone if is_there else '.'}[train]",
    ]
