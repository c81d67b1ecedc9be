"""Which Modelica compiler the tests get."""

import os

import pytest

from cosim.modelica.omc import find_local

pytest_plugins = ["probe_fmu", "stand_ins"]


@pytest.fixture(scope="session", autouse=True)
def built_in_compiler():
    """The ordinary tests mean the same on a machine that has OpenModelica."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COSIM_COMPILER", "builtin")
        yield


@pytest.fixture(autouse=True)
def real_openmodelica(request, monkeypatch):
    """A test marked `openmodelica` builds with it. The image sets COSIM_TEST_OPENMODELICA, so that none skips there."""
    if not request.node.get_closest_marker("openmodelica"):
        return
    if find_local() is None:
        end = pytest.fail if os.environ.get("COSIM_TEST_OPENMODELICA") else pytest.skip
        end("OpenModelica's omc is neither on the PATH nor under OPENMODELICAHOME")
    monkeypatch.setenv("COSIM_COMPILER", "openmodelica")
