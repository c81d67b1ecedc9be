"""The Standard Library's tables, whose own code is in C."""

import sys
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np

from cosim.modelica.reading.library_rewrites import NEW_TABLE
from cosim.modelica.reading.nodes import Node
from cosim.modelica.translating import arrays
from cosim.modelica.translating.arrays import Value
from cosim.modelica.translating.expressions import Scope, Translator, both

_Smoothness = IntEnum("_Smoothness", "LINEAR AKIMA CONSTANT")
_Extrapolation = IntEnum("_Extrapolation", "HOLD SLOPE PERIODIC NONE")
_MOST_KINKS = 200


@dataclass(frozen=True)
class Table:
    data: np.ndarray
    columns: list[int]
    smoothness: int
    extrapolation: int
    start: float
    shift: float


def table_call(translate: Translator, name: str, given: dict[str, Value], call: Node, scope: Scope) -> Value | None:
    """The result of one of the library's external functions for tables, or None for any other."""
    package, _, function = name.removesuffix("NoDer2").removesuffix("NoDer").rpartition(".")
    if name.startswith(f"{NEW_TABLE}ExternalCombi"):
        return _construct(translate, given)
    if package != "Modelica.Blocks.Tables.Internal":
        return None
    table: Table = given["tableID"]
    knots = table.data[:, 0]

    def look_up(knots: np.ndarray, values: Any, x: ca.SX) -> ca.SX:
        if table.extrapolation == _Extrapolation.NONE:
            message = (
                f"{translate.flat.short_place(call)}: the input of a table is outside it, and it does not extrapolate."
            )
            translate.require(both(x >= knots[0], x <= knots[-1]), message, scope)
        translate.events.kinks += [(x - knot, call) for knot in knots[: _MOST_KINKS * (len(knots) <= _MOST_KINKS)]]
        return _interpolate(table, knots, values, x, x)

    match function:
        case "getTimeTableTmin" | "getTable1DAbscissaUmin":
            return ca.SX(knots[0])
        case "getTimeTableTmax" | "getTable1DAbscissaUmax":
            return ca.SX(knots[-1])
        case "getTable2DAbscissaUmin" | "getTable2DAbscissaUmax":
            end = 1 if function.endswith("min") else -1
            return arrays.stack([ca.SX(table.data[end, 0]), ca.SX(table.data[0, end])])
        case "getTable1DValue":
            return look_up(knots, _column(table, given["icol"]), given["u"])
        case "getTable2DValue" if table.smoothness != _Smoothness.AKIMA:
            rows = [_interpolate(table, table.data[0, 1:], row[1:], given["u2"], given["u2"]) for row in table.data[1:]]
            look_up(table.data[0, 1:], table.data[1, 1:], given["u2"])
            return look_up(knots[1:], rows, given["u1"])
        case "getNextTimeEvent":
            return _next_knot(table, given["timeIn"])
        case "getTimeTableValue":
            # The next event says which piece holds, so that a jump comes at its event and not a rounding error before.
            gaps, upcoming, time = np.diff(knots), given["nextTimeEvent"], given["timeIn"] - table.shift
            inside = upcoming - table.shift - min(gaps[gaps > 0], default=1) / 2
            if table.extrapolation == _Extrapolation.NONE:
                message = f"{translate.flat.short_place(call)}: the time is outside a table that does not extrapolate."
                is_within = both(time >= knots[0], time <= knots[-1] + 1e-12 * abs(knots[-1]))
                translate.require(is_within, message, scope.under(upcoming > table.start))
            value = _interpolate(table, knots, _column(table, given["icol"]), time, inside)
            return ca.if_else(upcoming > table.start, value, 0)
    return None


def _construct(translate: Translator, given: dict[str, Value]) -> Table:
    def numbers(name: str) -> Any:
        values = [translate.symbols.freeze(value) for value in arrays.scalars(given.get(name, ca.SX(0)))]
        if not all(value.is_constant() for value in values):
            raise ValueError("a table that is known only when the run starts")
        return np.reshape([float(value) for value in values], arrays.shape(given.get(name)))

    if given["fileName"] != "NoName":
        raise ValueError("a table in a file")
    table = Table(
        numbers("table"),
        [int(column) - 1 for column in numbers("columns").flat],
        *(int(numbers(name)) for name in ("smoothness", "extrapolation")),
        *(float(numbers(name)) for name in ("startTime", "shiftTime")),
    )
    if table.smoothness > len(_Smoothness):
        raise ValueError("a table with this smoothness; take LinearSegments, ConstantSegments or ContinuousDerivative")
    axes = [table.data[:, 0]] if "columns" in given else [table.data[1:, 0], table.data[0, 1:]]
    for axis in axes:
        if not axis.size or np.any(np.diff(axis) < 0) or ("startTime" not in given and np.any(np.diff(axis) == 0)):
            raise ValueError("a table that is empty, or whose first column does not rise")
    return table


def _column(table: Table, number: ca.SX) -> np.ndarray:
    return table.data[:, table.columns[int(float(number)) - 1]]


def _periods(table: Table, knots: np.ndarray, x: ca.SX) -> ca.SX:
    """The length of the whole periods before `x`."""
    span = knots[-1] - knots[0]
    return (
        span * ca.floor((x - knots[0]) / span) if table.extrapolation == _Extrapolation.PERIODIC and span else ca.SX(0)
    )


def _next_knot(table: Table, time: ca.SX) -> ca.SX:
    knots, now = np.unique(table.data[:, 0]), time + 1e-12 * (ca.fabs(time) + 1e-2)
    offset = table.shift + _periods(table, knots, now - table.shift)
    following = [*(offset + knot for knot in knots), ca.SX(sys.float_info.max)]
    return ca.if_else(now < table.start, table.start, arrays.by_intervals(now - offset, knots, following))


def _interpolate(table: Table, knots: np.ndarray, values: Any, x: ca.SX, inside: ca.SX) -> ca.SX:
    """The polynomial of the piece that `inside` is in, at `x`."""
    widths, slopes = np.diff(knots), [0] * (len(knots) - 1)
    if table.smoothness != _Smoothness.CONSTANT:
        slopes = [(values[i + 1] - values[i]) / width if width else 0 for i, width in enumerate(widths)]
    pieces = [[knots[i], values[i], slope, 0, 0] for i, slope in enumerate(slopes)]
    ends = [slopes[0], slopes[-1]] if len(slopes) else [0, 0]
    if table.smoothness == _Smoothness.AKIMA and len(knots) > 2:
        from scipy.interpolate import Akima1DInterpolator

        spline = Akima1DInterpolator(knots, values)
        pieces = [[knot, *spline.c[::-1, i]] for i, knot in enumerate(knots[:-1])]
        ends = list(spline(knots[[0, -1]], 1))
    before, after = ends if table.extrapolation == _Extrapolation.SLOPE else (0, 0)
    pieces = [[knots[0], values[0], before, 0, 0], *pieces, [knots[-1], values[-1], after, 0, 0]]
    offset = _periods(table, knots, inside)
    varying = [
        arrays.stack([ca.SX(number) for number in piece[: 5 if table.smoothness == _Smoothness.AKIMA else 3]])
        for piece in pieces
    ]
    origin, *coefficients = arrays.by_intervals(inside - offset, knots, varying)
    result = ca.SX(0)
    for coefficient in reversed(coefficients):
        result = result * (x - offset - origin) + coefficient
    return result
