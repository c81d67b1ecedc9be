"""The two ways in which a command ends badly, and help with wording them."""

import difflib
import os
import sysconfig
import traceback
from collections.abc import Iterable, Sequence
from pathlib import Path


class CosimError(Exception):
    """Base of the errors whose message is written for the user."""


class InputError(CosimError, ValueError):
    """A file, option or setting is wrong. The command line exits with 2."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        return f"{len(self.faults)} faults:" + "".join(f"\n  - {fault}" for fault in self.faults)


class RunError(CosimError, RuntimeError):
    """A run that had started could not go on. The command line exits with 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the near match for `word`, or else lists the choices."""
    by_lower_case = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    return f"Known: {listing(sorted(by_lower_case.values()))}." if by_lower_case else "There are none."


def listing(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def raise_together(faults: Sequence[str]) -> None:
    """Raise one InputError for all `faults`, if there are any, so that the user mends them in one go."""
    if faults:
        raise InputError(*faults)


def describe(error: BaseException) -> str:
    """An error in one line. One that is not ours gets its kind, and the last line of the user's code that it passed."""
    if isinstance(error, CosimError):
        return str(error)
    installed = (
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("purelib"),
        str(Path(__file__).parents[1]) + os.sep,
        "<",
    )
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(installed)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    if isinstance(error, OSError) and str(error).startswith("exception: "):  # as ctypes tells a crash on Windows
        return f"it crashed: {str(error).removeprefix('exception: ')}{place}."
    text = error.args[0] if isinstance(error, KeyError) and error.args else error
    return f"{type(error).__name__}: {text}{place}"
