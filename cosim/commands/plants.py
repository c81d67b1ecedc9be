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


class Interpolation(StrEnum):
    HOLD = "hold"
    LINEAR = "linear"


class Bounds(StrEnum):
    STOP = "stop"
    WARN = "warn"


_Plant = Annotated[str, typer.Argument(help="An FMU, a Modelica file, or a shipped plant such as aroma.")]
_Model = Annotated[str | None, typer.Option(metavar="NAME", help="The Modelica model, if the source has several.")]
_Inputs = Annotated[
    Path | None, typer.Option(metavar="FILE.csv", help="A column 'time' in seconds, and one for each input.")
]
_Parameters = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or a start value.")
]
_Suggested = Annotated[str | None, typer.Option(metavar="D", help=f"{DURATION_HELP} By default, the FMU's suggestion.")]


def simulate(
    plant: _Plant,
    step: Annotated[str, typer.Option(metavar="D", help=DURATION_HELP)],
    duration: Annotated[str, typer.Option(metavar="D", help=DURATION_HELP)],
    start: _Suggested = None,
    inputs: _Inputs = None,
    interpolation: Annotated[Interpolation, typer.Option(help="Between the rows of --inputs.")] = Interpolation.HOLD,
    parameters: _Parameters = None,
    mean: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Log its mean over each step too.")] = None,
    expose: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Log an inner variable too.")] = None,
    model: _Model = None,
    interface: Annotated[Interface, typer.Option(help="Model Exchange or Co-Simulation.")] = Interface.AUTO,
    tolerance: Annotated[float | None, typer.Option(metavar="X", help="The solver's relative tolerance.")] = None,
    max_step: Annotated[str | None, typer.Option(metavar="D", help="The longest sub-step.")] = None,
    bounds: Annotated[Bounds, typer.Option(help="What an output beyond its declared bounds does.")] = Bounds.STOP,
    isolate: Annotated[bool, typer.Option("--isolate", help="Run the FMU in a child process.")] = False,
    timeout: Annotated[
        str | None, typer.Option(metavar="D", help="Isolate, and allow each step this wall time. By default 60 s.")
    ] = None,
    debug_logging: Annotated[bool, typer.Option("--debug-logging", help="Log all of the FMU's messages.")] = False,
    output: LogOutput = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a plant in open loop."""
    from cosim.commands import terminal

    with cosim.progress_bar(plant) as progress:
        log = cosim.simulate(
            plant,
            step=step,
            duration=duration,
            start=start,
            inputs=inputs,
            parameters=parameters,
            interpolation=interpolation.value,
            expose=expose or (),
            mean=mean,
            model=model,
            interface=interface.value,
            tolerance=tolerance,
            max_step=max_step,
            bounds=bounds.value,
            isolate=isolate,
            timeout=timeout,
            debug_logging=debug_logging,
            output=output,
            overwrite=overwrite,
            progress=progress,
        )
    terminal.print_summary(log)


def inspect(
    plant: _Plant,
    check: Annotated[bool, typer.Option("--check", help="Run it, compare with smaller steps, and advise.")] = False,
    step: _Suggested = None,
    duration: _Suggested = None,
    inputs: _Inputs = None,
    parameters: _Parameters = None,
    model: _Model = None,
    everything: Annotated[bool, typer.Option("--all", help="List every variable.")] = False,
) -> None:
    """List an FMU's variables, capabilities and problems."""
    found = cosim.inspect(
        plant, model=model, parameters=parameters, check=check, step=step, duration=duration, inputs=inputs
    )
    typer.echo(found.text(everything=everything))


def init(
    plant: _Plant,
    output: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the files.")] = Path(),
    model: _Model = None,
    mpc: Annotated[bool, typer.Option("--mpc", help="Write one scenario, as a start for `cosim design`.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a scenario and a controller for a plant, ready to run."""
    from cosim.support.shell import command_line

    scenario, *controller = cosim.init(plant, model=model, output=output, overwrite=overwrite, mpc=mpc)
    typer.echo(f"Scenario: {scenario}")
    if mpc:
        arguments = f"{command_line(scenario)} --output {command_line(scenario.with_name(f'{scenario.stem}-design'))}"
        typer.echo(f"Correct its lines marked GUESS. Then: cosim design {arguments}")
    else:
        typer.echo(f"Controller: {controller[0]}\nRun it with: cosim run {command_line(scenario)}")


COMMANDS: Commands = {"simulate": simulate, "inspect": inspect, "init": init}
