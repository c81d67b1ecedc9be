"""What OpenModelica's FMUs do in their own way, and how each of those things is met."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from cosim.fmu import printing
from cosim.fmu.archive import Archive
from cosim.fmu.description import Description
from cosim.fmu.instance import ERROR, Report
from cosim.fmu.simulation import Plan, Simulation
from cosim.modelica.openmodelica import COPIES
from cosim.support.errors import InputError, RunError

_FIRST_WITH_CVODE = (1, 25)
_COPY = rf"{COPIES}/\d+/"
"""The folder of our copy of a user's file."""
_TERMINATE = "Modelica Terminate:"
_MOST_CHARACTERS, _MOST_PRINTED = 400, 20


class Traits(NamedTuple):
    has_crude_solver: bool = False
    """Its Co-Simulation takes one Euler step for each `doStep`."""
    keeps_history: bool = False
    """It has a `delay` or a `spatialDistribution`, which remembers one value for each solver step."""
    has_clocks: bool = False


def traits(archive: Archive) -> Traits:
    """Its description tells none of these, but the C sources that it carries do."""
    description = archive.description
    if not description.is_from_openmodelica:
        return Traits()
    identifiers = {interface.identifier for interface in description.interfaces.values()}
    code = b"".join(archive.read(name) for each in identifiers if (name := f"sources/{each}.c") in archive.names)
    flags = (name for name in archive.names if name.startswith("resources/") and name.endswith("_flags.json"))
    version = re.search(r"(\d+)\.(\d+)", description.tool)
    heeds_flags = version is not None and tuple(map(int, version.groups())) >= _FIRST_WITH_CVODE
    if not code:  # a black box: its library then has only the routines that it calls, or all of them
        binaries = b"".join(archive.read(name) for name in archive.names if name.startswith("binaries/"))
        keeps_history = b"delayImpl" in binaries or b"spatialDistribution" in binaries
    else:
        keeps_history = bool(re.search(rb"->n(DelayExpressions|SpatialDistributions) = [1-9]", code))
    return Traits(
        "cs" in description.interfaces and not (heeds_flags and any(b"cvode" in archive.read(name) for name in flags)),
        keeps_history,
        bool(re.search(rb"->n(Base)?Clocks = [1-9]", code))
        or any(re.match(r"previous\(|(\$|_D_)CLKPRE", name) for name in description.variables),
    )


def simulation_of(plan: Plan, description: Description, report: Report) -> Simulation:
    return (_Printing if description.is_from_openmodelica else Simulation)(plan, description, report)


class _Printing(Simulation):
    """They print their messages, the text of a failed `assert` among them, and answer `terminate` with an error."""

    def start_anew(self) -> None:
        self._is_initialising = True
        self._heard(super().start_anew)
        advance = self.advance
        for name in ("write", "read", "initialise", "respond"):
            method = getattr(self, name) if name in ("write", "read") else getattr(super(), name)
            setattr(self, name, functools.partial(self._heard, method))
        self.advance = functools.partial(self._advance, advance)

    def _advance(self, advance: Callable[..., float | None], *arguments: Any) -> float | None:
        self._heard(advance, *arguments)
        return self.ended()

    def _heard(self, call: Callable[..., Any], *arguments: Any) -> Any:
        printed: list[str] = []
        try:
            with printing.caught(lambda text: printed.extend(_messages(text))):
                return call(*arguments)
        except (InputError, RunError) as error:
            if any(_TERMINATE in message for message in printed) and not self._is_initialising:
                return self._stepper.end_here()
            causes = [message for message in printed if not message.startswith("LOG_SOLVER")]
            told = " ".join(cause[:_MOST_CHARACTERS] for cause in dict.fromkeys([*causes[:1], *causes[-2:]]))
            failure = re.sub(rf"\S*{_COPY}", "", str(error))
            raise type(error)(failure + (f" It printed: {told}" if told else "")) from error
        finally:
            if printed:
                self._log(list(dict.fromkeys(printed)))

    def _log(self, messages: list[str]) -> None:
        """Apart from its logger's messages, of which a failing step has so many that they would leave no room."""
        del messages[_MOST_PRINTED // 2 : -_MOST_PRINTED // 2]
        for message in messages:
            self._report("fmu_message", f"printed: {message}")
            if _TERMINATE in message:
                self._instance.messages.append((ERROR, message))

    def close(self) -> None:
        with printing.caught(lambda text: None):  # its solver's statistics
            super().close()


def _messages(text: str) -> list[str]:
    """One line each, without the columns of its log, and with the user's file names in place of our copies'."""
    text = re.sub(rf"\[[^\[\]\n]*{_COPY}", "[", text)
    text = re.sub(r"\[([^\[\]\n]+?):(\d+):\d+-\d+:\d+:\w+\]", r"\1, line \2: ", text)
    text = re.sub(r"\n\| +\|[ |]*\| ", " ", text).replace("$outputAlias_", "")
    lines = (re.sub(r"^(?:LOG_)?(?:ASSERT|STDOUT|assert|stdout) +\| \w+ +\| ", "", line) for line in text.splitlines())
    return [" ".join(line.split()) for line in lines if line.strip()]
