"""The feeder drawn as a tree from its sources, and coloured by voltage, loading or price at any time."""

import base64
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from dercosim.reporting.charts import Figure, escape_for_plotly, layout
from dercosim.storage.folder import Tables

_MOST_TIMES = 192
_MOST_VALUES = 1_200_000  # of each quantity


class FeederDrawing(NamedTuple):
    """Where the map draws each bus, and which buses each branch joins. Buses are referred to by position in `buses`."""

    buses: pd.Index  # of pairs of a feeder's name and a bus's number
    depth: np.ndarray  # of each bus: its distance from its source, in branches
    height: np.ndarray  # of each bus
    upstream: np.ndarray  # of each branch: the bus at its end nearer the source
    downstream: np.ndarray  # of each branch: the bus that it feeds


def shown_times(totals: pd.DataFrame, bus_count: int) -> "pd.Series[pd.Timestamp]":
    """Return the times that the map shows: some evenly spread, and that at which each quantity is most severe."""
    count = min(len(totals), _MOST_TIMES, _MOST_VALUES // max(bus_count, 1) + 1)
    evenly_spread = np.linspace(0, len(totals) - 1, count).round().astype(int)
    most_severe = [severity.argmax() for severity in _severities(totals)]
    return totals.time.iloc[np.unique([*evenly_spread, *most_severe])]


def feeder_map(result: Tables) -> Figure:
    """Return the map of a run's feeders, or an empty figure if nothing was recorded that it could show.

    Its key "map" holds the colours at each time, which page.js applies.
    """
    if result.buses.empty or result.branches.empty:
        return {}
    summary = result.summary
    bus_count = int((result.buses.time == result.totals.time[0]).sum())
    times = shown_times(result.totals, bus_count)
    bus_rows = result.buses[result.buses.time.isin(times)]
    branch_rows = result.branches[result.branches.time.isin(times)]
    buses = bus_rows[: len(bus_rows) // len(times)]
    branches = branch_rows[: len(branch_rows) // len(times)].reset_index(drop=True)
    branches = branches.dropna(subset=["from_bus", "to_bus"])
    if branches.empty:
        return {}

    drawing = _lay_out(branches, _bus_keys(summary["source_feeders"], summary["source_buses"]))
    drawn_buses = _bus_keys(buses.feeder, buses.bus).get_indexer(drawing.buses)
    branch_loadings = _by_time(branch_rows, "max_loading_percent", len(times))[:, branches.index]
    quantities = {
        "Voltage, p.u.": _by_time(bus_rows, "vm_pu", len(times))[:, drawn_buses],
        "Loading of the branch that feeds it, %": _loadings_at_buses(drawing, branch_loadings),
        f"Price, {summary['currency']}/kWh": _by_time(bus_rows, "price", len(times))[:, drawn_buses],
    }
    severities = _severities(result.totals.loc[times.index])
    layers = []
    for (name, values), severity in zip(quantities.items(), severities, strict=True):
        if not np.isnan(values).all():
            layers.append(_layer(name, values, worst=int(severity.argmax())))
    if not layers:
        return {}

    labels = buses.reindex(columns=["bus_label"], fill_value="").bus_label.iloc[drawn_buses]
    hover_texts = _hover_texts(drawing.buses, labels, name_feeders=len(set(summary["source_feeders"])) > 1)
    local_times = pd.DatetimeIndex(times).tz_convert(summary["zone"]).strftime("%Y-%m-%d %H:%M %Z").tolist()
    return {
        "data": [_branch_trace(drawing), _bus_trace(drawing, hover_texts)],
        "layout": _map_layout(),
        "map": {"times": local_times, "layers": layers, "buses": len(drawing.buses)},
    }


def _severities(totals: pd.DataFrame) -> list[np.ndarray]:
    """Return how far the voltage, the loading and the price are from the ordinary in each step, in that order."""

    def furthest(columns: list[str], ordinary: float) -> np.ndarray:
        distances = (totals[columns] - ordinary).abs()
        return distances.max(axis=1).fillna(0).to_numpy()

    return [
        furthest(["min_vm_pu", "max_vm_pu"], ordinary=1),
        furthest(["line_loading_percent", "trafo_loading_percent"], ordinary=0),
        furthest(["min_price", "max_price"], ordinary=0),
    ]


def _bus_keys(feeders: Any, numbers: Any) -> pd.MultiIndex:
    """Return an index of buses by feeder and number, as a number alone may stand for a bus in each feeder."""
    return pd.MultiIndex.from_arrays([np.asarray(feeders), np.asarray(numbers, dtype=np.int64)])


def _by_time(table: pd.DataFrame, column: str, time_count: int) -> np.ndarray:
    """Return a column of a long table with one row for each time. One that was not recorded is all NaN."""
    return table.reindex(columns=[column]).to_numpy(dtype=np.float64).reshape(time_count, -1)


def _lay_out(branches: pd.DataFrame, sources: pd.MultiIndex) -> FeederDrawing:
    """Lay out the buses that the branches join as trees that grow from the source buses."""
    from_buses = _bus_keys(branches.feeder, branches.from_bus)
    to_buses = _bus_keys(branches.feeder, branches.to_bus)
    buses = from_buses.union(to_buses).unique()
    starts = buses.get_indexer(from_buses)
    ends = buses.get_indexer(to_buses)
    depth, height = _tree_coordinates(len(buses), starts, ends, buses.get_indexer(sources))
    is_reversed = depth[starts] > depth[ends]
    return FeederDrawing(
        buses=buses,
        depth=depth,
        height=height,
        upstream=np.where(is_reversed, ends, starts),
        downstream=np.where(is_reversed, starts, ends),
    )


def _tree_coordinates(
    bus_count: int, starts: np.ndarray, ends: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each bus's distance from its source in branches, and its height.

    A bus's first child has its height, and each other child begins a new row.
    """
    root = bus_count  # an added bus, which joins the sources into one tree
    sources = sources[sources >= 0]
    starts = np.append(starts, np.full(len(sources), root))
    ends = np.append(ends, sources)
    graph = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(bus_count + 1, bus_count + 1))
    tree = csgraph.breadth_first_tree(graph, root, directed=False)
    order, parents = csgraph.depth_first_order(tree, root, return_predecessors=True)
    depth = np.zeros(bus_count + 1)
    height = np.zeros(bus_count + 1)
    for previous, bus in pairwise(order):
        depth[bus] = depth[parents[bus]] + 1
        if parents[bus] == previous:
            height[bus] = height[previous]
        else:
            height[bus] = height[previous] - 1
    return depth[:bus_count], height[:bus_count]


def _loadings_at_buses(drawing: FeederDrawing, branch_loadings: np.ndarray) -> np.ndarray:
    """Return the highest loading among the branches that feed each bus, with the shape (times, buses).

    A branch whose loading is always zero does not count.
    """
    counted_loadings = np.where(branch_loadings.any(axis=0), branch_loadings, np.nan)
    loadings = np.full((len(branch_loadings), len(drawing.buses)), np.nan)
    np.fmax.at(loadings.T, drawing.downstream, counted_loadings.T)
    return loadings


def _layer(name: str, values: np.ndarray, worst: int) -> dict[str, Any]:
    """Return one quantity of the map, with a byte for each time and bus: 1 to 255 from low to high, or 0 for none.

    `worst` is the position of the time at which the quantity is most severe.
    """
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


def _hover_texts(buses: pd.Index, labels: "pd.Series[str]", *, name_feeders: bool) -> list[str]:
    """Return the name that each bus shows under the pointer, such as "bus 3 (farm) of north"."""
    texts = []
    for (feeder, number), label in zip(buses, labels, strict=True):
        text = f"bus {number}"
        if label not in ("", str(number)):
            text += f" ({label})"
        if name_feeders:
            text += f" of {feeder}"
        texts.append(escape_for_plotly(text))
    return texts


def _branch_trace(drawing: FeederDrawing) -> dict[str, Any]:
    """Return Plotly's trace of the branches. Each runs down from its upstream bus, then across, then breaks off."""
    upstream_x = drawing.depth[drawing.upstream]
    upstream_y = drawing.height[drawing.upstream]
    downstream_x = drawing.depth[drawing.downstream]
    downstream_y = drawing.height[drawing.downstream]
    gaps = np.full(len(drawing.upstream), np.nan)
    return {
        "x": np.ravel([upstream_x, upstream_x, downstream_x, gaps], "F").tolist(),
        "y": np.ravel([upstream_y, downstream_y, downstream_y, gaps], "F").tolist(),
        "mode": "lines",
        "line": {"color": "#aab3bd", "width": 1},
        "hoverinfo": "skip",
    }


def _bus_trace(drawing: FeederDrawing, hover_texts: list[str]) -> dict[str, Any]:
    """Return Plotly's trace of the buses, whose markers are smaller where there are many."""
    marker = {
        "size": float(np.clip(160 / np.sqrt(len(drawing.buses)), 3, 12)),
        "colorbar": {"thickness": 12, "title": {"side": "right"}},
        "showscale": True,
    }
    return {
        "x": drawing.depth.tolist(),
        "y": drawing.height.tolist(),
        "text": hover_texts,
        "marker": marker,
        "mode": "markers",
        "hovertemplate": "%{text}: %{marker.color:.3~f}<extra></extra>",
    }


def _map_layout() -> dict[str, Any]:
    hidden = {"visible": False}
    return layout(
        "From the source on the left; not to scale",
        height=460,
        showlegend=False,
        xaxis=hidden,
        yaxis=hidden,
        margin={"l": 10, "t": 35, "b": 5},
    )
