"""Commands for the user to paste, written so that sh, cmd and PowerShell read them alike."""

import json
import re
import shlex
import sys
from importlib import metadata
from pathlib import Path


def command_line(*words: str | Path) -> str:
    return " ".join(_quoted(str(word)) for word in words)


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w./:\\-]+" if sys.platform == "win32" else r"[\w./:=-]+", word):
        return word
    return shlex.quote(word) if sys.platform != "win32" and re.search(r'[$`"\\!]', word) else f'"{word}"'


def split_command(line: str) -> list[str]:
    """On Windows a backslash is part of a path, and escapes nothing."""
    return shlex.split(line.replace("\\", "\\\\") if sys.platform == "win32" else line)


def install_hint(extra: str) -> str:
    """The command that adds an extra, such as "train", to this Python from the clone that cosim came from."""
    clone, is_editable = _origin()
    options = ["-e"] if is_editable else []
    command = command_line(sys.executable, "-m", "pip", "install", *options, f"{clone or '.'}[{extra}]")
    return command if clone else f"{command} (in a clone of cosim)"


def _origin() -> tuple[Path | None, bool]:
    """The folder that pip has noted, if it is still there, and whether cosim runs from it."""
    from urllib.parse import urlsplit
    from urllib.request import url2pathname

    for distribution in metadata.distributions(name="fmu-cosim"):
        noted = json.loads(distribution.read_text("direct_url.json") or "{}")
        if "dir_info" in noted:
            folder = Path(url2pathname(urlsplit(noted["url"]).path))
            if (folder / "pyproject.toml").is_file():
                return folder, bool(noted["dir_info"].get("editable"))
    return None, False
