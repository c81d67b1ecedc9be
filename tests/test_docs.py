"""The examples in the docs run as they are written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def examples():
    """Those of today's pages and of released ones. A page that has not changed since its release runs once."""
    found = {}
    for page in [*sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("tests/data/released/*.md"))]:
        blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
        if any(language in ("sh", "python") for language, _, _ in blocks):
            found.setdefault(tuple(block for block in blocks if block[1] or block[0] in ("sh", "python")), page.name)
    return [pytest.param(blocks, id=name) for blocks, name in found.items()]


@pytest.mark.parametrize("blocks", examples())
def test_a_pages_examples_run(blocks, write, cli):
    for language, title, code in blocks:
        if title:
            write(title, code)
        elif language == "python":
            assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
        elif language == "sh":
            for line in code.splitlines():
                status, printed = cli(*shlex.split(line, comments=True)[1:])
                assert status == 0, printed


def test_every_link_leads_to_a_page_and_a_heading():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"(?s)```.*?```|`[^`\n]+`", "", page.read_text(encoding="utf-8"))
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (page, anchor)


def test_the_text_names_each_file_of_an_example():
    """Most viewers hide a block's title."""
    for page in ROOT.glob("docs/*.md"):
        text = page.read_text(encoding="utf-8")
        prose = BLOCK.sub("", text)
        assert [title for _, title, _ in BLOCK.findall(text) if title not in prose] == [], page.name
