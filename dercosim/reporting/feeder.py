"""The feeder drawn as a tree from its sources, and coloured by voltage, loading or price at any time."""

import base64
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from dercosim.reporting.charts import layout
from dercosim.reporting.page import chart
from dercosim.results.folder import Result

_MOST_TIMES = 192
_MOST_VALUES = 1_200_000  # of each quantity


def feeder_map(result: Result) -> str:
    summary, buses = result.summary, result.buses
    branches = result.branches[result.branches.time == result.steps.time[0]].dropna(subset=["from_bus", "to_bus"])
    if branches.empty:
        return ""
    names = pd.Index(np.unique(branches[["from_bus", "to_bus"]].to_numpy(dtype=np.int64)))
    start, end = (names.get_indexer(pd.Index(branches[side].astype(np.int64))) for side in ("from_bus", "to_bus"))
    depth, height = _places(len(names), start, end, names.get_indexer(pd.Index(summary["source_buses"])))

    def by_bus(column: str) -> pd.DataFrame:
        return buses.pivot(index="time", columns="bus", values=column).reindex(columns=names)

    voltages = by_bus("vm_pu")
    loadings = result.branches.max_loading_percent.to_numpy().reshape(len(voltages), -1)[:, branches.index]
    fed, loading = np.where(depth[start] > depth[end], start, end), np.full(voltages.shape, np.nan)
    np.fmax.at(loading.T, fed, np.where(loadings.any(axis=0), loadings, np.nan).T)
    quantities = {
        "Voltage, p.u.": (voltages.to_numpy(), 1.0),
        "Loading of the branch that feeds it, %": (loading, 0.0),
        f"Price, {summary['currency']}/kWh": (by_bus("price").to_numpy(), 0.0),
    }
    # How far each time is from the ordinary decides which is shown first, and is always among those kept.
    severity = {
        name: np.nan_to_num(np.abs(v - usual)).max(axis=1)
        for name, (v, usual) in quantities.items()
        if not np.isnan(v).all()
    }
    spread = np.linspace(0, len(voltages) - 1, min(len(voltages), _MOST_TIMES, _MOST_VALUES // len(names) + 1)).round()
    kept = np.unique([*spread.astype(int), *(each.argmax() for each in severity.values())])
    layers = [_layer(name, quantities[name][0][kept], int(each[kept].argmax())) for name, each in severity.items()]
    if not layers:
        return ""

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
    dots = {"x": depth.tolist(), "y": height.tolist(), "text": [f"bus {name}" for name in names], "marker": marker}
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
    times = pd.DatetimeIndex(voltages.index[kept]).tz_convert(summary["zone"]).strftime("%Y-%m-%d %H:%M %Z").tolist()
    return chart(
        {"data": data, "layout": frame, "map": {"times": times, "layers": layers, "buses": len(names)}}, wide=True
    )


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
