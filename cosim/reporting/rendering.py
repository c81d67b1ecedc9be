"""Filling a template into one HTML file that needs no network."""

from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from cosim.support.durations import clock, format_duration
from cosim.support.files import new_file


def render(template: str, target: Path, overwrite: bool, **content: Any) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"duration": format_duration, "clock": clock}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    with new_file(target, overwrite) as scratch, scratch.open("w", encoding="utf-8", errors="replace") as page:
        page.writelines(environment.get_template(template).generate(plotly=get_plotlyjs(), **content))
    return target
