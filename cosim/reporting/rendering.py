"""Filling a template into one HTML file that needs no network."""

from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from cosim.support.durations import format_duration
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


def clock(time: float) -> str:
    """A moment of a run, like `42.5 s` or `6 d 01:05`."""
    if time < 3600 or time % 1:
        return f"{time:,.12g} s"
    minutes, seconds = divmod(int(time), 60)
    return f"{minutes // 1440} d {minutes // 60 % 24:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
