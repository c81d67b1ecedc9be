"""This package's commands, which `cosim` finds under the entry point group `cosim.commands`."""

import math
import statistics
from pathlib import Path
from typing import Annotated

import typer

import cosim
import cosim_controllers


def identify(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="[PLAN] [RUN.h5]...", help="A plan (a TOML file, or a shipped one such as aroma), logs, or both."
        ),
    ],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the experiment and of the training.")] = 0,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a key of the plan, like states=20.")
    ] = None,
    output: Annotated[Path, typer.Option(metavar="MODEL.json", help="The model file.")] = Path("model.json"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the model file if it exists.")] = False,
) -> None:
    """Train a GRU prediction model, and score it on unseen data."""
    logs = [source for source in sources if source.lower().endswith((".h5", ".hdf5"))]
    plans = [source for source in sources if source not in logs]
    if len(plans) > 1:
        raise cosim.InputError(f"Give one plan, not {' and '.join(plans)}. The name of a log ends in .h5.")
    with cosim.new_file(output, overwrite) as scratch, cosim.progress_bar("identify") as progress:
        plan = plans[0] if plans else None
        model = cosim_controllers.identify(plan, logs, seed=seed, overrides=overrides, progress=progress)
        model.save(scratch, overwrite=True)

    fits = model.provenance["fit"]
    scored = [fit for fit in fits.values() if fit is not None]
    width = max(map(len, [*fits, "mean"]))
    typer.echo("Free-run FIT on unseen data:")
    for name, fit in [*fits.items(), ("mean", statistics.fmean(scored) if scored else math.nan)]:
        typer.echo(f"  {name:<{width}}  " + ("constant in that data" if fit is None else f"{fit:5.1f} %"))
    typer.echo(f"Model: {output}")
