"""This package's commands, which `cosim` finds under the entry point group `cosim.commands`."""

import math
import shlex
import statistics
from contextlib import nullcontext
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import cosim
import cosim_controllers

_DATA_SUFFIXES = (
    *(".h5", ".hdf5", ".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq", ".mat", ".mos", ".epw"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
)

Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a key of the plan.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]


class Mode(StrEnum):
    CALIBRATED = "calibrated"
    PAPER = "paper"


def _plan_and_data(sources: list[str], suffixes: tuple[str, ...]) -> tuple[str | None, list[str]]:
    data = [source for source in sources if source.lower().endswith(suffixes)]
    plans = [source for source in sources if source not in data]
    if len(plans) > 1:
        raise cosim.InputError(
            f"Give one TOML file here, not {' and '.join(plans)}. Data files end in {', '.join(suffixes)}."
        )
    return plans[0] if plans else None, data


def design(
    scenario: Annotated[str, typer.Argument(help='A scenario whose component of type "mpc" has no model yet.')],
    output: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write. A design in it goes on.")],
    under: Annotated[
        str | None, typer.Option(metavar="OTHER.toml", help="A scenario whose controller holds an unstable plant.")
    ] = None,
    data: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Records of the real plant, in place of an experiment.")
    ] = None,
    more_data: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the experiment, the training and the trials.")] = 0,
    workers: Annotated[int | None, typer.Option(metavar="N", min=1, help="By default one for each core.")] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start over, and replace the folder's design.")
    ] = False,
) -> None:
    """Design a supervised MPC for a plant: probe it, identify a model, tune, and write scenarios and a report."""
    if more_data and not data:
        raise cosim.InputError(f"Give one scenario. If {more_data[0]} holds records, put --data before it.")
    made = cosim_controllers.design(
        scenario,
        output,
        under=under,
        data=[*(data or []), *(more_data or [])],
        seed=seed,
        workers=workers,
        overwrite=overwrite,
        say=typer.echo,
    )
    typer.echo(f"\n{made}\nRun it with: cosim run {shlex.quote(made.supervised.as_posix())}")


def identify(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="[PLAN] [DATA]...",
            help="A plan (a TOML file, or a shipped one such as aroma), logs or tables, or both.",
        ),
    ],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the experiment and of the training.")] = 0,
    overrides: Overrides = None,
    output: Annotated[Path, typer.Option(metavar="MODEL.json", help="The model file.")] = Path("model.json"),
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Plot prediction against data.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a prediction model to data, and score it on unseen data."""
    plan, logs = _plan_and_data(sources, _DATA_SUFFIXES)
    if report and report.resolve() in [Path(path).resolve() for path in (str(output), *sources)]:
        raise cosim.InputError(f"{report} is the model or the data. Choose another name for the report.")
    new_model = cosim.new_file(output, overwrite, suffix=".json", inputs=sources)
    with new_model as scratch, cosim.progress_bar("identify") as progress:
        model = cosim_controllers.identify(
            plan, logs, seed=seed, overrides=overrides, progress=progress, report=report, overwrite=overwrite
        )
        model.save(scratch, overwrite=True)

    facts = model.provenance
    if "fit" in facts:
        _print_fits("Free-run FIT on unseen data:", facts["fit"])
    _print_fits(f"FIT over a horizon of {facts['horizon']} steps on unseen data:", facts["horizon_fit"])
    for name, value in facts.get("fitted", {}).items():
        typer.echo(f"Fitted: {name} = {value:.6g}")
    tried = ", ".join(f"{kind} {fit:.1f} %" for kind, fit in facts.get("tried", {}).items())
    typer.echo(f"Kind: {facts['kind']}. States: {model.states}." + (f" Tried: {tried}." if tried else ""))
    typer.echo(f"Model: {output}" + (f"\nReport: {report}" if report else ""))


def _print_fits(title: str, fits: dict[str, float | None]) -> None:
    scored = [fit for fit in fits.values() if fit is not None]
    width = max(map(len, [*fits, "mean"]))
    typer.echo(title)
    for name, fit in [*fits.items(), ("mean", statistics.fmean(scored) if scored else math.nan)]:
        typer.echo(f"  {name:<{width}}  " + ("constant in that data" if fit is None else f"{fit:5.1f} %"))


def baseline(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="PLAN [SCENARIO | DATA...]",
            help="A plan of features (a TOML file, or a shipped one such as aroma). Then a scenario to run in place "
            "of the plan's own, or logs and tables of acceptable operation.",
        ),
    ],
    duration: Annotated[str | None, typer.Option(metavar="D", help="Of the scenario's run.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the scenario's run.")] = 0,
    overrides: Overrides = None,
    output: Annotated[Path, typer.Option(metavar="BASELINE.json", help="The baseline file.")] = Path("baseline.json"),
    overwrite: Overwrite = False,
) -> None:
    """Make a baseline for the monitor, from a scenario or from data."""
    plan, *rest = sources
    if plan.lower().endswith(_DATA_SUFFIXES):
        raise cosim.InputError(f"Name the plan of features first, as in: cosim baseline aroma {plan}")
    scenario, data = _plan_and_data(rest, _DATA_SUFFIXES)
    new_baseline = cosim.new_file(output, overwrite, suffix=".json", inputs=sources)
    with new_baseline as scratch, cosim.progress_bar("baseline") as progress:
        made = cosim_controllers.make_baseline(
            plan, data, scenario=scenario, duration=duration, seed=seed, overrides=overrides, progress=progress
        )
        made.save(scratch, overwrite=True)
    facts = made.provenance
    typer.echo(f"{facts['windows']} windows from {cosim.format_duration(facts['seconds'])}, with {facts['gaps']} gaps.")
    width = max(map(len, made.definition.features))
    for name, *figures in zip(made.definition.features, made.paper.mean, made.lowest, made.highest, strict=True):
        typer.echo(f"  {name:<{width}}  " + "mean {:<10.4g} from {:<10.4g} to {:.4g}".format(*figures))
    typer.echo(
        f"Thresholds for 5 % of false alarms: calibrated {made.threshold():.2f}, paper {made.threshold('paper'):.2f}"
    )
    typer.echo(f"Baseline: {output}")


def monitor(
    data: Annotated[Path, typer.Argument(metavar="RUN.h5|FILE.csv")],
    baseline: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A baseline, or a shipped plant. By default, the one that a log's run had."),
    ] = None,
    mode: Annotated[Mode, typer.Option(help="How to score.")] = Mode.CALIBRATED,
    false_alarm_rate: Annotated[float, typer.Option(metavar="SHARE", help="Of windows, from 0.001 to 0.5.")] = 0.05,
    output: Annotated[Path | None, typer.Option(metavar="SCORES.csv", help="Write each window's score.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Score a finished log, or a table from a real plant, against a baseline."""
    with cosim.new_file(output, overwrite, suffix=".csv", inputs=[data]) if output else nullcontext() as scratch:
        scores = cosim_controllers.monitor(data, baseline, mode=mode.value, false_alarm_rate=false_alarm_rate)
        if scratch:
            scores.save(scratch, overwrite=True)
    for start, end, kind, message in scores.episodes:
        typer.echo(
            f"{cosim.format_duration(start)} to {cosim.format_duration(end)}, {kind.replace('_', ' ')}: {message}"
        )
    scored = sum(not math.isnan(t2) for t2 in scores.t2)
    typer.echo(
        f"Of {scored} windows, {scores.degraded.sum() / scored:.1%} are over the threshold of {scores.threshold:.2f}, "
        f"and {scores.outside_baseline.sum() / scored:.1%} outside the baseline's range."
    )
