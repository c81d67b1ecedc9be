"""Commands that run scenarios."""

from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.commands.options import DURATION_HELP, Commands, LogOutput, Overwrite


def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a shipped scenario such as aroma.")],
    duration: Annotated[str | None, typer.Option(metavar="D", help=DURATION_HELP)] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Seed of all random signals.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a key, like controller.blocks=12.")
    ] = None,
    output: LogOutput = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run in --output, or else with its latest under runs/.")
    ] = False,
    branch: Annotated[
        Path | None, typer.Option(metavar="OLD.h5", help="Take over from this log, with other settings.")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="D", help="The time of the branch. By default, the log's end.")
    ] = None,
    write_report: Annotated[bool, typer.Option("--report/--no-report", help="Write a report beside the log.")] = True,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario, and leave a log and a report."""
    from cosim.commands import terminal
    from cosim.support.files import check_output

    if output and write_report:
        if not resume:
            check_output(output, overwrite, suffix=".h5", inputs=[scenario])
        check_output(output.with_suffix(".html"), overwrite or (resume and output.exists()), inputs=[scenario])
    with cosim.progress_bar(scenario) as progress:
        log = cosim.run(
            scenario,
            duration=duration,
            seed=seed,
            overrides=overrides,
            output=output,
            overwrite=overwrite,
            resume=resume,
            branch=branch,
            at=at,
            progress=progress,
        )
    terminal.print_summary(log)
    if write_report:
        typer.echo(f"Report: {cosim.report(log, overwrite=overwrite or resume)}")


def list_shipped() -> None:
    """List the shipped scenarios, plants and component types."""
    from cosim.commands import terminal

    terminal.print_catalogue()


COMMANDS: Commands = {"run": run, "list": list_shipped}
