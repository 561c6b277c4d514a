"""The charts and the report of a comparison or a sweep."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dercosim.reporting import headline
from dercosim.reporting.charts import COLOURS, Figure, axis, escape_for_plotly, layout
from dercosim.reporting.page import card, card_row, chart, page, remarks, section, table
from dercosim.results.ranking import by_case, ranking_metric

# The title and the unit of each metric that gets a chart.
_METRICS = {
    "net_cost": ("Net cost", "{currency}"),
    "total_cost": ("Total cost", "{currency}"),
    "shortfall_kwh": ("Unserved demand", "kWh"),
    "discomfort_kh": ("Discomfort", "K·h"),
    "violation_steps": ("Steps with a limit broken", "Steps"),
    "curtailment_kwh": ("Curtailment", "kWh"),
    "losses_kwh": ("Losses", "kWh"),
    "fairness": ("Fairness of curtailment", "Jain's index"),
    "max_gap": ("Largest optimality gap", "Share of turnover"),
    "rounds": ("Rounds", "Mean of a coordination"),
    "messages": ("Messages", "Count"),
    "coordination_seconds": ("Time to coordinate", "s"),
}
_DIGITS = 5  # significant ones, which a voltage needs
_FLAWS = {"failed": "a run failed", "left_unserved": "demand unserved", "broke_limits": "limits broken"}


def comparison_report(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    """Return the HTML page of a comparison or a sweep."""
    means = tables["table"]
    cases = by_case(tables["runs"])
    cards = [
        card(answer.question, answer.answer, answer.detail, is_good=answer.is_good)
        for answer in headline.answers(cases, summary["currency"])
    ]
    overview = headline.case_table(cases, means).assign(warnings=headline.case_warnings(cases))
    parts = [
        card_row(cards),
        section("Cases", table(overview.reset_index(), "cases")),
        section("Warnings and notes", remarks(headline.notes(summary, cases))),
        section("Charts", *map(chart, comparison_plots(summary, tables))),
        section("Means, with 95% intervals over the seeds", table(means, "table", digits=_DIGITS)),
        section("Runs", table(tables["runs"], "runs", digits=_DIGITS)),
    ]
    return page(f"dercosim {summary['experiment']}", f"{summary['scenario']}, with the seeds {summary['seeds']}", parts)


def comparison_plots(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Iterator[Figure]:
    """Yield a bar chart of the cases' means for each metric that some case has."""
    means = tables["table"]
    cases = by_case(tables["runs"])
    for metric, (title, unit) in _METRICS.items():
        rows = means[(means.metric == metric) & means["mean"].notna()]
        if rows.empty or (metric == "discomfort_kh" and not rows["mean"].any()):
            continue
        if metric == "net_cost" and ranking_metric(cases) != "net_cost":
            continue
        bars = _bars(rows)
        if metric in ("net_cost", "total_cost"):
            flaws = [_flaws(cases.loc[case]) for case in rows.case]
            bars["text"] = flaws
            bars["marker"] = {"color": [COLOURS[1] if flaw else COLOURS[0] for flaw in flaws]}
        chart_layout = layout(
            title,
            height=130 + 26 * len(rows),
            xaxis=axis(unit.format_map(summary)),
            yaxis={"type": "category", "autorange": "reversed", "automargin": True},
        )
        yield {"data": [bars], "layout": chart_layout}


def _bars(rows: pd.DataFrame) -> dict[str, Any]:
    """Return Plotly's trace of one bar for each case's mean, with its interval."""
    half_widths = rows.high - rows["mean"]
    return {
        "type": "bar",
        "orientation": "h",
        "x": rows["mean"].tolist(),
        "y": [escape_for_plotly(case) for case in rows.case],
        "error_x": {"type": "data", "array": half_widths.tolist(), "color": "#1c2530", "thickness": 1},
        "marker": {"color": COLOURS[0]},
    }


def _flaws(case: Any) -> str:
    """Return why a case's cost cannot be set against the others', or an empty text if it can."""
    return ", ".join(text for flag, text in _FLAWS.items() if case[flag])
