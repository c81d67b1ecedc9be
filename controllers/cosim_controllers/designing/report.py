"""A design's report: one HTML file that needs no network."""

import html
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

import cosim
from cosim_controllers.designing import toml_text
from cosim_controllers.designing.probing import Probe
from cosim_controllers.designing.task import Task
from cosim_controllers.designing.trials import commanded
from cosim_controllers.identification.data import Series
from cosim_controllers.identification.report import prediction_figure
from cosim_controllers.models.base import Model
from cosim_controllers.mpc.tracking import Tracking

_COLOURS = {"PID": "#98a2b3", "MPC": "#2166ac"}


def render(template: str, **content: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    environment = jinja2.Environment(loader=loader, autoescape=True, **options)
    environment.filters |= {"toml": toml_text.value, "figure": lambda number: f"{number:.4g}"}
    return environment.get_template(template).render(**content)


def report_page(
    task: Task, probe: Probe, model: Model, unseen: Sequence[Series], logs: Mapping[str, cosim.Log], **content: Any
) -> str:
    from plotly.offline import get_plotlyjs

    predicted = prediction_figure(model, unseen, model.provenance["washout"], 12 * model.provenance["horizon"] + 100)
    predicted.update_layout(height=100 + 170 * (len(model.inputs) + len(model.outputs)))
    figures = {"loop": _loop_figure(task, logs), "model": predicted}
    charts = {name: f.to_html(full_html=False, include_plotlyjs=False, div_id=name) for name, f in figures.items()}
    return render("report.html", task=task, probe=probe, model=model, charts=charts, plotly=get_plotlyjs(), **content)


def _loop_figure(task: Task, logs: Mapping[str, cosim.Log]) -> Any:
    from plotly.subplots import make_subplots

    names, ours = [*task.outputs, *task.controls], logs["MPC"]
    targets = task.objective.targets if isinstance(task.objective, Tracking) else {}
    length = ours.time[-1] - ours.time[0]
    label, size = next(((u, s) for u, s in (("d", 86400), ("h", 3600), ("min", 60)) if length > 2 * s), ("s", 1))
    figure = make_subplots(len(names), 1, shared_xaxes=True, subplot_titles=list(map(html.escape, names)))
    shown = set[str]()

    def draw(row: int, name: str, log: cosim.Log, values: Any, **line: Any) -> None:
        style = {"name": name, "legendgroup": name, "showlegend": name not in shown, "line": {"width": 1.5, **line}}
        figure.add_scatter(x=log.time / size, y=np.broadcast_to(values, log.time.shape), row=row, col=1, **style)
        shown.add(name)

    for row, name in enumerate(names, 1):
        limits = [limit for limit in task.limits.values() if name in limit.signals]
        unit = task.units[name] if name in task.controls else targets[name].unit if name in targets else None
        unit = unit or (limits[0].unit if limits else task.units[name])
        for side in (side for side in _COLOURS if side in logs):
            values = commanded(logs[side], name) if name in task.controls else logs[side].read(name, unit)
            draw(row, side, logs[side], values, color=_COLOURS[side], shape="hv" if name in task.controls else "linear")
        if name in targets:
            point = targets[name].set_point
            wanted = ours.read(point, unit) if isinstance(point, str) else point
            draw(row, "Set point", ours, wanted, color="#1f2937", dash="dot", shape="hv")
        for bound in (bound for limit in limits for bound in ours.bounds(limit.to(unit)) if np.isfinite(bound).all()):
            draw(row, "Limit", ours, bound, color="#c62828", dash="dash", shape="hv", width=1)
        figure.update_yaxes(title_text=html.escape("" if unit in (None, "1") else str(unit)), row=row)
    figure.update_xaxes(title_text=f"Time, {label}", row=len(names))
    return figure.update_layout(template="plotly_white", height=100 + 200 * len(names), margin={"t": 40})
