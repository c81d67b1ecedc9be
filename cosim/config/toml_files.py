"""Reading a TOML file that a person typed: what is wrong gets its line, and the line as it should be."""

import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cosim.support.errors import InputError
from cosim.support.files import read_text
from cosim.support.size_limits import check_size

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*''', re.DOTALL
)
_FLAT_LIST = re.compile(r"\[([-+\d,;\s]+)\]")
_INVISIBLE = "[\N{ZERO WIDTH SPACE}\N{SOFT HYPHEN}\N{LEFT-TO-RIGHT MARK}\N{RIGHT-TO-LEFT MARK}\N{WORD JOINER}]"
_SINGLE_QUOTES = "[\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}\N{ACUTE ACCENT}`]"
_GENERAL = "Text goes in straight quotes (\"5min\"), decimals take a point, and a path takes / or 'single quotes'."


def _replace(pattern: str, by: str | Callable[[re.Match[str]], str]) -> Callable[[str], str]:
    return lambda line: re.sub(pattern, by, line)


_MENDS = {
    "the line has a no-break space": _replace(r"[^\S \t]", " "),
    "the line has an invisible character": _replace(_INVISIBLE, ""),
    "quotes must be straight": _replace(f"[“”„«»]|{_SINGLE_QUOTES}", '"'),
    "a minus must be a plain hyphen": _replace("[\N{MINUS SIGN}\N{EN DASH}]", "-"),
    "a path takes /": _replace(r'(?<==)\s*"[^"]*\\[^=]*"', lambda match: re.sub(r"\\+", "/", match[0])),
    "a comment starts with #": _replace(r"(^|\s)(//|;|%)(?=\s|[^\W\d])", r"\1#"),
    "a key takes =": _replace(r"^(\s*[\w.-]+)\s*:\s*", r"\1 = "),
    "a line takes no closing mark": _replace(r"[;,]\s*$", ""),
    "true and false are in lower case": _replace(r"(?i)(?<==)\s*(true|false)\b", lambda match: match[0].lower()),
    "decimals take a point": _replace(r"(=\s*[-+]?\d+),(?!\d{3}\b)(\d)", r"\1.\2"),
    "a point needs a digit on each side": _replace(
        r"(?<![\w.\"'/])(\.\d+|\d+\.)(?![\w./])", lambda m: str(float(m[0]))
    ),
    "a list takes commas": _replace(r"\[[^\]\"']*;[^\]]*\]", lambda m: m[0].replace(",", ".").replace(";", ",")),
    "text and durations go in quotes": _replace(
        r"(=\s*)(?!true\b|false\b|[-+]?[\d._]+(?:[eE][-+]?\d+)?\s*(?:[,}#]|$))([^\s\"'\[{#][^\"#,}]*?)(?=\s*(?:[,}#]|$))",
        lambda match: f'{match[1]}"{match[2].replace(chr(92), "/")}"',
    ),
}


def parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        data = parse_text(text, str(path))
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        number = re.search(r"at line (\d+)", str(error))
        line = lines[min(int(number[1]), len(lines)) - 1 if number else -1]
        raise InputError(f"{path}: not valid TOML: {error}: {line.strip()}\n{_advice(line, str(error))}") from error
    for position, fault in _valid_but_not_meant(text):
        raise InputError(f"{path}, line {text.count(chr(10), 0, position) + 1}: {fault}")
    return data


def parse_text(text: str, origin: str) -> dict[str, Any]:
    """As `tomllib.loads`, within the limit on nesting. `origin` names the text in a message."""
    code, depth, deepest = _code(text), 0, (0, 0)
    for match in re.finditer(r"[\[{]|[\]}]|(?<![\w-])[\w-]+(?:[ \t]*\.[ \t]*[\w-]+){2,}", code):
        depth += (match[0] in "[{") - (match[0] in "]}")
        if (level := depth + match[0].count(".")) > deepest[0]:
            deepest = level, match.start()
    line = text.count("\n", 0, deepest[1]) + 1
    check_size("NESTING", deepest[0], f"{origin}, line {line}: a key or value")
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{origin}, line {line}: this is nested more deeply than Python can read.") from error


def _code(text: str) -> str:
    """The text with its strings and comments blanked out."""
    return _TEXT_OR_COMMENT.sub(lambda match: re.sub(r"[^\n]", "_" if match[0][0] != "#" else " ", match[0]), text)


def _advice(line: str, error: str) -> str:
    if re.match("Cannot (overwrite|declare|mutate|redefine)|Duplicate", error):
        return "This key or table is given twice. Keep one, or join the two."
    if line.startswith("```"):
        return "This line belongs to the page that the file was copied from. Remove it."
    reasons = []
    for reason, mend in _MENDS.items() if not _is_valid(line) else ():
        if (mended := mend(line)) != line:
            line = mended
            reasons.append(reason)
            if _is_valid(line):
                return f"In TOML, {', and '.join(reasons)}. Write: {line.strip()}".replace("In TOML, the", "The")
    if line.count("{") > line.count("}"):
        return "A table in { } must close on its own line. For a long one, use a [header]."
    if "at end of document" in error or "Unclosed" in error:
        return "A quote, [ or { here or above is not closed, or a list lacks a comma."
    return _GENERAL


def _is_valid(line: str) -> bool:
    try:
        parse_text(line, "The file")
    except tomllib.TOMLDecodeError:
        return False
    return True


def _valid_but_not_meant(text: str) -> Iterator[tuple[int, str]]:
    for match in _TEXT_OR_COMMENT.finditer(text):
        is_path = re.fullmatch(r'"([A-Za-z]:|\.\.?)\\.*"|"[^"]*\.[A-Za-z]\w{0,3}(:\w+)?"', match[0])
        if is_path and (escape := re.search(r"\\[btnfr]", match[0].replace("\\\\", ""))):
            mended = re.sub(r"\\+", "/", match[0])
            yield match.start(), f"in double quotes, {escape[0]} is a control character. Write the path as {mended}."

    for match in _FLAT_LIST.finditer(_code(text)):
        items = re.split(r",\s+", match[1].strip().rstrip(","))
        pairs = [item for item in items if "," in item]
        if len(items) > 1 and pairs and all(item.count(",") == 1 for item in pairs):
            fault = f"{pairs[0]} in this list would be two numbers."
            yield match.start(), f"{fault} Write decimals with a point, or put a space after each comma."
