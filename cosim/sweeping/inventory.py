"""The files that cases depend on: their hashes, and their place in a mirror on another machine."""

import hashlib
import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from cosim.support.errors import InputError
from cosim.support.files import StrPath

MANIFEST = "sweep.json"


def absolute(path: StrPath) -> Path:
    """A link keeps its own name and neighbours, unless a `..` leads through it."""
    tidy = Path(os.path.abspath(path))  # noqa: PTH100
    return tidy if tidy.resolve() == Path(path).resolve() else Path(path).resolve()


def mirrored(path: StrPath) -> PurePosixPath:
    """An absolute path as one under a mirror's root, so that every file keeps its neighbours."""
    anchor, *parts = Path(path).parts
    return PurePosixPath("".join(filter(str.isalnum, anchor)), *parts)


def files_under(path: Path) -> list[Path]:
    """A file, or the files of a folder, without hidden folders, caches and the results of sweeps."""
    found = [path] if path.is_file() else []
    for folder, folders, names in os.walk(path, followlinks=True):
        here = Path(folder).resolve()
        folders[:] = [
            name
            for name in folders
            if not name.startswith((".", "__pycache__"))
            and not Path(folder, name, MANIFEST).exists()
            and not here.is_relative_to(Path(folder, name).resolve())  # a link that leads back up
        ]
        found += [file for name in names if (file := Path(folder, name)).is_file()]
    return sorted(found)


class Inventory:
    """Files as they were when the sweep began."""

    def __init__(self) -> None:
        self._hashes: dict[Path, str] = {}
        self._stamps: dict[Path, tuple[int, int] | None] = {}

    def hash(self, file: Path) -> str:
        if file not in self._hashes:
            self._stamps[file] = _stamp(file)
            self._hashes[file] = _hash(file)
        return self._hashes[file]

    def has_changed(self, file: Path) -> bool:
        if (stamp := _stamp(file)) == self._stamps[file]:
            return False
        if stamp is None or _hash(file) != self._hashes[file]:
            return True
        self._stamps[file] = stamp
        return False


def _stamp(file: Path) -> tuple[int, int] | None:
    try:
        facts = file.stat()
    except OSError:
        return None
    return facts.st_mtime_ns, facts.st_size


def _hash(file: Path) -> str:
    try:
        with file.open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"{file}: cannot read it ({error.strerror}), and the scenario needs it.") from error


def pack(files: Iterable[Path]) -> bytes:
    """A zip archive that unpacks to a mirror."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        for file in sorted(files):
            archive.write(file, str(mirrored(file)))
    return packed.getvalue()
