"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

Commands = dict[str, Callable[..., None]]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
LogOutput = Annotated[Path | None, typer.Option(metavar="RUN.h5", help="The log. By default, a new file under runs/.")]
DURATION_HELP = "Seconds, or like 5min, 12h, 35d."
