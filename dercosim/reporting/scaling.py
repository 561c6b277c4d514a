"""The charts and the report of a scaling study."""

from collections.abc import Iterator, Mapping
from itertools import cycle
from typing import Any

import pandas as pd

from dercosim.reporting.charts import COLOURS, Figure, axis, escape_for_plotly, layout
from dercosim.reporting.page import card, card_row, chart, page, remarks, section, table

_LEGEND_BELOW = {"orientation": "h", "x": 0, "y": -0.3, "traceorder": "normal"}
_AXIS_LABELS = {
    "sites": "Sites",
    "workers": "Workers",
    "seconds": "s",
    "projected_seconds": "s",
    "peak_memory_gb": "GB",
}
_TIME_PARTS = {
    "solve": "local solves",
    "network": "network step",
    "serial": "controller alone",
    "transport": "transport",
    "clock": "clock",
}


def scaling_report(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return the HTML page of a scaling study."""
    plans = tables["table"]
    parts = [
        card_row(_cards(plans)),
        section("Notes", remarks(summary["notes"])),
        section("Scaling", *map(chart, scaling_plots(tables))),
        section("Measured", table(plans, "table")),
        section("Projected, not measured", table(tables["projection"], "projection")),
    ]
    return page("dercosim scale", f"{summary['scenario']}, on the backend {summary['backend']}", parts)


def scaling_plots(tables: Mapping[str, pd.DataFrame]) -> Iterator[Figure]:
    """Yield the charts of time and memory against size and workers. There are none unless some plan finished."""
    plans = tables["table"].dropna(subset="seconds")
    if plans.empty:
        return
    plans = plans.assign(method=plans.coordinator + ", " + plans.solver, copies_per_worker=plans.copies / plans.workers)
    worker_texts = plans.workers.astype(str) + " w"
    by_workers = plans.method + ", " + worker_texts
    by_size = plans.method + ", " + plans.sites.astype(int).astype(str) + " sites"
    yield _log_log_chart("Time against size", plans, by_workers, x="sites", y="seconds")
    yield _log_log_chart("Strong scaling", plans, by_size, x="workers", y="seconds")
    yield _weak_scaling_chart(plans)
    yield _log_log_chart("Peak memory", plans, by_workers, x="sites", y="peak_memory_gb")
    yield _time_parts_chart(plans, by_size + ", " + worker_texts)

    projection = tables["projection"]
    names = projection.coordinator + ", " + projection.solver + ", " + projection.scaling
    title = "Projection from a cost model; not measured"
    yield _log_log_chart(title, projection, names, x="workers", y="projected_seconds", dash="dash")


def _cards(plans: pd.DataFrame) -> Iterator[str]:
    """Yield the cards that say whether the plans kept the limits, were near the best, and converged."""
    finished = plans.dropna(subset="seconds")
    within_limits = int((finished.violation_steps == 0).sum())
    answer = f"In {within_limits} of {len(finished)} plans"
    yield card("Were the grid's limits kept?", answer, "", is_good=within_limits == len(finished))

    gap = finished.gap.max()
    answer = "Not audited" if pd.isna(gap) else f"{gap:.3%} above the best"
    yield card("What did it cost?", answer, "At most, in the worst plan, as a share of turnover.")

    converged = int(finished.converged.eq(True).sum())
    answer = f"In {converged} of {len(plans)} plans"
    yield card("Did the coordination converge?", answer, "", is_good=converged == len(plans))


def _weak_scaling_chart(plans: pd.DataFrame) -> Figure:
    """Return the chart of time against workers, for the plans that share their work per worker with another."""
    group_sizes = plans.groupby(["method", "copies_per_worker"]).workers.transform("size")
    plans = plans[group_sizes > 1]
    sites_per_worker = (plans.sites / plans.workers).round().astype(int)
    names = plans.method + ", " + sites_per_worker.astype(str) + " sites a worker"
    return _log_log_chart("Weak scaling", plans, names, x="workers", y="seconds")


def _time_parts_chart(plans: pd.DataFrame, names: "pd.Series[str]") -> Figure:
    """Return a stacked bar for each plan, with each part's share of the coordination's time."""
    labels = [escape_for_plotly(name) for name in names]
    bars = [
        {
            "type": "bar",
            "orientation": "h",
            "x": (100 * plans[f"{part}_seconds"] / plans.seconds).tolist(),
            "y": labels,
            "name": part_name,
            "marker": {"color": colour},
        }
        for (part, part_name), colour in zip(_TIME_PARTS.items(), COLOURS, strict=False)
    ]
    chart_layout = layout(
        "Where the time goes",
        barmode="stack",
        height=230 + 22 * len(plans),
        legend=_LEGEND_BELOW,
        xaxis=axis("% of the coordination"),
        yaxis={"autorange": "reversed", "automargin": True},
    )
    return {"data": bars, "layout": chart_layout}


def _log_log_chart(
    title: str, rows: pd.DataFrame, names: "pd.Series[str]", *, x: str, y: str, dash: str = "solid"
) -> Figure:
    """Return a chart of the column `y` against the column `x`, with one line for the rows that have the same name."""
    lines = [
        {
            "x": group[x].tolist(),
            "y": group[y].tolist(),
            "name": escape_for_plotly(name),
            "mode": "lines+markers",
            "line": {"color": colour, "dash": dash},
        }
        for (name, group), colour in zip(rows.groupby(names, sort=False), cycle(COLOURS), strict=False)
    ]
    if not lines:
        return {}
    chart_layout = layout(
        title,
        height=360,
        showlegend=True,
        legend=_LEGEND_BELOW,
        xaxis=axis(_AXIS_LABELS[x], type="log", tickvals=sorted(set(rows[x].tolist()))),
        yaxis=axis(_AXIS_LABELS[y], type="log", tickformat=".3~r"),
    )
    return {"data": lines, "layout": chart_layout}
