import pytest


@pytest.fixture
def no_standard_library(monkeypatch):
    """As on a machine that has none, wherever this one keeps it."""
    monkeypatch.delenv("MODELICAPATH", raising=False)
    monkeypatch.setenv("COSIM_CACHE_DIR", "cache")
    for name in ("APPDATA", "HOME", "OPENMODELICAHOME", "PROGRAMFILES"):
        monkeypatch.setenv(name, name)
