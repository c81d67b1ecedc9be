"""`cosim install-msl`, with a small library of ours pinned in the real one's place, and a server on loopback."""

import functools
import http.server
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.modelica import standard_library

FILES = {
    "LICENSE": b"For tests",
    "Modelica/package.mo": b'package Modelica constant Real rate = 3; annotation(revisionId="$Format:%h$");'
    b" end Modelica;",
}
MODEL = "model M output Real y(start=0, fixed=true); equation der(y) = Modelica.rate; end M;"


@pytest.fixture
def address(tmp_path, monkeypatch):
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("MODELICAPATH", raising=False)
    monkeypatch.setattr(standard_library, "_SHA256", standard_library._digest(FILES))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def pack(kind="gztar", edit=(b"$Format:%h$", b"8ae3d35 2025-05-23 15:00:00 +0000")):
    for name, content in {**FILES, "Modelica/Resources/Images/a.png": b"left out"}.items():
        file = Path("tree/top", name)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content.replace(*edit))
    return Path(shutil.make_archive("library", kind, "tree", "top")).name


@pytest.mark.parametrize("kind", ["gztar", "zip"])
def test_the_library_is_downloaded_once_and_then_found(kind, address, cli, write):
    assert cli("install-msl", "--from", f"{address}/{pack(kind)}")[0] == 0
    folder = cosim.install_msl(f"{address}/not-asked-again")
    assert {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()} == set(FILES)
    np.testing.assert_allclose(cosim.simulate(write("M.mo", MODEL), step=1, duration=2)["y"], [0, 3, 6])


def test_a_file_serves_in_place_of_an_address(address):
    assert (cosim.install_msl(pack()) / "LICENSE").read_bytes() == FILES["LICENSE"]


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [("changed", 2, "SHA-256"), ("cut", 2, "not a whole"), ("missing", 1, "--from FILE")],
)
def test_a_wrong_download_installs_nothing(fault, status, message, address, cli):
    archive = Path(pack(edit=(b"= 3", b"= 4")) if fault == "changed" else pack())
    if fault == "cut":
        archive.write_bytes(archive.read_bytes()[:100])
    if fault == "missing":
        archive.unlink()
    code, printed = cli("install-msl", "--from", f"{address}/{archive}")
    assert code == status
    assert message in printed
    assert not standard_library.installed_folder().exists()
