"""`cosim install-msl`: one pinned release of the Modelica Standard Library, in the cache, for both compilers."""

import hashlib
import http.client
import io
import re
import tarfile
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from cosim.support.cache import cache_folder
from cosim.support.errors import InputError, RunError
from cosim.support.files import StrPath

VERSION = "4.1.0"
ADDRESS = f"https://github.com/modelica/ModelicaStandardLibrary/archive/refs/tags/v{VERSION}.tar.gz"
GET_MSL = "Download it with: cosim install-msl"

_SHA256 = "bf0f55b3c1755705575ac458c8584513df00f9fd1d42577cda903d3dace75e2a"
"""Of the files that are kept, not of the archive, whose bytes GitHub does not promise to keep."""
_KEPT = re.compile(
    r"LICENSE|Complex\.mo|Modelica(Services)?/(?!Resources/).*\.(mo|order)|Modelica/Resources/(C-Sources|Data|Licenses)/.+"
)
_MOST_BYTES = 300_000_000
_WAIT_SECONDS = 60


def installed_folder() -> Path:
    """It is searched like an entry of MODELICAPATH, and exists only when it is whole."""
    return cache_folder() / f"msl-{VERSION}"


def install_msl(source: StrPath | None = None) -> Path:
    """Download the Modelica Standard Library into the cache, unless it is there, and return its folder.

    `source` is another address or a file with the same release, as a .tar.gz or .zip archive of its repository.
    """
    folder, source = installed_folder(), str(source or ADDRESS)
    if folder.is_dir():
        return folder
    try:
        files = dict(_kept_files(_fetch(source)))
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        raise InputError(f"{source} is not a whole .tar.gz or .zip archive. Download {ADDRESS} again.") from error
    if (found := _digest(files)) != _SHA256:
        raise InputError(
            f"{source} is not the Modelica Standard Library {VERSION}: its files have the SHA-256 {found:.12}, "
            f"not {_SHA256:.12}. Nothing was installed. To use another release, put its folder on MODELICAPATH."
        )
    try:
        _write(files, folder)
    except OSError as error:
        if not folder.is_dir():  # or else another process was first
            raise InputError(f"Cannot write {folder} ({error.strerror}). Set COSIM_CACHE_DIR to another.") from error
    return folder


def _fetch(source: str) -> bytes:
    is_address = bool(re.match("https?://", source))
    try:
        with urllib.request.urlopen(source, timeout=_WAIT_SECONDS) if is_address else Path(source).open("rb") as stream:
            return bytes(stream.read(_MOST_BYTES))
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise (RunError if is_address else InputError)(
            f"Cannot read {source} ({getattr(error, 'reason', None) or error}). On a machine with no network, "
            f"bring a copy of {ADDRESS}, and run: cosim install-msl --from FILE"
        ) from error


def _kept_files(packed: bytes) -> Iterator[tuple[str, bytes]]:
    """By their path below the archive's top folder."""
    room = _MOST_BYTES

    def is_kept(name: str, size: int) -> bool:
        nonlocal room
        room -= size
        return room > 0 and bool(_KEPT.fullmatch(name.partition("/")[2]))

    if packed.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(packed)) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir() and is_kept(entry.filename, entry.file_size):
                    yield entry.filename.partition("/")[2], zipped.read(entry)
        return
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        for member in archive:
            if member.isfile() and is_kept(member.name, member.size) and (content := archive.extractfile(member)):
                yield member.name.partition("/")[2], content.read()


def _digest(files: Mapping[str, bytes]) -> str:
    digest = hashlib.sha256()
    for name, content in sorted(files.items()):
        content = re.sub(rb'revisionId ?= ?"[\w $:%+-]*"', b"", content)  # Git fills it in as it makes an archive
        digest.update(f"{name}\0{len(content)}\0".encode() + content)
    return digest.hexdigest()


def _write(files: Mapping[str, bytes], folder: Path) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        for name, content in files.items():
            file = Path(scratch, folder.name, name)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
        Path(scratch, folder.name).replace(folder)
