import json
import shlex
import shutil
import sys
import uuid
from pathlib import Path

import pytest


class StandIns:
    """A machine with a C compiler, and with neither OpenModelica nor a container engine until a test adds them."""

    def __init__(self, folder, monkeypatch):
        self._folder, self._monkeypatch = folder, monkeypatch
        (folder / "bin").mkdir(parents=True)
        for name in ("cc", "as", "ld", "sh", "tar", "cat", "mktemp"):
            if program := shutil.which(name):
                (folder / "bin" / name).symlink_to(program)
        for name in ("OPENMODELICAHOME", "OPENMODELICALIBRARY", "MODELICAPATH", "COSIM_IMAGE", "COSIM_COMPILER"):
            monkeypatch.delenv(name, raising=False)
        for name, place in (("PATH", "bin"), ("STAND_IN_CALLS", "calls"), ("STAND_IN_IMAGE", "image"), ("TMPDIR", "")):
            monkeypatch.setenv(name, str(folder / place))
        self.set(version=f"OpenModelica stand-in {folder}")  # tests share the cache, but none of these FMUs

    def add(self, name, folder="bin"):
        program = self._folder / folder / name
        program.parent.mkdir(parents=True, exist_ok=True)
        command = shlex.join([sys.executable, str(Path(__file__).with_name("stand_in_omc.py")), name])
        program.write_text(f'#!/bin/sh\nexec {command} "$@"\n', encoding="utf-8")
        program.chmod(0o755)
        return program

    def set(self, behaviour="success", version=None):
        self._monkeypatch.setenv("STAND_IN", behaviour)
        if version:
            self.version = version
            self._monkeypatch.setenv("STAND_IN_VERSION", version)

    def calls(self, tool="omc"):
        file = self._folder / "calls"
        lines = file.read_text(encoding="utf-8").splitlines() if file.exists() else []
        return [call for call in map(json.loads, lines) if call["tool"] == tool]


@pytest.fixture
def machine(tmp_path_factory, monkeypatch):
    if sys.platform == "win32":
        pytest.skip("the stand-ins are shell scripts")
    return StandIns(tmp_path_factory.mktemp("machine").resolve() / uuid.uuid4().hex[:8], monkeypatch)


@pytest.fixture
def stand_in_omc(machine):
    machine.add("omc")
    return machine
