"""The command line. Each command is a thin layer over a Python call, and imports it late so that `--help` is quick."""

import io
import sys
import warnings
from enum import StrEnum
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.errors import CosimError, InputError, describe

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


class Interface(StrEnum):
    AUTO = "auto"
    ME = "me"
    CS = "cs"


class Compiler(StrEnum):
    AUTO = "auto"
    BUILTIN = "builtin"


Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
LogOutput = Annotated[Path | None, typer.Option(metavar="RUN.h5", help="The log. By default, a new file under runs/.")]
_DURATION_HELP = "Seconds, or like 5min, 12h, 35d."


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cosim {version('fmu-cosim')}")
        raise typer.Exit


@app.callback()
def _options(
    debug: Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")] = False,
    show_version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Close the loop around an FMU or a Modelica plant. Start with: cosim run aroma"""


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a shipped scenario such as aroma.")],
    duration: Annotated[str | None, typer.Option(metavar="D", help=_DURATION_HELP)] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Seed of all random signals.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a key, like controller.blocks=12.")
    ] = None,
    output: LogOutput = None,
    write_report: Annotated[bool, typer.Option("--report/--no-report", help="Write a report beside the log.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario, and leave a log and a report."""
    from cosim import terminal
    from cosim.files import check_output

    if output and write_report:
        check_output(output, overwrite)
        if check_output(output.with_suffix(".html"), overwrite) == output:
            raise InputError(f"{output}: that is the name of the report. Name the log like run.h5.")
    with cosim.progress_bar(scenario) as progress:
        log = cosim.run(
            scenario,
            duration=duration,
            seed=seed,
            overrides=overrides,
            output=output,
            overwrite=overwrite,
            progress=progress,
        )
    terminal.print_summary(log)
    if write_report:
        typer.echo(f"Report: {cosim.report(log, overwrite=overwrite)}")


@app.command()
def simulate(
    plant: Annotated[str, typer.Argument(help="An FMU, a Modelica file, or a shipped plant such as aroma.")],
    step: Annotated[str, typer.Option(metavar="D", help=_DURATION_HELP)],
    duration: Annotated[str, typer.Option(metavar="D", help=_DURATION_HELP)],
    inputs: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="A column 'time' in seconds, and one for each input.")
    ] = None,
    interface: Annotated[Interface, typer.Option(help="Model Exchange or Co-Simulation.")] = Interface.AUTO,
    output: LogOutput = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a plant in open loop."""
    from cosim import terminal

    with cosim.progress_bar(plant) as progress:
        log = cosim.simulate(
            plant,
            step=step,
            duration=duration,
            inputs=inputs,
            interface=interface.value,
            output=output,
            overwrite=overwrite,
            progress=progress,
        )
    terminal.print_summary(log)


@app.command()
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


@app.command()
def export(
    log: Annotated[Path, typer.Argument(metavar="RUN.h5")],
    output: Annotated[Path, typer.Argument(metavar="OUT.csv")],
    overwrite: Overwrite = False,
) -> None:
    """Write a log's signals to a CSV file."""
    typer.echo(cosim.export(log, output, overwrite=overwrite))


@app.command()
def report(
    logs: Annotated[list[Path], typer.Argument(metavar="RUN.h5...")],
    output: Annotated[Path | None, typer.Option(metavar="X.html", help="By default, beside the first log.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the HTML report of a log, or a comparison of several."""
    typer.echo(cosim.report(*logs, output=output, overwrite=overwrite))


@app.command("list")
def list_shipped() -> None:
    """List the shipped scenarios, plants and component types."""
    from cosim import terminal

    terminal.print_catalogue()


for _point in entry_points(group="cosim.commands"):
    app.command(_point.name)(_point.load())


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 for bad input, 1 for a failure and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a unit such as K·h must not fail a run on an ASCII terminal
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app([word for word in arguments if word != "--debug"], prog_name="cosim")
    except Exception as error:
        if "--debug" in arguments:
            import traceback

            traceback.print_exc()
        hint = [] if isinstance(error, CosimError) or "--debug" in arguments else ["Add --debug for the traceback."]
        typer.echo("\n".join([f"Error: {describe(error)}", *getattr(error, "__notes__", []), *hint]), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
