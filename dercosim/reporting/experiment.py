"""The charts and reports of comparisons and scaling studies."""

from collections.abc import Iterator, Mapping
from html import escape
from itertools import cycle
from typing import Any

import pandas as pd

from dercosim.reporting import headline
from dercosim.reporting.charts import COLOURS, Figure, axis, layout
from dercosim.reporting.page import card, chart, page, remarks, section, table
from dercosim.results.ranking import by_case, ranking_metric

_METRICS = {
    "net_cost": ("Net cost", "{currency}"),
    "total_cost": ("Total cost", "{currency}"),
    "shortfall_kwh": ("Unserved demand", "kWh"),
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
_BELOW = {"orientation": "h", "x": 0, "y": -0.3, "traceorder": "normal"}
_PARTS = {
    "solve": "local solves",
    "network": "network step",
    "serial": "controller alone",
    "transport": "transport",
    "clock": "clock",
}


def _text(values: Any) -> list[str]:
    return [escape(str(value), quote=False) for value in values]


def comparison_plots(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Iterator[Figure]:
    tidy = tables["table"]
    cases = by_case(tables["runs"])
    for metric, (title, unit) in _METRICS.items():
        rows = tidy[(tidy.metric == metric) & tidy["mean"].notna()]
        if rows.empty or (metric == "net_cost" and ranking_metric(cases) != metric):
            continue
        spread = {"type": "data", "array": (rows.high - rows["mean"]).tolist(), "color": "#1c2530", "thickness": 1}
        bars = {
            "type": "bar",
            "orientation": "h",
            "x": rows["mean"].tolist(),
            "y": _text(rows.case),
            "error_x": spread,
            "marker": {"color": COLOURS[0]},
        }
        if metric in ("net_cost", "total_cost"):
            flaws = [_flaws(cases.loc[case]) for case in rows.case]
            bars["text"] = flaws
            bars["marker"] = {"color": [COLOURS[1] if flaw else COLOURS[0] for flaw in flaws]}
        axes = {
            "xaxis": axis(unit.format(**summary)),
            "yaxis": {"type": "category", "autorange": "reversed", "automargin": True},
        }
        yield {"data": [bars], "layout": layout(title, height=130 + 26 * len(rows), **axes)}


def _flaws(case: Any) -> str:
    """Why a case's cost cannot be set against the others'."""
    words = {"failed": "a run failed", "left_unserved": "demand unserved", "broke_limits": "limits broken"}
    return ", ".join(text for flag, text in words.items() if case[flag])


def comparison_report(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    tidy = tables["table"]
    cases = by_case(tables["runs"])
    cards = [card(**answer._asdict()) for answer in headline.answers(cases, summary["currency"])]
    overview = headline.case_table(cases, tidy).assign(warnings=headline.case_warnings(cases))
    parts = [
        f'<div class="cards">{"".join(cards)}</div>',
        section("Cases", table(overview.reset_index(), "cases")),
        section("Warnings and notes", remarks(headline.notes(summary, cases))),
        section("Charts", *map(chart, comparison_plots(summary, tables))),
        section("Means, with 95% intervals over the seeds", table(tidy, "table", digits=_DIGITS)),
        section("Runs", table(tables["runs"], "runs", digits=_DIGITS)),
    ]
    return page(f"dercosim {summary['experiment']}", f"{summary['scenario']}, with the seeds {summary['seeds']}", parts)


def scaling_plots(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Iterator[Figure]:
    done, projection = tables["table"].dropna(subset="seconds"), tables["projection"]
    if done.empty:
        return
    done = done.assign(method=done.coordinator + ", " + done.solver, each=done.copies / done.workers)
    by_workers = done.method + ", " + done.workers.astype(str) + " w"
    yield _lines("Time against size", done, by_workers, ("sites", "Sites"), ("seconds", "s"))
    by_size = done.method + ", " + done.sites.astype(int).astype(str) + " sites"
    yield _lines("Strong scaling", done, by_size, ("workers", "Workers"), ("seconds", "s"))
    weak = done[done.groupby(["method", "each"]).workers.transform("size") > 1]
    by_share = weak.method + ", " + (weak.sites / weak.workers).round().astype(int).astype(str) + " sites a worker"
    yield _lines("Weak scaling", weak, by_share, ("workers", "Workers"), ("seconds", "s"))
    yield _lines("Peak memory", done, by_workers, ("sites", "Sites"), ("peak_memory_gb", "GB"))
    cases = _text(by_size + ", " + done.workers.astype(str) + " w")
    bars = [
        {
            "type": "bar",
            "orientation": "h",
            "x": (100 * done[f"{part}_seconds"] / done.seconds).tolist(),
            "y": cases,
            "name": name,
            "marker": {"color": colour},
        }
        for (part, name), colour in zip(_PARTS.items(), COLOURS, strict=False)
    ]
    axes = {"xaxis": axis("% of the coordination"), "yaxis": {"autorange": "reversed", "automargin": True}}
    yield {
        "data": bars,
        "layout": layout("Where the time goes", barmode="stack", height=230 + 22 * len(done), legend=_BELOW, **axes),
    }
    names = projection.coordinator + ", " + projection.solver + ", " + projection.scaling
    yield _lines(
        "Projection from a cost model; not measured",
        projection,
        names,
        ("workers", "Workers"),
        ("projected_seconds", "s"),
        "dash",
    )


def _lines(
    title: str, rows: pd.DataFrame, names: Any, across: tuple[str, str], up: tuple[str, str], dash: str = "solid"
) -> Figure:
    data = [
        {
            "x": own[across[0]].tolist(),
            "y": own[up[0]].tolist(),
            "name": _text([name])[0],
            "mode": "lines+markers",
            "line": {"color": colour, "dash": dash},
        }
        for (name, own), colour in zip(rows.groupby(names, sort=False), cycle(COLOURS), strict=False)
    ]
    axes = {
        "xaxis": axis(across[1], type="log", tickvals=sorted(set(rows[across[0]].tolist()))),
        "yaxis": axis(up[1], type="log", tickformat=".3~r"),
    }
    return {"data": data, "layout": layout(title, height=360, showlegend=True, legend=_BELOW, **axes)} if data else {}


def scaling_report(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    rows = tables["table"]
    done = rows.dropna(subset="seconds")
    kept, converged, gap = int((done.violation_steps == 0).sum()), int(done.converged.eq(True).sum()), done.gap.max()
    cards = [
        card("Were the grid's limits kept?", f"In {kept} of {len(done)} plans", "", is_good=kept == len(done)),
        card(
            "What did it cost?",
            "Not audited" if pd.isna(gap) else f"{gap:.3%} above the best",
            "At most, in the worst plan, as a share of turnover.",
        ),
        card(
            "Did the coordination converge?", f"In {converged} of {len(rows)} plans", "", is_good=converged == len(rows)
        ),
    ]
    parts = [
        f'<div class="cards">{"".join(cards)}</div>',
        section("Notes", remarks(summary["notes"])),
        section("Scaling", *map(chart, scaling_plots(summary, tables))),
        section("Measured", table(rows, "table")),
        section("Projected, not measured", table(tables["projection"], "projection")),
    ]
    return page("dercosim scale", f"{summary['scenario']}, on the backend {summary['backend']}", parts)
