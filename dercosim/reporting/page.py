"""The HTML of a page and its parts. Users' text enters only through `escape` and `_json_script`, so it stays text."""

import base64
import json
import math
from collections.abc import Iterable, Mapping
from functools import partial
from html import escape
from importlib import resources
from typing import Any

import pandas as pd

from dercosim.results.summary import for_json
from dercosim.storage.folder import as_csv

_SHOWN_ROWS = 200
# Under this policy the browser itself refuses any request.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


def page(title: str, subtitle: str, parts: Iterable[str]) -> str:
    """Return a whole HTML page. It holds its own style, and Plotly too if it has a chart."""
    body = "\n".join(parts)
    style = _read_resource("page.css")
    scripts = ""
    if 'class="chart"' in body:
        from plotly.offline import get_plotlyjs

        scripts = f"<script>{get_plotlyjs()}</script><script>{_read_resource('page.js')}</script>"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{style}</style></head>\n"
        f'<body><h1>{escape(title)}</h1><p class="sub">{escape(subtitle)}</p>\n{body}\n{scripts}</body></html>\n'
    )


def section(title: str, *parts: str) -> str:
    """Return the parts under a heading, or nothing if all of them are empty."""
    if not any(parts):
        return ""
    return f'<h2>{escape(title)}</h2><div class="grid">{"".join(parts)}</div>'


def card(question: str, answer: str, detail: str, *, is_good: bool | None = None) -> str:
    """Return a card with a question and its answer, coloured as good or bad unless `is_good` is None."""
    if is_good is None:
        tone = "plain"
    elif is_good:
        tone = "good"
    else:
        tone = "bad"
    lines = f"<p>{escape(question)}</p><strong>{escape(answer)}</strong><p>{escape(detail)}</p>"
    return f'<div class="card {tone}">{lines}</div>'


def card_row(cards: Iterable[str]) -> str:
    """Return the cards side by side."""
    return f'<div class="cards">{"".join(cards)}</div>'


def remarks(lines: Iterable[str]) -> str:
    """Return the lines as a bulleted list, or nothing if there are none."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f'<ul class="wide">{items}</ul>' if items else ""


def chart(figure: Mapping[str, Any]) -> str:
    """Return a place for a chart with its data, which page.js draws, or nothing if the figure is empty."""
    if not figure:
        return ""
    css_class = "wide" if "map" in figure else ""
    return f'<figure class="{css_class}"><div class="chart"></div>{_json_script(figure)}</figure>'


def picture(png: bytes, description: str) -> str:
    """Return an image that holds its own bytes."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img class="wide" alt="{escape(description)}" src="{source}">'


def table(rows: pd.DataFrame, name: str, *, digits: int = 3) -> str:
    """Return a table's first rows with at least so many significant digits, and a link that saves them all."""
    if rows.empty:
        return ""
    format_number = partial(_format_number, digits=digits)
    shown = rows[:_SHOWN_ROWS].to_html(index=False, border=0, na_rep="", float_format=format_number)
    csv = as_csv(rows).encode("utf-8-sig")
    link = f"data:text/csv;base64,{base64.b64encode(csv).decode()}"
    count = ""
    if len(rows) > _SHOWN_ROWS:
        count = f"The first {_SHOWN_ROWS} of {len(rows):,} rows. "
    footer = f'<p>{count}<a download="{name}.csv" href="{link}">Save as CSV</a></p>'
    return f'<div class="wide"><div class="rows">{shown}</div>{footer}</div>'


def _read_resource(name: str) -> str:
    return resources.files("dercosim.reporting").joinpath(name).read_text(encoding="utf-8")


def _json_script(value: Mapping[str, Any]) -> str:
    """Return a script element that holds a value as JSON, in which no text can close the element."""
    text = json.dumps(for_json(dict(value)), separators=(",", ":"), allow_nan=False)
    text = text.replace("<", "\\u003c")
    return f'<script type="application/json">{text}</script>'


def _format_number(value: float, digits: int) -> str:
    """Return a number with at least so many significant digits, and never with an exponent."""
    if abs(value) < 1e-9 or not math.isfinite(value):
        return f"{value:z.2f}"
    if value.is_integer():  # such as a count in a column with gaps
        return f"{value:,.0f}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:,.{max(decimals, 2)}f}"
