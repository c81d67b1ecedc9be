"""Commands about compilers."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.commands.options import Commands, Overwrite


class Compiler(StrEnum):
    AUTO = "auto"
    OPENMODELICA = "openmodelica"
    BUILTIN = "builtin"


def build(
    plant: Annotated[str, typer.Argument(help="A Modelica file or package folder, or a shipped plant.")],
    model: Annotated[str | None, typer.Option(metavar="NAME", help="The model, if the file has several.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, like volumes=8.")
    ] = None,
    libraries: Annotated[
        list[str] | None,
        typer.Option("--library", metavar="LIBRARY", help="A file, a package folder, or a name like Modelica@4.0.0."),
    ] = None,
    compiler: Annotated[
        Compiler | None, typer.Option(help="By default $COSIM_COMPILER, or auto: OpenModelica where it is present.")
    ] = None,
    timeout: Annotated[str, typer.Option(metavar="D", help="The time limit of OpenModelica.")] = "10min",
    output: Annotated[Path | None, typer.Option(metavar="X.fmu", help="By default it stays in the cache.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Build an FMU from Modelica, and print its path."""
    from cosim.config.settings import read_overrides

    fmu = cosim.build(
        plant,
        model=model,
        parameters=read_overrides(overrides),
        libraries=libraries or (),
        compiler=compiler.value if compiler else None,
        timeout=timeout,
        output=output,
        overwrite=overwrite,
    )
    typer.echo(fmu)


def doctor() -> None:
    """Show which compilers and extras were found, and how to get the rest."""
    findings = cosim.doctor()
    width = max(len(finding.name) for finding in findings)
    for finding in findings:  # not a table, which would wrap the commands that are there to be copied
        mark = typer.style("found  ", fg="green") if finding.found else typer.style("missing", fg="yellow")
        typer.echo(f"{finding.name:{width}}  {mark}  {finding.detail}".replace("\n", "\n" + " " * (width + 11)))


def install_msl(
    source: Annotated[
        str | None, typer.Option("--from", metavar="ADDRESS|FILE", help="Another copy of the release's archive.")
    ] = None,
) -> None:
    """Download the Modelica Standard Library into the cache, for both compilers."""
    typer.echo(cosim.install_msl(source))


COMMANDS: Commands = {"build": build, "install-msl": install_msl, "doctor": doctor}
