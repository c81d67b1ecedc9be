"""Commands that read logs."""

from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.commands.options import Commands, Overwrite


def export(
    log: Annotated[Path, typer.Argument(metavar="RUN.h5")],
    output: Annotated[Path, typer.Argument(metavar="OUT.csv|.xlsx|.parquet")],
    overwrite: Overwrite = False,
) -> None:
    """Write a log's signals to a CSV, Excel or Parquet file."""
    typer.echo(cosim.export(log, output, overwrite=overwrite))


def report(
    logs: Annotated[list[Path], typer.Argument(metavar="RUN.h5...")],
    output: Annotated[Path | None, typer.Option(metavar="X.html", help="By default, beside the first log.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the HTML report of a log, or a comparison of several."""
    typer.echo(cosim.report(*logs, output=output, overwrite=overwrite))


COMMANDS: Commands = {"export": export, "report": report}
