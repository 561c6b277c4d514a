"""The limits that a feeder file states for its buses, branches and sources, and notes on which of them hold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys.grid import USUAL_BAND_PU, Grid
from dercosim.scenarios.readers.text import some

_NO_BAND_PU = 0.0, 2.0  # what pandapower fills in for the buses that were given no limit
_NO_POWER_LIMIT_MW = 1e9  # and for such sources
_SOURCE_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
# Ratings that no feeder's equipment has. Converters write 99999 kA, and MATPOWER cases 9900 MVA, for "none".
_PLACEHOLDER_KA = 10
_PLACEHOLDER_MVA = 9000


def node_bands_pu(net: Any, bus_node: Ints, node_count: int, sources: Ints, notes: list[str]) -> Floats:
    """Return the lowest and highest voltage that the file allows at each node, or NaN where it states none.

    The shape is (nodes, 2). Buses that switches join must keep the bands of them all.
    """
    stated_pu = _numbers(net.bus, ["min_vm_pu", "max_vm_pu"]).to_numpy()
    is_limit = (stated_pu > _NO_BAND_PU[0]) & (stated_pu < _NO_BAND_PU[1])
    stated_pu = np.where(is_limit, stated_pu, np.nan)
    supplied = bus_node != NOWHERE
    bands_pu = np.full((node_count, 2), np.nan)
    np.fmax.at(bands_pu[:, 0], bus_node[supplied], stated_pu[supplied, 0])
    np.fmin.at(bands_pu[:, 1], bus_node[supplied], stated_pu[supplied, 1])
    # Files often pin a source to its set-point in this way. Any other bus would always break its band.
    closed = np.setdiff1d(np.flatnonzero(bands_pu[:, 0] >= bands_pu[:, 1]), sources)
    if closed.size:
        buses = net.bus.index[np.isin(bus_node, closed)]
        notes.append(f"the file's voltage band for bus {some(buses)} has no width, so it is not applied")
        bands_pu[closed] = np.nan
    return bands_pu


def max_loadings(table: pd.DataFrame) -> Floats:
    """Return the share of its rating that each line or transformer may carry, which is 1 unless the file says."""
    percent = _numbers(table, ["max_loading_percent"]).to_numpy()[:, 0]
    return np.where(np.isfinite(percent) & (percent > 0), percent / 100, 1.0)


def limit_notes(net: Any, feeder: FeederModel, grid: Grid) -> Iterator[str]:
    """Yield notes on which of the file's limits hold, which the grid's keys overrule, and which look wrong."""
    yield from _voltage_notes(feeder, grid)
    yield from _loading_notes(feeder, grid)
    yield from _source_notes(net, feeder, grid)
    yield from _placeholder_notes(net)


def _numbers(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return these columns as floats, with NaN where a column or a cell is missing."""
    cells = table.reindex(columns=columns)
    return cells.astype(object).where(cells.notna(), np.nan).astype(float)


def _span(values: Floats) -> str:
    lowest = values.min()
    highest = values.max()
    return f"{lowest:g}" if lowest == highest else f"{lowest:g} to {highest:g}"


def _voltage_notes(feeder: FeederModel, grid: Grid) -> Iterator[str]:
    """Yield a note on the file's voltage limits that hold, and one on those that the grid's keys overrule."""
    held = []
    overruled = []
    for side, key in enumerate(("v_min", "v_max")):
        stated_pu = feeder.stated_band_pu[feeder.fed_nodes, side]
        is_stated = np.isfinite(stated_pu)
        if not is_stated.any():
            continue
        key_pu = getattr(grid, key)
        text = f"{key} {_span(stated_pu[is_stated])} p.u."
        if key_pu is None:
            is_everywhere = is_stated.all() or (stated_pu[is_stated] == USUAL_BAND_PU[side]).all()
            held.append(text if is_everywhere else f"{text} ({USUAL_BAND_PU[side]:g} at buses without one)")
        elif (stated_pu[is_stated] != key_pu).any():
            overruled.append(f"grid.{key} = {key_pu:g} overrules the feeder's own {_span(stated_pu[is_stated])} p.u.")
    if held:
        yield f"each bus keeps the voltage limits that the feeder states for it: {' and '.join(held).removesuffix('.')}"
    if overruled:
        yield ", and ".join(overruled).removesuffix(".")


def _loading_notes(feeder: FeederModel, grid: Grid) -> Iterator[str]:
    stated = feeder.branches.max_loading[feeder.branches.is_rated]
    if (stated == 1).all():
        return
    if grid.max_loading is None:
        yield f"each branch keeps the loading limit that the feeder states for it: {_span(100 * stated)}% of its rating"
    else:
        yield f"grid.max_loading = {grid.max_loading:g} overrules the feeder's own {_span(100 * stated)}% of ratings"


def _source_notes(net: Any, feeder: FeederModel, grid: Grid) -> Iterator[str]:
    """Yield notes on the power limits and voltage bands that the file states for its sources, which do not apply."""
    sources = net.ext_grid[net.ext_grid.in_service.astype(bool)]
    limits = _numbers(sources, _SOURCE_LIMITS)
    limits = limits.where(limits.abs() < _NO_POWER_LIMIT_MW)
    stated = [f"{name} {_span(column.dropna().to_numpy())}" for name, column in limits.items() if column.notna().any()]
    if stated:
        buses = sources.bus[limits.notna().any(axis=1)].unique()
        remedy = "grid.import_limit_kw and grid.export_limit_kw limit the active power"
        yield f"the power limits of the source at bus {some(buses)} are not applied ({', '.join(stated)}); {remedy}"

    lowest_pu, highest_pu = feeder.stated_band_pu[feeder.sources].T
    outside = (feeder.source_vm_pu < lowest_pu) | (feeder.source_vm_pu > highest_pu)
    if outside.any() and None in (grid.v_min, grid.v_max):
        buses = feeder.node_bus[feeder.sources[outside]]
        yield f"the source at bus {some(buses)} is set outside the file's band for that bus, which is not applied"


def _placeholder_notes(net: Any) -> Iterator[str]:
    """Yield notes on ratings that look like stand-ins for "none"."""
    lines = net.line[net.line.in_service.astype(bool)]
    trafos = net.trafo[net.trafo.in_service.astype(bool)]
    rating_ka = lines.max_i_ka.astype(float)
    rating_mva = (trafos.sn_mva * trafos.df).astype(float)
    suspect_ka = rating_ka[rating_ka >= _PLACEHOLDER_KA]
    if (rating_ka == 1).all() and lines.r_ohm_per_km.nunique() > 1:  # unlike conductors cannot all carry just 1 kA
        suspect_ka = rating_ka
    suspect_mva = rating_mva[rating_mva >= _PLACEHOLDER_MVA]
    for kind, suspects, unit in ("line", suspect_ka, "kA"), ("trafo", suspect_mva, "MVA"):
        ratings = suspects[np.isfinite(suspects)]
        if len(ratings):
            rated = f"{kind} {some(ratings.index)} is rated at {_span(ratings.to_numpy())} {unit}"
            yield f"{rated}, which looks like a placeholder, so a real overload would go unseen"
