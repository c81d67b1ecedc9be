"""The package's stored files: JSON, with the name and the version of its format."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cosim


@dataclass(frozen=True)
class Format:
    name: str
    version: int
    what: str
    command: str
    """The one that makes such a file."""

    def dumps(self, content: Mapping[str, Any]) -> str:
        """A line for each key, so that a person can read the head of the file."""
        stored = {"format": self.name, "format_version": self.version, **content}
        lines = (f"{json.dumps(k)}: {json.dumps(v, default=lambda array: array.tolist())}" for k, v in stored.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @contextmanager
    def loads(self, text: str, origin: str) -> Iterator[dict[str, Any]]:
        """The content, for a block in which any fault counts as one of the file."""
        try:
            stored = json.loads(text)
            if stored["format"] != self.name:
                raise ValueError(f"its format is {stored['format']}")
            if stored["format_version"] > self.version:
                raise ValueError(f"its format {stored['format_version']} is that of a newer release of cosim")
            yield stored
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise cosim.InputError(
                f"{origin} is not a usable {self.what}: {reason}. Make one with `{self.command}`."
            ) from error


def save_text(text: str, path: str | os.PathLike[str], overwrite: bool) -> Path:
    with cosim.new_file(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return Path(path)
