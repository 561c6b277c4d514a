"""The feeder drawn as a tree from its sources, and coloured by voltage, loading or price at any time."""

import base64
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from dercosim.reporting.charts import Figure, layout
from dercosim.storage.folder import Tables

_MOST_TIMES = 192
_MOST_VALUES = 1_200_000  # of each quantity


def shown_times(totals: pd.DataFrame, buses: int) -> "pd.Series[pd.Timestamp]":
    """Evenly spread, and those at which each quantity is furthest from the ordinary."""
    spread = np.linspace(0, len(totals) - 1, min(len(totals), _MOST_TIMES, _MOST_VALUES // max(buses, 1) + 1)).round()
    return totals.time.iloc[np.unique([*spread.astype(int), *(each.argmax() for each in _severities(totals))])]


def _severities(totals: pd.DataFrame) -> list[Any]:
    pairs = ("min_vm_pu", "max_vm_pu"), ("line_loading_percent", "trafo_loading_percent"), ("min_price", "max_price")
    return [
        (totals[list(pair)] - usual).abs().max(axis=1).fillna(0).to_numpy()
        for pair, usual in zip(pairs, (1, 0, 0), strict=True)
    ]


def feeder_map(result: Tables) -> Figure:
    summary, totals = result.summary, result.totals
    if result.buses.empty or result.branches.empty:
        return {}
    shown = shown_times(totals, int((result.buses.time == totals.time[0]).sum()))
    buses, every = (table[table.time.isin(shown)] for table in (result.buses, result.branches))
    branches = every[: len(every) // len(shown)].reset_index(drop=True).dropna(subset=["from_bus", "to_bus"])
    if branches.empty:
        return {}

    def keyed(feeders: Any, indices: Any) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([np.asarray(feeders), np.asarray(indices, dtype=np.int64)])

    ends = [keyed(branches.feeder, branches[side]) for side in ("from_bus", "to_bus")]
    names = ends[0].union(ends[1]).unique()
    start, end = map(names.get_indexer, ends)
    depth, height = _places(
        len(names), start, end, names.get_indexer(keyed(summary["source_feeders"], summary["source_buses"]))
    )
    first = buses[: len(buses) // len(shown)]

    def values(table: pd.DataFrame, column: str, rows: Any) -> Any:
        """A column that was not recorded has none."""
        return table.reindex(columns=[column]).to_numpy(dtype=np.float64).reshape(len(shown), -1)[:, rows]

    rows = keyed(first.feeder, first.bus).get_indexer(names)
    loadings = values(every, "max_loading_percent", branches.index)
    fed, loading = np.where(depth[start] > depth[end], start, end), np.full((len(shown), len(names)), np.nan)
    np.fmax.at(loading.T, fed, np.where(loadings.any(axis=0), loadings, np.nan).T)
    quantities = {
        "Voltage, p.u.": values(buses, "vm_pu", rows),
        "Loading of the branch that feeds it, %": loading,
        f"Price, {summary['currency']}/kWh": values(buses, "price", rows),
    }
    pairs = zip(quantities.items(), _severities(totals.loc[shown.index]), strict=True)
    if not (
        layers := [_layer(name, own, int(worst.argmax())) for (name, own), worst in pairs if not np.isnan(own).all()]
    ):
        return {}

    gaps = np.full(len(start), np.nan)
    near = np.where(depth[start] > depth[end], end, start)
    wires = {
        "x": np.ravel([depth[near], depth[near], depth[fed], gaps], "F").tolist(),
        "y": np.ravel([height[near], height[fed], height[fed], gaps], "F").tolist(),
    }
    marker = {
        "size": float(np.clip(160 / np.sqrt(len(names)), 3, 12)),
        "colorbar": {"thickness": 12, "title": {"side": "right"}},
        "showscale": True,
    }
    several = len(set(summary["source_feeders"])) > 1
    labels = []
    for (feeder, bus), label in zip(
        names, first.reindex(columns=["bus_label"], fill_value="").bus_label.iloc[rows], strict=True
    ):
        text = f"bus {bus}" if label in ("", str(bus)) else f"bus {bus} ({label})"
        labels.append(escape(f"{text} of {feeder}" if several else text, quote=False))
    dots = {"x": depth.tolist(), "y": height.tolist(), "text": labels, "marker": marker}
    data = [
        wires | {"mode": "lines", "line": {"color": "#aab3bd", "width": 1}, "hoverinfo": "skip"},
        dots | {"mode": "markers", "hovertemplate": "%{text}: %{marker.color:.3~f}<extra></extra>"},
    ]
    hidden = {"visible": False}
    frame = layout(
        "From the source on the left; not to scale",
        height=460,
        showlegend=False,
        xaxis=hidden,
        yaxis=hidden,
        margin={"l": 10, "t": 35, "b": 5},
    )
    times = pd.DatetimeIndex(shown).tz_convert(summary["zone"]).strftime("%Y-%m-%d %H:%M %Z").tolist()
    return {"data": data, "layout": frame, "map": {"times": times, "layers": layers, "buses": len(names)}}


def _places(count: int, start: Any, end: Any, sources: Any) -> tuple[Any, Any]:
    """Each bus's distance from its source, in branches, and its height: that of its first child, or a new row."""
    sources = sources[sources >= 0]
    pairs = np.append(start, np.full(len(sources), count)), np.append(end, sources)
    graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(count + 1, count + 1))
    tree = csgraph.breadth_first_tree(graph, count, directed=False)
    order, parents = csgraph.depth_first_order(tree, count, return_predecessors=True)
    depth, height = np.zeros((2, count + 1))
    for before, bus in pairwise(order):
        depth[bus], height[bus] = depth[parents[bus]] + 1, height[before] - (parents[bus] != before)
    return depth[:count], height[:count]


def _layer(name: str, values: Any, worst: int) -> dict[str, Any]:
    low = float(np.nanmin(values))
    high = max(float(np.nanmax(values)), low + 1e-6)
    levels = np.nan_to_num(1 + 254 * (values - low) / (high - low)).round().astype(np.uint8)
    return {
        "name": name,
        "bytes": base64.b64encode(levels.tobytes()).decode(),
        "low": low,
        "high": high,
        "worst": worst,
        "scale": "Viridis",
    }
