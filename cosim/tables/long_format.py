"""Long format, as historians and databases export it: each row has a tag, a time and a value."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.support.errors import InputError, suggest
from cosim.tables.dates import looks_like_date
from cosim.tables.header import Title, title_of, unit_of
from cosim.tables.numbers import is_missing, is_truth
from cosim.tables.sheet import Sheet, is_numeric

_TAGS = (
    *("tag", "tagname", "tagid", "tagpath", "varname", "variable", "variablename", "signal", "signalname", "field"),
    *("sensor", "sensorid", "sensorname", "channel", "pointname", "pointid", "datapoint", "entityid", "nodeid"),
    *("metric", "messstelle", "datenpunkt"),
)
_PERHAPS_TAGS = ("name", "point", "item", "id", "key", "parameter", "series", "attribute", "path", "measurement")
_VALUES = ("value", "varvalue", "val", "tagvalue", "numericvalue", "reading", "wert", "messwert", "valeur", "state")
_UNITS = ("unit", "units", "uom", "engunits", "engineeringunits", "unitofmeasure", "unitofmeasurement", "einheit")
_DIGITS = re.compile(r"[\W\d]+(?:[eE][-+]?\d+)?")
"""A number or a time of day. A tag such as 21TI104 has letters."""


class Source(NamedTuple):
    """Where a signal's cells are."""

    title: Title
    column: int
    rows: slice = slice(None)


def group_by_tag(sheet: Sheet, wanted: str | None) -> int | None:
    """The column of tags, if there is one. With several tags, the rows of each are brought together."""
    index = _tag_column(sheet, wanted)
    if index is not None and (codes := pd.factorize(sheet.columns[index])[0]).any():
        sheet.tags = codes
        sheet.keep(np.argsort(codes, kind="stable"))
    return index


def tagged_sources(sheet: Sheet, index: int, own: list[int]) -> list[Source]:
    """A signal for each tag, or a `TAG.COLUMN` for each of the `own` columns if several have values."""
    keys = [title.key for title in sheet.titles]
    value, unit = _find(keys, _VALUES), _find(keys, _UNITS)
    columns = [value] if value is not None else [each for each in own if each != index and not _is_words(sheet, each)]
    edges = [0, *([] if sheet.tags is None else np.flatnonzero(np.diff(sheet.tags)) + 1), len(sheet.lines)]
    sources = []
    for rows in map(slice, edges, edges[1:]):
        tag = title_of(sheet.cells(index, rows).text(0))
        units = [] if unit is None else [text for text in sheet.cells(unit, rows).texts.unique() if text]
        if len(units) > 1:
            raise InputError(f"{sheet.path}: '{tag.name}' has the units {units[0]} and {units[1]}. Convert it to one.")
        if not tag.name:
            sheet.doubts.append(
                f"skipped {len(sheet.lines[rows])} rows that have no tag, such as line {sheet.lines[rows][0]}."
            )
        for column in columns if tag.name else ():
            title = sheet.titles[column]
            suffix = f".{title.name}" if len(columns) > 1 else ""
            own_unit = tag.unit or (unit_of(units[0]) if units else None) or title.unit
            sources.append(Source(Title(tag.cell + suffix, tag.name + suffix, own_unit), column, rows))
    return sources


def _find(keys: list[str], names: tuple[str, ...]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def _is_words(sheet: Sheet, index: int) -> bool:
    if is_numeric(sheet.columns[index]):
        return False
    cells = [cell for cell in sheet.columns[index].iloc[:100] if not is_missing(cell)]
    return bool(cells) and not any(is_truth(c) or looks_like_date(c) or _DIGITS.fullmatch(c) for c in cells)


def _tag_column(sheet: Sheet, wanted: str | None) -> int | None:
    names, keys = [title.name for title in sheet.titles], [title.key for title in sheet.titles]
    if wanted is not None:
        if wanted and wanted not in names:
            raise InputError(f"{sheet.path}: there is no column '{wanted}' of tags. {suggest(wanted, names)}")
        return names.index(wanted) if wanted else None
    if len(names) < 3:
        return None
    named = [keys.index(name) for name in (*_TAGS, *_PERHAPS_TAGS) if name in keys]
    named = [index for index in named if index != sheet.time_index]
    has_value, rows = _find(keys, _VALUES) is not None, len(sheet.lines)
    counts = {index: sheet.columns[index].nunique() for index in named if _is_words(sheet, index)}
    if has_value:
        for index in (i for i, count in counts.items() if count > 1):
            if keys[index] in _TAGS or (2 * counts[index] <= rows and (sheet.columns[index] != "").all()):
                return index

    # Whatever a column is called, it holds tags if it tells apart the rows that share a time.
    times = sheet.columns[sheet.time_index]
    first = np.flatnonzero(times == times.iloc[0])
    if 1 < len(first) < rows:
        for index in (*named, *(i for i in range(len(names)) if i != sheet.time_index and _is_words(sheet, i))):
            tags = sheet.columns[index]
            if tags.iloc[first].nunique() == len(first) and 2 * tags.nunique() <= rows:
                pairs = pd.DataFrame({"time": times, "tag": tags})
                if pairs.duplicated().mean() < 0.01 and times.duplicated().mean() > 0.3:
                    return index
    if has_value and len(names) <= 5:
        for index in (i for i in range(len(names)) if i in named or _is_words(sheet, i)):
            codes = pd.factorize(sheet.columns[index])[0]
            if codes.any() and 2 * (codes.max() + 1) <= rows and np.mean(np.diff(codes) != 0) > 0.7:
                if keys[index] in _TAGS:
                    return index
                sheet.doubts.append(
                    f"the column '{names[index]}' may name the signal of each row, and was not read so. "
                    f'If it does, call it tag, or set tag_column = "{names[index]}".'
                )
    return next((index for index in counts if has_value and counts[index] == 1), None)
