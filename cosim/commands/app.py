"""The commands, and how an error ends them."""

import io
import sys
import warnings
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from cosim.commands import building, plants, results, running, sweeping
from cosim.support.errors import CosimError, InputError, describe

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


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


for _module in (running, sweeping, plants, building, results):
    for _name, _command in _module.COMMANDS.items():
        app.command(_name)(_command)
for _point in entry_points(group="cosim.commands"):
    app.command(_point.name)(_point.load())


def _follows_ctrl_c(error: BaseException | None) -> bool:
    """A library that is interrupted while it loads may raise an error of its own."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _follows_ctrl_c(error.__context__))


def execute(arguments: list[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a unit such as K·h must not fail a run on an ASCII terminal
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app([word for word in arguments if word != "--debug"], prog_name="cosim")
    except Exception as error:
        if not isinstance(error, CosimError) and _follows_ctrl_c(error):
            sys.exit(130)
        if "--debug" in arguments:
            import traceback

            traceback.print_exc()
        hint = [] if isinstance(error, CosimError) or "--debug" in arguments else ["Add --debug for the traceback."]
        typer.echo("\n".join([f"Error: {describe(error)}", *getattr(error, "__notes__", []), *hint]), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
