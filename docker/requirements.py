"""Print all that a pyproject.toml needs, so that the image can install it before it has the sources."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    print(*(line for line in group if not line.startswith(project["name"])), sep="\n")
