"""Built files, kept under the hash of all that went into them."""

import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import filelock
import platformdirs

from cosim.support.errors import InputError


def cache_folder() -> Path:
    return Path(os.environ.get("COSIM_CACHE_DIR") or platformdirs.user_cache_dir("cosim")).absolute()


def cached(name: str, ingredients: Iterable[str], make: Callable[[Path], None]) -> Path:
    """The file `name` made of `ingredients`. `make(path)` writes it, in a scratch folder, if it is not there yet."""
    digest = hashlib.sha256()
    for ingredient in (name, sys.platform, platform.machine(), *ingredients):
        digest.update(hashlib.sha256(ingredient.encode()).digest())
    folder = cache_folder()
    target = folder / digest.hexdigest()[:24] / name
    if target.exists():
        return target
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to the cache {folder} ({error.strerror}). Set COSIM_CACHE_DIR to a writable folder."
        ) from error
    # The lock saves a second process the work; the rename keeps it from ever seeing half a file.
    with filelock.FileLock(target.parent / "lock"):
        if not target.exists():
            with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
                make(Path(scratch) / name)
                (Path(scratch) / name).replace(target)
    return target
