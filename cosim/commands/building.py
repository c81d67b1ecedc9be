"""Commands about compilers."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.commands.options import Commands, Overwrite


class Compiler(StrEnum):
    AUTO = "auto"
    BUILTIN = "builtin"


def build(
    plant: Annotated[str, typer.Argument(help="A Modelica file or package folder, or a shipped plant.")],
    model: Annotated[str | None, typer.Option(metavar="NAME", help="The model, if the file has several.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, like volumes=8.")
    ] = None,
    compiler: Annotated[Compiler, typer.Option(help="auto takes the built-in compiler.")] = Compiler.AUTO,
    output: Annotated[Path | None, typer.Option(metavar="X.fmu", help="By default it stays in the cache.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Build an FMU from Modelica, and print its path."""
    from cosim.settings import read_overrides

    typer.echo(
        cosim.build(plant, model=model, parameters=read_overrides(overrides), output=output, overwrite=overwrite)
    )


COMMANDS: Commands = {"build": build}
