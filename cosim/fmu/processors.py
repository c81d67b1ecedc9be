"""Which processor a binary is for. FMI 2's folders, such as linux64, do not tell ARM from Intel."""

import functools
import sys
from pathlib import Path

import fmpy

HEADER_BYTES = 4096
_ELF = {3: "x86", 62: "x86_64", 183: "aarch64"}
_MACH_O = {0x1000007: "x86_64", 0x100000C: "aarch64"}
_PE = {0x14C: "x86", 0x8664: "x86_64", 0xAA64: "aarch64"}


def processor_of(header: bytes) -> str | None:
    """FMI's name for it. None if it is unknown, or if the binary serves several."""

    def number(start: int, size: int) -> int:
        return int.from_bytes(header[start : start + size], "little")

    if header.startswith(b"\x7fELF"):
        return _ELF.get(number(18, 2))
    if header.startswith(b"\xcf\xfa\xed\xfe"):
        return _MACH_O.get(number(4, 4))
    return _PE.get(number(number(60, 4) + 4, 2)) if header.startswith(b"MZ") else None


@functools.cache
def own_processor() -> str:
    """That of this Python, which may run in emulation on a machine with another."""
    try:
        with Path(sys.executable).open("rb") as python:
            return processor_of(python.read(HEADER_BYTES)) or str(fmpy.architecture)
    except OSError:
        return str(fmpy.architecture)
