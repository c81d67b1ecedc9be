"""One HTML page that shows a model's predictions against unseen data."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim_controllers.identification.data import Series
from cosim_controllers.identification.scores import predictions
from cosim_controllers.models.base import Model
from cosim_controllers.models.quality import doubt

_MOST_ROWS = 1500


def prediction_figure(model: Model, unseen: Sequence[Series], washout: int, most_rows: int = _MOST_ROWS) -> Any:
    import plotly.graph_objects as go
    from plotly.subplots import make_subplots

    scores, horizon = model.provenance, model.provenance["horizon"]
    series = max(unseen, key=lambda series: len(series.inputs)).rows(slice(washout + max(most_rows, 2 * horizon)))
    made = predictions(model, [series], horizon, washout)
    apart = slice(None, None, -(-horizon // int(np.diff(made.rows[:2, 0]).max(initial=1))))
    unit, size = ("h", 3600) if len(series.inputs) * model.step > 7200 else ("s", 1)
    times = np.arange(len(series.inputs)) * model.step / size

    def pieces(values: np.ndarray) -> np.ndarray:
        return np.column_stack([values[apart], np.full(len(values[apart]), np.nan)]).ravel()

    fits, scales = scores["horizon_fit"], {**model.inputs, **model.outputs}
    titles = [name + ("" if fit is None else f": FIT {fit:.1f} %") for name, fit in fits.items()]
    titles += [f"{name}: input" for name in model.inputs]
    figure = make_subplots(len(titles), 1, shared_xaxes=True, subplot_titles=list(map(html.escape, titles)))
    columns = dict(zip(scales, np.hstack(series).T, strict=True))
    for row, name in enumerate([*fits, *model.inputs], 1):
        line = {"color": "#667085", "width": 1, "shape": "linear" if name in fits else "hv"}
        traces = [("Measured", times, columns[name], line)]
        if name in fits:
            predicted = made.predicted[..., list(model.outputs).index(name)]
            traces.append(("Predicted", pieces(times[made.rows]), pieces(predicted), {"color": "#d9480f"}))
        for label, x, y, line in traces:
            trace = go.Scatter(x=x, y=y, mode="lines", name=label, legendgroup=label, showlegend=row == 1, line=line)
            figure.add_trace(trace, row, 1)
        figure.update_yaxes(title_text=html.escape(scales[name].unit or ""), row=row)
    figure.update_xaxes(title_text=f"Time in the unseen data, {unit}", row=len(titles))
    figure.update_layout(template="plotly_white", height=120 + 230 * len(titles), margin={"t": 40})
    return figure


def report_page(model: Model, unseen: Sequence[Series], washout: int) -> str:
    """It needs no network."""
    scores, horizon, figure = model.provenance, model.provenance["horizon"], prediction_figure(model, unseen, washout)
    warning = f'<p style="color:#b42318">{html.escape(complaint)}</p>' if (complaint := doubt(model)) else ""
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Model against data</title>'
        '<body style="font-family:system-ui,sans-serif;max-width:70rem;margin:2rem auto"><h1>Model against data</h1>'
        f"<p>Kind: {scores['kind']}. States: {model.states}. Each orange stretch starts from the estimated state, and "
        f"predicts {horizon} steps from the inputs alone. The model was not fitted to this data.</p>{warning}"
        f"{figure.to_html(full_html=False, include_plotlyjs=True)}</body></html>"
    )
