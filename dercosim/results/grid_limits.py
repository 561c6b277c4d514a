"""The limits that hold for each row of a run's tables of buses and branches, and how far the run was from them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.prepare import Setup
from dercosim.simulators.grid import GridInterval


def bus_bands_pu(setup: Setup, buses: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the lowest and the highest voltage that is allowed in each row of a table of whole steps."""
    lowest_pu, highest_pu = setup.bands.at(setup.feeder.bus_node).T
    return np.resize(lowest_pu, len(buses)), np.resize(highest_pu, len(buses))


def loading_limits_percent(setup: Setup, branches: pd.DataFrame) -> Floats:
    """Return the highest loading that is allowed in each row of a table of whole steps."""
    return np.resize(100 * setup.feeder.branches.max_loading, len(branches))


def voltage_violations_pu(setup: Setup, intervals: Sequence[GridInterval]) -> Floats:
    """Return the furthest that any bus was outside its own band in each step. It is negative if all were inside."""
    nodes = np.setdiff1d(setup.feeder.bus_node, NOWHERE)
    lowest_pu, highest_pu = setup.bands.at(nodes).T
    under_pu = lowest_pu - np.array([interval.lowest_vm_pu[nodes] for interval in intervals])
    over_pu = np.array([interval.highest_vm_pu[nodes] for interval in intervals]) - highest_pu
    return np.asarray(np.maximum(under_pu, over_pu).max(axis=1, initial=-np.inf))


def least_room(setup: Setup, intervals: Sequence[GridInterval]) -> tuple[float, float]:
    """Return the least distance to any voltage limit in p.u., and to any loading limit in percent of the rating.

    A distance is negative beyond a limit.
    """
    branches = setup.feeder.branches
    spare_loading = branches.max_loading - np.array([interval.highest_loading for interval in intervals])
    loading_room = spare_loading[:, branches.is_rated].min() if branches.is_rated.any() else 1.0
    voltage_room_pu = -voltage_violations_pu(setup, intervals).max()
    return float(voltage_room_pu), float(100 * loading_room)


def limits_summary(setup: Setup) -> dict[str, list[float]]:
    """Return the summary's entries for the widest and tightest voltage bands, and the range of the loading limits."""
    branches = setup.feeder.branches
    limits_percent = np.round(100 * branches.max_loading[branches.is_rated], 9)
    has_grid = setup.scenario.grid is not None
    return {
        "band_pu": list(setup.bands.widest_pu) if has_grid else [],
        "tightest_band_pu": list(setup.bands.tightest_pu) if has_grid else [],
        "loading_limits_percent": [limits_percent.min(), limits_percent.max()] if limits_percent.size else [],
    }
