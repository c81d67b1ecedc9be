"""TOML for a person to read: an entry on each line, with its reason beside it."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any


def comment(text: str) -> str:
    return "# " + " ".join("".join(c if c.isprintable() else " " for c in text).split())


def key(*parts: str) -> str:
    return ".".join(part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else value(part) for part in parts)


def value(item: Any) -> str:
    if isinstance(item, Mapping):
        return "{ " + ", ".join(f"{key(name)} = {value(inner)}" for name, inner in item.items()) + " }"
    if isinstance(item, list | tuple):
        return f"[{', '.join(map(value, item))}]"
    text = json.dumps(item, ensure_ascii=False, allow_nan=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def table(
    header: tuple[str, ...], entries: Mapping[str, Any], reasons: Mapping[str, str] | None = None
) -> Iterator[str]:
    yield from ("", f"[{key(*header)}]") if header else ()
    for name, item in entries.items():
        yield f"{key(name)} = {value(item)}" + (f"  {comment(reasons[name])}" if reasons and name in reasons else "")
