"""An FMU's file: finding it, reading it, and unpacking it into a folder that does not outlive its use."""

import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import filelock

from cosim.config.catalogue import find_plant
from cosim.fmu.description import Description, parse
from cosim.modelica.builder import build_in_cache
from cosim.support.errors import InputError

_DESCRIPTION = "modelDescription.xml"
_SIZE_VARIABLE, _MEGABYTES = "COSIM_MAX_FMU_MB", 1000
_PREFIX, _LOCK, _CONTENT = "cosim-fmu-", "lock", "fmu"


def is_modelica(source: Path) -> bool:
    path, _ = find_plant(source)
    return path.is_dir() or path.suffix.lower() == ".mo"


def find_fmu(
    source: Path, model: str | None = None, parameters: Mapping[str, float] | None = None, **options: Any
) -> "Archive":
    """The FMU at a path or of a shipped plant, built first with `options` if that is Modelica."""
    if is_modelica(source):
        return Archive(*build_in_cache(source, model, parameters, **options))
    if given := [name for name, value in options.items() if value]:
        raise InputError(f"{given[0]}: {source} is an FMU already, and is not compiled. Remove this key.")
    return Archive(find_plant(source)[0])


class Archive:
    """An FMU's file, checked to be safe to unpack."""

    def __init__(self, path: Path, source_sha256: str | None = None) -> None:
        """`source_sha256` is that of the Modelica that it was built from here."""
        self.path, self.source_sha256 = path, source_sha256
        with self._opened() as archive:
            self._entries = {e.filename.replace("\\", "/").removeprefix("./"): e for e in archive.infolist()}
        self.names = [name for name in self._entries if name and not name.endswith("/")]
        self._check()
        with path.open("rb") as file:
            self.sha256 = hashlib.file_digest(file, "sha256").hexdigest()
        self.xml = self.read(_DESCRIPTION)
        try:
            self.description = _parse(self.xml)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    @contextlib.contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        if os.access(self.path, os.R_OK) and not zipfile.is_zipfile(self.path):
            raise InputError(f"{self.path} is not an FMU: it is not a zip archive. Export or download it again.")
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except OSError as error:
            raise InputError(f"{self.path}: cannot unpack it ({error}).") from error
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError) as error:
            raise InputError(f"{self.path}: cannot unpack it ({error}). Export or download it again.") from error

    def _check(self) -> None:
        for name in self._entries:
            if not stays_inside(name):
                raise InputError(f"{self.path}: its entry '{name}' would unpack outside its folder. Do not use it.")
        limit = os.environ.get(_SIZE_VARIABLE) or str(_MEGABYTES)
        if not limit.isdecimal():
            raise InputError(f"{_SIZE_VARIABLE} is '{limit}'. Give a whole number of megabytes.")
        # zipfile reads no more of an entry than the size that it states.
        if (size := sum(entry.file_size for entry in self._entries.values()) / 1e6) > int(limit):
            raise InputError(
                f"{self.path} would unpack to {size:,.0f} MB, past the size limit of {int(limit):,} MB. "
                f"If you trust it, raise the limit with the environment variable {_SIZE_VARIABLE}."
            )
        if _DESCRIPTION not in self.names:
            nested = any(name.endswith(f"/{_DESCRIPTION}") for name in self.names)
            mend = "Zip the content of its folder, not the folder." if nested else "Export it again."
            raise InputError(f"{self.path} is not an FMU: it has no {_DESCRIPTION} at its top. {mend}")

    def read(self, name: str, size: int = -1) -> bytes:
        with self._opened() as archive, archive.open(self._entries[name]) as entry:
            return entry.read(size)

    def unpack(self, folder: Path, *, sources: bool = False) -> None:
        with self._opened() as archive:
            for name, entry in self._entries.items():
                if name.startswith("sources/") and not sources:
                    continue
                target = folder / name
                if not name or name.endswith("/"):
                    target.mkdir(parents=True, exist_ok=True)
                    continue
                target.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(entry) as packed, target.open("wb") as file:
                    shutil.copyfileobj(packed, file)
                if entry.external_attr >> 16 & 0o100:  # some FMUs start a program that they carry
                    target.chmod(0o700)

    @property
    def flaws(self) -> list[str]:
        """Where the model description breaks the standard."""
        if self.sha256 not in _FLAWS:
            import fmpy

            try:
                fmpy.read_model_description(str(self.path))
                _FLAWS[self.sha256] = []
            except Exception as error:  # FMPy's reader raises many kinds
                _FLAWS[self.sha256] = getattr(error, "problems", None) or [f"{type(error).__name__}: {error}"]
        return _FLAWS[self.sha256]


_FLAWS: dict[str, list[str]] = {}


@functools.lru_cache(8)
def _parse(xml: bytes) -> Description:
    return parse(xml)


def stays_inside(name: str) -> bool:
    parts = PurePosixPath(name.replace("\\", "/")).parts
    return not parts or not (".." in parts or "/" in parts[0] or ":" in parts[0])


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A folder to unpack into. It lies beside a lock, so that a later run can tell if its owner was killed."""
    _remove_abandoned()
    outer = Path(tempfile.mkdtemp(prefix=_PREFIX)).absolute()
    try:
        with filelock.FileLock(outer / _LOCK, thread_local=False):
            (outer / _CONTENT).mkdir()
            yield outer / _CONTENT
    finally:
        shutil.rmtree(outer, ignore_errors=True)


def _remove_abandoned() -> None:
    for outer in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError):  # in use, gone by now, or not ours
            status = outer.lstat()
            is_ours = not outer.is_symlink() and (not hasattr(os, "getuid") or status.st_uid == os.getuid())
            # One that is new and empty may be about to be locked.
            if is_ours and ((outer / _CONTENT).is_dir() or time.time() - status.st_mtime > 3600):
                with filelock.FileLock(outer / _LOCK, timeout=0):
                    pass
                shutil.rmtree(outer)
