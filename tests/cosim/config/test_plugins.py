from pathlib import Path

import pytest

import cosim

SOURCE = """import cosim
class C(cosim.Controller):
    outputs = {"T": cosim.Port("degC", "Büro"), "y": None}
    def step(self, time, inputs):
        return {"T": 20, "y": 1 / (2 - time)}
"""


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("c.py", SOURCE.replace("\n", "\r\n").encode("utf-16")),
        ("c.py", SOURCE.encode("utf-16-le")),
        ("c.py", SOURCE.encode("cp1252")),
        ("c.py", f"# coding: cp850\n{SOURCE}".encode("cp850")),
        ("c.PY", SOURCE.encode("utf-8-sig")),
    ],
    ids=["utf-16", "no mark", "windows", "declared", "capitals"],
)
def test_a_controller_loads_however_it_was_saved(name, data):
    Path(name).write_bytes(data)
    scenario = {"step": 1, "duration": 1, "components": {"c": {"type": f"{name}:C"}}}
    assert cosim.run(scenario).signals["T"].description == "Büro"
    with pytest.raises(cosim.RunError, match=rf"{name}, line [56]"):
        cosim.run(scenario, duration=3)
