"""The voltage band that holds at each node: the scenario's, or else the feeder file's, or else the usual one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.builders.grids import Grids
from dercosim.scenarios.keys.grid import USUAL_BAND_PU, Grid
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.readers.text import some

_WITHOUT_GRID_PU = 0.0, 2.0
_UNLIMITED_PU = -np.inf, np.inf


@dataclass(frozen=True)
class VoltageBands:
    """The voltage limits of each node, and the widest and the tightest band among them."""

    node_pu: Floats  # shape (nodes, 2): the lowest and the highest voltage, infinite where there is no limit
    widest_pu: tuple[float, float]  # no bus that a branch feeds may leave this band
    tightest_pu: tuple[float, float]  # every such bus may be anywhere within this one

    @classmethod
    def of(cls, feeder: FeederModel, grid: Grid | None) -> "VoltageBands":
        """The bands of a feeder. Each limit is the scenario's, or else the file's, or else the usual one."""
        scenario_pu = (grid.v_min, grid.v_max) if grid else _WITHOUT_GRID_PU
        node_pu = np.empty((feeder.node_count, 2))
        general_pu = np.empty((1, 2))  # the band that is reported if no branch feeds any node
        for side, limit_pu in enumerate(scenario_pu):
            if limit_pu is not None:
                node_pu[:, side] = limit_pu
                general_pu[:, side] = limit_pu
                continue
            stated_pu = feeder.stated_band_pu[:, side]
            general_pu[:, side] = USUAL_BAND_PU[side]
            node_pu[:, side] = np.where(np.isnan(stated_pu), USUAL_BAND_PU[side], stated_pu)
            # A source holds its set-point whatever band the file gives its bus, as in pandapower's optimal power flow.
            stated_sources = feeder.sources[np.isfinite(stated_pu[feeder.sources])]
            node_pu[stated_sources, side] = _UNLIMITED_PU[side]
        fed_nodes = feeder.fed_nodes
        fed_pu = node_pu[fed_nodes] if fed_nodes.size else general_pu
        lowest_pu, highest_pu = fed_pu.T
        return cls(
            node_pu=node_pu,
            widest_pu=(float(lowest_pu.min()), float(highest_pu.max())),
            tightest_pu=(float(lowest_pu.max()), float(highest_pu.min())),
        )

    def at(self, nodes: Ints) -> Floats:
        """The bands of these nodes, with shape (nodes, 2). What is not on the feeder has no limits."""
        return np.where((nodes == NOWHERE)[:, None], _UNLIMITED_PU, self.node_pu[nodes])

    def for_droop(self, nodes: Ints) -> Floats:
        """The bands of these nodes, with the widest band where there is no limit, as an inverter's curves need one."""
        bands_pu = self.at(nodes)
        return np.where(np.isfinite(bands_pu), bands_pu, self.widest_pu)


def check_bands(grid: Grid | None, grids: Grids, issues: IssueCollector) -> None:
    """Check that no bus's band is empty. A limit of the scenario's may meet the opposite one of the file's."""
    if grid is None:
        return
    if grid.v_min is not None and grid.v_max is not None:
        if grid.v_min >= grid.v_max:
            issues.add("grid.v_min", f"must be below v_max, {grid.v_max:g}")
        return
    for instance in grids.read:
        feeder = instance.file.feeder
        lowest_pu, highest_pu = VoltageBands.of(feeder, grid).at(feeder.bus_node).T
        is_empty = lowest_pu >= highest_pu
        if not is_empty.any():
            continue
        place = f"bus {some(feeder.bus_index[is_empty])} of {instance.file.label}"
        if grid.v_max is not None:
            issue = f"must be above v_min, which is {lowest_pu[is_empty].max():g} at {place}"
            issues.add("grid.v_max", f"{issue}; raise it, or set grid.v_min too")
        elif grid.v_min is not None:
            issue = f"must be below v_max, which is {highest_pu[is_empty].min():g} at {place}"
            issues.add("grid.v_min", f"{issue}; lower it, or set grid.v_max too")
        else:
            issue = f"{place} has one voltage limit, which lies beyond the usual band of 0.9 to 1.1 p.u."
            issues.add(f"{instance.key}.source", f"{issue}; state the other too, or set grid.v_min and grid.v_max")


def without_usual_limits(grid: Grid) -> Grid:
    """The grid without those of its limits that are the usual ones, for a run's digest.

    The usual limits were once the keys' defaults, so stored digests leave them out.
    """
    usual = {"v_min": USUAL_BAND_PU[0], "v_max": USUAL_BAND_PU[1], "max_loading": 1}
    return grid.model_copy(update={key: None for key, value in usual.items() if getattr(grid, key) == value})


def limits_from_files(feeder: FeederModel, grid: Grid) -> Iterator[Floats]:
    """The limits that the keys leave to the feeder files, unless they are the usual ones, for a run's digest."""
    bands_pu = VoltageBands.of(feeder, grid).node_pu
    for side, scenario_pu in enumerate((grid.v_min, grid.v_max)):
        limits_pu = bands_pu[feeder.fed_nodes, side]
        if scenario_pu is None and (limits_pu != USUAL_BAND_PU[side]).any():
            yield limits_pu
    if grid.max_loading is None and (feeder.branches.max_loading != 1).any():
        yield feeder.branches.max_loading


def starting_band(grid: Grid, feeder: FeederModel) -> dict[str, Any]:
    """The usual limits for a first scenario to spell out, where they would overrule neither the user nor the file."""
    is_stated = np.isfinite(feeder.stated_band_pu[feeder.fed_nodes])
    return {
        f"grid.{key}": USUAL_BAND_PU[side]
        for side, key in enumerate(("v_min", "v_max"))
        if getattr(grid, key) is None and not is_stated[:, side].any()
    }
