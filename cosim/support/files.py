"""Reading users' text however it was saved, and writing outputs without losing any."""

import codecs
import errno
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from cosim.support.errors import InputError, RunError

StrPath = str | os.PathLike[str]
_Result = TypeVar("_Result")

_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMATS = {
    suffix: name
    for name, suffixes in {
        "an HDF5 log": ".h5 .hdf5 .hdf",
        "a CSV table": ".csv",
        "a text file": ".txt",
        "a table with tabs": ".tsv",
        "an Excel workbook": ".xlsx",
        "a Parquet file": ".parquet .pq",
        "an HTML page": ".html .htm",
        "a JSON file": ".json",
        "an FMU": ".fmu",
        "source code or settings": ".py .mo .mos .c .m .toml .yaml .yml .xml .ini .ipynb .sh .bat",
        "a document or picture": ".pdf .docx .pptx .md .tex .png .jpg .jpeg .svg",
        "an archive": ".zip .gz .bz2 .xz .zst .tar .7z",
        "a format that cosim does not write": ".xls .xlsm .xlsb .ods .mat .epw .npy .npz .pkl .pickle .nc .feather "
        ".arrow .db .sqlite .pt .pth .onnx .mf4 .tdms",
    }.items()
    for suffix in suffixes.split()
}
"""Any other suffix says nothing of a file's format."""
_ALSO_TRUE = {(".txt", ".csv"), (".txt", ".json"), (".zip", ".fmu")}
_OUTPUTS: ContextVar[tuple[Path, ...]] = ContextVar("outputs", default=())


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file in `encoding`, or else in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain newlines."""
    for output in _OUTPUTS.get():
        _refuse_as_input(output, path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    if data.startswith(WORKBOOK_MARKS):
        raise InputError(f"{path}: this is a workbook or an archive, not a text file. Save it as CSV or plain text.")
    try:
        text = data.decode(encoding or _marked_encoding(data))
    except LookupError as error:
        raise InputError(f"{path}: '{encoding}' is not an encoding. Write it like cp1250 or shift-jis.") from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not in {encoding} ({error}). Name another encoding.") from error
        text = _decode_mixed(data)
        if "\0" not in text:
            warnings.warn(
                f"{path} is not in UTF-8, and was read as Windows-1252. If its letters look wrong, save it as UTF-8.",
                UnicodeWarning,
                stacklevel=1,
            )
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text in UTF-8.")
    # Files that were joined have a byte-order mark in each part, and DOS ends a file with Ctrl-Z.
    text = text.replace("\N{BYTE ORDER MARK}", "").rstrip("\x1a")
    del data
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decode_mixed(data: bytes) -> str:
    """Line by line, since one that an old editor touched may stand among others in UTF-8."""
    lines = []
    for line in data.splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeError:
            lines.append(line.decode("cp1252", errors="replace"))
    return "".join(lines)


def _marked_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def check_output(
    path: StrPath, overwrite: bool = False, *, suffix: str | None = None, inputs: Iterable[StrPath] = ()
) -> Path:
    """Refuse an output path that is taken, read-only, one of `inputs`, or named as another format than `suffix`.

    Make its folder otherwise.
    """
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    for each in inputs:
        _refuse_as_input(path, Path(each))
    own = _FORMATS.get(suffix or "", f"a {suffix} file")
    if (
        suffix
        and (path.suffix.lower(), suffix) not in _ALSO_TRUE
        and (named := _FORMATS.get(path.suffix.lower(), own)) != own
    ):
        way = " `cosim export` then makes a table of it." if suffix == ".h5" else ""
        raise InputError(f"{path} is named as {named}, but would be {own}. Name it {path.stem}{suffix}.{way}")
    # The mode counts too, since the superuser may write anything.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise InputError(f"{path} is read-only. Choose another name, or make it writable.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite to replace it.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make its folder ({error.strerror}). Choose another place.") from error
    return path


def _refuse_as_input(output: Path, source: Path) -> None:
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"{output} is one of this command's own inputs. Choose another name for the output.")


@contextmanager
def new_file(
    path: StrPath, overwrite: bool = False, *, suffix: str | None = None, inputs: Iterable[StrPath] | None = None
) -> Iterator[Path]:
    """A scratch path that becomes `path` on success, so that a failure leaves neither half a file nor a lost one.

    A read-only file is never replaced. With `suffix`, such as ".json", a name of another known format is refused.
    With `inputs`, `path` may be none of these files, and none that `read_text` reads within the block.
    """
    target = check_output(path, overwrite, suffix=suffix, inputs=inputs or ())
    scratch = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        scratch.touch()
    except OSError as error:
        raise InputError(f"{target}: cannot write there ({error.strerror}). Choose another place.") from error
    guarded = _OUTPUTS.set(_OUTPUTS.get() if inputs is None else (*_OUTPUTS.get(), target))
    try:
        yield scratch
        _put_in_place(scratch, target)
    finally:
        _OUTPUTS.reset(guarded)
        scratch.unlink(missing_ok=True)


def _put_in_place(scratch: Path, target: Path) -> None:
    try:
        patiently(scratch.replace, target)
    except OSError as error:
        spare = scratch.replace(spare_name(target))
        raise RunError(
            f"{target} cannot be replaced ({error.strerror}), so the new one is {spare}. "
            "Close the program that has it open."
        ) from error


def spare_name(path: Path) -> Path:
    """A free name beside `path`: run.spare.h5, or run.spare2.h5 and so on."""
    names = (path.with_name(f"{path.stem}.spare{n if n > 1 else ''}{path.suffix}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def patiently(action: Callable[..., _Result], *arguments: object) -> _Result:
    """On Windows, a reader or a virus scanner that has a file open for a moment makes a rename of it fail."""
    for pause in _PAUSES:
        try:
            return action(*arguments)
        except PermissionError:
            time.sleep(pause)
    return action(*arguments)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk. Not every system can do that for a folder."""
    try:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    except OSError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)
