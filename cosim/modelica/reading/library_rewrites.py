"""Changes to the text of the Standard Library and of its users. Each keeps every line in its place."""

import re

_RENAMED_IN_VERSION_4 = (
    (r"\bimport\s+Modelica\.SIunits\s*;", "import SIunits = Modelica.Units.SI;"),
    (r"\bModelica\.SIunits\.Conversions\.NonSIunits\b", "Modelica.Units.NonSI"),
    (r"\bModelica\.SIunits\.Conversions\b", "Modelica.Units.Conversions"),
    (r"\bModelica\.SIunits\b", "Modelica.Units.SI"),
)
_TABLE_CLASS = re.compile(
    r"\bclass (?P<name>ExternalCombi\w+)(?P<head>.*?)"
    r"function constructor(?P<body>.*?)end constructor;(?P<tail>.*?)end \1;",
    re.DOTALL,
)
NEW_TABLE = "Modelica.Blocks.Types.new"
"""The start of the name of the function that stands for a table's constructor."""


def with_units_of_version_4(text: str) -> str:
    for old, new in _RENAMED_IN_VERSION_4 if "SIunits" in text else ():
        text = re.sub(old, new, text)
    return text


def with_plain_services(text: str) -> str:
    """OpenModelica's copy of the library asks that compiler for the largest integer."""
    return text.replace("OpenModelica.Internal.Architecture.integerMax()", str(2**31 - 1))


def with_plain_tables(text: str) -> str:
    """Rumoca takes only some of the tables' external objects, so to Rumoca each is a number that a function gives."""

    def as_function(found: re.Match[str]) -> str:
        name, before, after = found["name"], *("\n" * found[part].count("\n") for part in ("head", "tail"))
        return f"type {name} = Real;{before} function new{name}{found['body']}end new{name};{after}"

    if "ExternalCombi" not in text:
        return text
    text = _TABLE_CLASS.sub(as_function, text).replace("ModelicaStandardTables_", "table_")
    return re.sub(r"(?<![\w.])(?:\w+\.)*(ExternalCombi\w+)(?= *\()", rf"{NEW_TABLE}\1", text)
