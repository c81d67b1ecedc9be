import re
import runpy
from pathlib import Path

import cosim_controllers

import cosim

DOCS = Path(__file__).parent.parent / "docs"


def headings(page):
    return set(re.findall(r"(?m)^###+ `(.+)`$", page))


def test_the_reference_has_every_public_name_and_method():
    written = headings((DOCS / "api.md").read_text(encoding="utf-8"))
    names = {f"{package.__name__}.{name}" for package in (cosim, cosim_controllers) for name in package.__all__}
    current = headings(runpy.run_path(str(DOCS / "write_api.py"))["page"]())
    assert names <= current
    assert written == current, "Run: python docs/write_api.py"
