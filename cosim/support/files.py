"""Reading users' text however it was saved, and writing outputs without losing any."""

import codecs
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cosim.support.errors import InputError

StrPath = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file in `encoding`, or else in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain newlines."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check the path.") from error
    if data.startswith(_WORKBOOK_MARKS):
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
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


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


def check_output(path: StrPath, overwrite: bool = False) -> Path:
    """Refuse an output path that is taken, and make its folder."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite to replace it.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make its folder ({error.strerror}). Choose another place.") from error
    return path


@contextmanager
def new_file(path: StrPath, overwrite: bool = False) -> Iterator[Path]:
    """A scratch path that becomes `path` on success, so that a failure leaves neither half a file nor a lost one."""
    target = check_output(path, overwrite)
    scratch = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        scratch.touch()
    except OSError as error:
        raise InputError(f"{target}: cannot write there ({error.strerror}). Choose another place.") from error
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
