"""`cosim inspect`: what an FMU has, what it can do, and what is wrong with it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cosim.config.settings import Overrides, read_overrides
from cosim.fmu import binary, method, openmodelica
from cosim.fmu.archive import Archive
from cosim.fmu.description import Description, Interface
from cosim.fmu.parameters import configure
from cosim.fmu.variables import Variable
from cosim.onboarding import accuracy
from cosim.support.durations import Duration
from cosim.support.errors import InputError, listing
from cosim.support.files import StrPath

_CAPABILITIES = {
    "canHandleVariableCommunicationStepSize": "variable step",
    "canGetAndSetFMUState": "gets and sets its state",
    "canSerializeFMUState": "serialises its state",
    "providesDirectionalDerivative": "directional derivatives",
    "providesDirectionalDerivatives": "directional derivatives",
    "hasEventMode": "event mode",
    "mightReturnEarlyFromDoStep": "may return early",
    "canBeInstantiatedOnlyOncePerProcess": "one instance in a process",
    "needsExecutionTool": "needs its tool",
}
_GROUPS = {
    "Inputs": ("input",),
    "Outputs": ("output",),
    "Parameters": ("structuralParameter", "parameter"),
    "Inner variables": ("calculatedParameter", "local", "independent"),
}
_MOST_PARAMETERS = 40


@dataclass(frozen=True)
class Inspection:
    """What `inspect` found. Print it for the command's text."""

    facts: Mapping[str, str]
    variables: Mapping[str, Variable]
    problems: Sequence[str]
    trials: Sequence[accuracy.Trial] = ()
    advice: Sequence[str] = ()

    def __str__(self) -> str:
        return self.text()

    def text(self, *, everything: bool = False) -> str:
        """Inner variables, and parameters past the first 40, are only counted unless `everything` is set."""
        parts = [_aligned(list(self.facts.items()))]
        for title, causalities in _GROUPS.items():
            group = [variable for variable in self.variables.values() if variable.causality in causalities]
            most = None if everything else {"Parameters": _MOST_PARAMETERS, "Inner variables": 0}.get(title)
            rows = [_row(variable) for variable in group[:most]]
            lines = [f"{title} ({len(group)})"]
            if rows:
                lines.append(_aligned([("Name", "Type", "Unit", "Start", "Bounds", "Description"), *rows], "  "))
            if len(rows) < len(group):
                lines.append(f"  --all lists {'the rest' if rows else 'them'}.")
            parts.append("\n".join(lines))
        parts.append(_bullets("Problems", self.problems or ["None found."]))
        if self.trials:
            rows = [(trial.label, trial.outcome) for trial in self.trials]
            parts.append("Check\n" + _aligned([("Settings", "Largest error, as a share of the range"), *rows], "  "))
        if self.advice:
            parts.append(_bullets("Advice", self.advice))
        return "\n\n".join(parts)


def inspect(
    plant: StrPath,
    *,
    model: str | None = None,
    parameters: Overrides = None,
    check: bool = False,
    step: Duration | None = None,
    duration: Duration | None = None,
    inputs: StrPath | None = None,
) -> Inspection:
    """Describe an FMU, a Modelica model or a shipped plant. None of the FMU's code runs unless `check` is set.

    `check` runs it in a child process, at `step` for `duration` under `inputs`, and again with smaller sub-steps.
    """
    if not check and (step, duration, inputs) != (None, None, None):
        raise InputError("--step, --duration and --inputs are for the check. Add --check.")
    given = read_overrides(parameters)
    archive, description, _, _ = configure(Path(plant), model, given)
    trials, advice = (
        accuracy.check(Path(plant), archive, step, duration, inputs=inputs, model=model, parameters=given)
        if check
        else ([], [])
    )
    variables = {variable.name: variable for variable in description.parameters} | dict(description.variables)
    return Inspection(_facts(archive, description), variables, list(_problems(archive)), trials, advice)


def _facts(archive: Archive, description: Description) -> dict[str, str]:
    experiment = ", ".join(
        f"{key} {value:g}" for key, value in vars(description.experiment).items() if value is not None
    )
    facts = {
        "Model": description.name,
        "Description": description.text,
        "FMI version": description.version,
        "Exported by": description.tool,
        "Platforms": ", ".join(binary.platforms(archive) + ["C sources"] * binary.has_sources(archive)) or "none",
        **{method.INTERFACE_NAMES[key]: _abilities(interface) for key, interface in description.interfaces.items()},
        "Runs by default": method.INTERFACE_NAMES[method.choose_interface(archive)] if description.interfaces else "",
        "States": f"{description.state_count}, with {description.indicator_count} event indicators",
        "Suggests": experiment,
    }
    return {key: value for key, value in facts.items() if value}


def _abilities(interface: Interface) -> str:
    fixed = [f"fixed inner step of {interface.internal_step:g} s"] if interface.internal_step else []
    return ", ".join(["yes", *(words for flag, words in _CAPABILITIES.items() if interface.has(flag)), *fixed])


def _problems(archive: Archive) -> Iterator[str]:
    description = archive.description
    if not description.interfaces:
        yield "It offers neither Model Exchange nor Co-Simulation, so it cannot run here."
    else:
        interface = description.interfaces[method.choose_interface(archive)]
        if not binary.carried_binary(archive, interface):
            outcome = "Its sources will be compiled." if binary.has_sources(archive) else "It cannot run here."
            yield f"It {binary.lacks_binary(archive, interface).removeprefix('it ')}. {outcome}"
        if interface.has("needsExecutionTool"):
            yield "It needs the tool that exported it to be installed."
        if not interface.saves_state:
            yield "It cannot save its state, so a run is resumed by replaying its inputs."
    traits = openmodelica.traits(archive)
    if traits.has_clocks:
        yield f"It cannot run here: {method.HAS_CLOCKS}"
    if traits.has_crude_solver:
        way = "as Model Exchange" if "me" in description.interfaces else "in sub-steps"
        yield f"Its own solver is one Euler step for each step, with no error control. By default it runs {way}."
    yield from description.omissions
    if not description.ports("output"):
        yield "It declares no outputs. Name the variables to log with expose."
    ends = {**description.ports("input"), **description.ports("output")}
    if unitless := [name for name, variable in ends.items() if variable.dtype is float and not variable.unit]:
        yield f"These declare no unit, so none is checked unless a binding gives one: {listing(unitless)}."
    yield from (f"Invalid model description: {flaw}" for flaw in archive.flaws)


def _row(variable: Variable) -> tuple[str, ...]:
    shape = str(list(variable.shape)) if variable.shape else ""
    start = listing([f"{value:g}" if variable.dtype is float else repr(value) for value in variable.start], 4)
    text = variable.description + " (tunable)" * (variable.variability == "tunable")
    return variable.name, variable.type + shape, variable.unit or "", start, variable.stated_bounds, text


def _bullets(title: str, items: Sequence[str]) -> str:
    return "\n".join([title, *(f"  - {one_line(item)}" for item in items)])


def _aligned(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    cells = [list(map(one_line, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def one_line(text: str) -> str:
    """An FMU's text with nothing in it that a terminal or a comment would act on."""
    return "".join(character if character.isprintable() else " " for character in text).strip()
