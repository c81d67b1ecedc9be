"""Commands that work on one plant."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.commands.options import DURATION_HELP, Commands, LogOutput, Overwrite


class Interface(StrEnum):
    AUTO = "auto"
    ME = "me"
    CS = "cs"


def simulate(
    plant: Annotated[str, typer.Argument(help="An FMU, a Modelica file, or a shipped plant such as aroma.")],
    step: Annotated[str, typer.Option(metavar="D", help=DURATION_HELP)],
    duration: Annotated[str, typer.Option(metavar="D", help=DURATION_HELP)],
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


COMMANDS: Commands = {"simulate": simulate}
