"""Small HTML tables, by which a notebook shows an object. All text is escaped."""

from collections.abc import Iterable, Sequence
from html import escape

_MOST_ROWS = 200


def html_heading(title: str, facts: str) -> str:
    return f'<p class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>: {escape(facts)}</p>'


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]], folded_as: str = "") -> str:
    """Nothing if there are no rows. With `folded_as`, the table opens at a click on that word."""

    def line(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(str(c))}</{tag}>' for c in cells) + "</tr>"

    if not (rows := list(rows)):
        return ""
    more = [[f"and {len(rows) - _MOST_ROWS} more"]] if len(rows) > _MOST_ROWS else []
    body = "".join(line("td", row) for row in [*rows[:_MOST_ROWS], *more])
    table = (
        f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line("th", header)}</thead><tbody>{body}</tbody></table>'
    )
    return f"<details><summary>{escape(folded_as)} ({len(rows)})</summary>{table}</details>" if folded_as else table
