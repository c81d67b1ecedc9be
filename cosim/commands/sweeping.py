"""The command for many runs."""

from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.commands.options import DURATION_HELP, Commands

_GRID_HELP = "Try each value: 3,6,12 or 1..5 or 'linspace(0,1,5)' or 'geomspace(1,100,3)'. Repeat for more keys."
_RANDOM_HELP = "Draw from 'uniform(A,B)', 'loguniform(A,B)', 'normal(MEAN,SD)', 'integers(A,B)' or 'choice(A,B,C)'."


def sweep(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a shipped scenario such as aroma.")],
    grid: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUES", help=_GRID_HELP)] = None,
    random: Annotated[list[str] | None, typer.Option(metavar="KEY=DISTRIBUTION", help=_RANDOM_HELP)] = None,
    samples: Annotated[int | None, typer.Option(metavar="N", help="How many draws of the --random keys.")] = None,
    sample_seed: Annotated[int, typer.Option(metavar="N", help="Seed of those draws.")] = 0,
    seeds: Annotated[
        str | None, typer.Option(metavar="N", help="Run each with seeds 0 to N-1, or with those of 1..8 or 1,5,9.")
    ] = None,
    duration: Annotated[str | None, typer.Option(metavar="D", help=DURATION_HELP)] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a key for all cases.")
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="FOLDER", help="By default, runs/SCENARIO-sweep.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Drop the folder's results, and start over.")] = False,
    keep_logs: Annotated[bool, typer.Option("--logs/--no-logs", help="Keep the log of each case.")] = True,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Local processes. By default, one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    include: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="A further file or folder that your code reads.")
    ] = None,
    timeout: Annotated[str | None, typer.Option(metavar="D", help="Stop a case after this much wall time.")] = None,
) -> None:
    """Run a scenario over a grid, random samples and seeds.

    Leaves a table of KPIs and a report. Run it again to do only the cases that are missing or failed.
    """
    from cosim.commands import terminal
    from cosim.sweeping import workflow
    from cosim.sweeping.cases import read_assignments

    with cosim.progress_bar(scenario, counted="cases") as progress:
        result = workflow.sweep(
            scenario,
            grid=read_assignments("--grid", grid),
            random=read_assignments("--random", random),
            samples=samples,
            sample_seed=sample_seed,
            seeds=seeds,
            duration=duration,
            overrides=overrides,
            output=output,
            overwrite=overwrite,
            keep_logs=keep_logs,
            workers=workers,
            scheduler=scheduler,
            include=include or (),
            timeout=timeout,
            progress=progress,
        )
    terminal.print_sweep(result)
    if result.failed:
        raise cosim.RunError(f"{len(result.failed)} of {len(result)} cases failed. Run it again to retry only those.")


COMMANDS: Commands = {"sweep": sweep}
