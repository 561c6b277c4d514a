"""The page itself. Users' text enters only through `escape` and `_data`, so it stays text."""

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
# The browser itself then refuses any request.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


def page(title: str, subtitle: str, parts: Iterable[str]) -> str:
    body, own = "\n".join(parts), resources.files("dercosim.reporting")
    style, script = (own.joinpath(name).read_text(encoding="utf-8") for name in ("page.css", "page.js"))
    library = ""
    if 'class="chart"' in body:
        from plotly.offline import get_plotlyjs

        library = f"<script>{get_plotlyjs()}</script><script>{script}</script>"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{style}</style></head>\n"
        f'<body><h1>{escape(title)}</h1><p class="sub">{escape(subtitle)}</p>\n{body}\n{library}</body></html>\n'
    )


def section(title: str, *parts: str) -> str:
    """Empty if its parts are."""
    return f'<h2>{escape(title)}</h2><div class="grid">{"".join(parts)}</div>' if any(parts) else ""


def card(question: str, answer: str, detail: str, *, is_good: bool | None = None) -> str:
    tone = {True: "good", False: "bad", None: "plain"}[is_good]
    lines = f"<p>{escape(question)}</p><strong>{escape(answer)}</strong><p>{escape(detail)}</p>"
    return f'<div class="card {tone}">{lines}</div>'


def remarks(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f'<ul class="wide">{items}</ul>' if items else ""


def chart(figure: Mapping[str, Any]) -> str:
    return f'<figure class="{"wide" * ("map" in figure)}"><div class="chart"></div>{_data(figure)}</figure>' * bool(
        figure
    )


def _data(value: Mapping[str, Any]) -> str:
    text = json.dumps(for_json(dict(value)), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f'<script type="application/json">{text}</script>'


def picture(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img class="wide" alt="{escape(description)}" src="{source}">'


def table(rows: pd.DataFrame, name: str, *, digits: int = 3) -> str:
    """Its first rows, with at least so many significant digits, and a link that saves them all."""
    if rows.empty:
        return ""
    shown = rows[:_SHOWN_ROWS].to_html(index=False, border=0, na_rep="", float_format=partial(_number, digits=digits))
    link = f"data:text/csv;base64,{base64.b64encode(as_csv(rows).encode('utf-8-sig')).decode()}"
    count = f"The first {_SHOWN_ROWS} of {len(rows):,} rows. " * (len(rows) > _SHOWN_ROWS)
    footer = f'<p>{count}<a download="{name}.csv" href="{link}">Save as CSV</a></p>'
    return f'<div class="wide"><div class="rows">{shown}</div>{footer}</div>'


def _number(value: float, digits: int) -> str:
    """Never with an exponent."""
    if abs(value) < 1e-9 or not math.isfinite(value):
        return f"{value:z.2f}"
    if value.is_integer():  # such as a count in a column with gaps
        return f"{value:,.0f}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:,.{max(decimals, 2)}f}"
