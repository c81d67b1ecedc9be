"""A log in a notebook: as a data frame, as a figure, and as HTML. pandas and Plotly load on first use."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cosim.components.ports import element_names
from cosim.log.kpis import Figure, Recorded
from cosim.support.arrays import Array
from cosim.support.durations import clock, format_duration
from cosim.support.errors import InputError
from cosim.support.html_tables import html_heading, html_table

_MOST_POINTS = 20_000
_MOST_UNASKED_SIGNALS = 24


class Shown(Recorded, Protocol):
    path: Path
    name: str
    status: str
    error: str
    time: Array

    def __getitem__(self, name: str) -> NDArray[Any]: ...

    def kpis(self) -> dict[str, Figure]: ...


def _scalars(log: Shown, names: Sequence[str]) -> Iterator[tuple[str, str, NDArray[Any]]]:
    """Each scalar of these signals: its signal's name, its own, and its values."""
    # A list of names is taken as well as the names themselves.
    for name in (name for each in names for name in ([each] if isinstance(each, str) else each)):
        values, shape = log[name], log.signals[name].shape
        columns = values.reshape(len(values), int(np.prod(shape))).T
        yield from ((name, *each) for each in zip(element_names(name, shape), columns, strict=True))


def data_frame(log: Shown, names: Sequence[str], start: Any) -> Any:
    import pandas as pd

    index: pd.Index = pd.TimedeltaIndex(np.round(log.time * 1e9).astype("timedelta64[ns]"), name="time")
    if start is not None:
        try:
            index = pd.Timestamp(start) + index
        except (TypeError, ValueError) as error:
            raise InputError(f"start is {start!r}, which is no timestamp. Write it like 2024-03-31 12:00.") from error
    columns = list(_scalars(log, names or list(log.signals)))
    frame = pd.DataFrame({element: values for _, element, values in columns}, index=index)
    frame.attrs["units"] = {element: log.signals[name].unit for name, element, _ in columns}
    return frame


def figure(log: Shown, names: Sequence[str]) -> Any:
    from plotly.subplots import make_subplots

    usual = [name for name, info in log.signals.items() if info.role in ("input", "output")] or list(log.signals)
    panels: dict[tuple[str | None, str], list[tuple[str, str, NDArray[Any]]]] = {}
    for name, element, values in _scalars(log, names or usual[:_MOST_UNASKED_SIGNALS]):
        unit = log.signals[name].unit
        # Signals without a unit need not share a scale.
        panels.setdefault((unit, name if unit in (None, "1") else ""), []).append((name, element, values))
    span = float(np.ptp(log.time)) if len(log.time) else 0.0
    time_unit, size = next((each for each in (("d", 86400), ("h", 3600), ("min", 60)) if span >= 3 * each[1]), ("s", 1))
    made = make_subplots(rows=max(len(panels), 1), shared_xaxes=True, vertical_spacing=0.12 / max(len(panels), 1))

    def draw(row: int, label: str, values: NDArray[Any], **line: Any) -> None:
        rows = _thinned(values)
        shown = [escape(text, quote=False) for text in values[rows]] if values.dtype == object else values[rows] * 1
        made.add_scatter(
            x=log.time[rows] / size, y=shown, name=escape(label, quote=False), mode="lines", line=line, row=row, col=1
        )

    for row, ((unit, lone), series) in enumerate(panels.items(), 1):
        for name, element, values in series:
            is_held = log.signals[name].role == "input" or log.signals[name].dtype is not float
            draw(row, element, values, shape="hv" if is_held else "linear")
        for label, limit in log.limits.items():
            if limit.unit in (None, unit) and any(name in limit.signals for name, _, _ in series):
                for side, bound in zip(("min", "max"), log.bounds(limit), strict=True):
                    if np.isfinite(bound).any():
                        draw(row, f"{label} {side}", bound, shape="hv", dash="dash", color="gray", width=1)
        made.update_yaxes(title_text=escape(lone or unit or "", quote=False), row=row)
    made.update_xaxes(title_text=f"Time [{time_unit}]", row=max(len(panels), 1))
    title = escape(log.name, quote=False)
    return made.update_layout(title=title, height=140 + 220 * len(panels), template="plotly_white", hovermode="x")


def _thinned(values: NDArray[Any]) -> NDArray[np.int64]:
    """The rows to draw: of a long signal, the lowest and the highest of each stretch, so that no peak is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    numbers = np.unique(values, return_inverse=True)[1] if values.dtype == object else values
    width = -(-2 * len(values) // _MOST_POINTS)
    stretches = np.pad(numbers, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = width * np.arange(len(stretches))
    return np.unique(np.r_[0, starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1), len(values) - 1])


def html_form(log: Shown) -> str:
    steps = max(len(log.time) - 1, 0)
    facts = f"{log.status}, {format_duration(round(steps * log.step, 9))} in {steps} steps, {log.path}"
    signals = ((name, info.unit or "", info.role, info.description) for name, info in log.signals.items())
    events = ((clock(round(time, 9)), *rest) for time, *rest in log.events)
    return (
        html_heading(log.name, f"{facts}. {log.error}" if log.error else facts)
        + html_table(("KPI", "Value", "Unit"), ((name, kpi, kpi.unit) for name, kpi in log.kpis().items()))
        + html_table(("Signal", "Unit", "Role", "Description"), signals, "Signals")
        + html_table(("Time", "Source", "Kind", "Message"), events, "Events")
    )
