"""A pandapower net as nodes and branches. pandapower itself converts the elements, so both see one circuit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.network.feeder import NOWHERE, Branches, FeederModel
from dercosim.models.network.tree import loop_shifts
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.scenarios.readers.feeders.matpower import CHARGING
from dercosim.scenarios.readers.feeders.saved_options import circuit_options
from dercosim.scenarios.readers.feeders.stated_limits import max_loadings, node_bands_pu
from dercosim.scenarios.readers.text import some

KW_DRAWN_PER_MW = {"load": 1e3, "sgen": -1e3, "storage": 1e3}  # by the table of elements
_BASE_MVA = 1e-3


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)]


def convert_net(net: Any, notes: list[str]) -> tuple[FeederModel, list[str]]:
    """Return a net's circuit, and the issues that keep it from being used. Notes are added to `notes`."""
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus

    for kind in "trafo", "trafo3w":  # none in service has it, yet pandapower would look for the objects
        net[kind] = net[kind].drop(columns="tap_dependent_impedance", errors="ignore")
    # These are the first steps of runpp. The public to_ppc drops the transformers' iron losses.
    options = circuit_options(net) | {"trafo_loading": "current", "check_connectivity": True, "numba": False}
    unused = {"enforce_p_lims": False, "enforce_q_lims": False, "voltage_depend_loads": False, "tolerance_mva": 1e-8}
    _init_runpp_options(net, "nr", init="flat", max_iteration=1, **options, **unused)
    whole, solved = _pd2ppc(net)
    buses = solved["bus"].real
    rows = whole["branch"].real
    lookups = net._pd2ppc_lookups
    scale = _BASE_MVA / solved["baseMVA"]
    kinds = np.full(len(rows), "", dtype=object)
    indices = np.zeros(len(rows), dtype=np.int64)
    rating_kva = np.full((len(rows), 2), np.inf)
    max_loading = np.ones(len(rows))
    charging_mvar = np.zeros(len(rows))
    for kind in {"line", "trafo"} & set(lookups["branch"]):  # all others are out of service
        span = slice(*lookups["branch"][kind])
        kinds[span] = kind
        indices[span] = net[kind].index
        rating_kva[span] = _ratings_kva(net, kind)
        max_loading[span] = max_loadings(net[kind])
        charging_mvar[span] = net[kind].get(CHARGING, 0.0)
    branches = Branches(
        kind=kinds.astype(str),
        index=indices,
        ends=rows[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64),
        impedance=(rows[:, idx_brch.BR_R] + 1j * rows[:, idx_brch.BR_X]) * scale,
        shunt=(rows[:, idx_brch.BR_G] + 1j * rows[:, idx_brch.BR_B]) / scale + 1j * charging_mvar / _BASE_MVA,
        ratio=np.where(rows[:, idx_brch.TAP] == 0, 1, rows[:, idx_brch.TAP]),
        shift_rad=np.radians(rows[:, idx_brch.SHIFT]),
        rating_kva=rating_kva,
        max_loading=max_loading,
    )
    live = np.flatnonzero(solved["internal"]["branch_is"])
    branches = branches.take(live)
    rows = rows[live]
    bus_node = np.where(net.bus.in_service, lookups["bus"][net.bus.index], NOWHERE)
    stranded = bus_node >= len(buses)
    bus_node[stranded] = NOWHERE
    sources = in_service(net.ext_grid)
    sources = sources[net.bus.in_service[sources.bus].to_numpy(dtype=bool)]
    source_nodes, first = np.unique(lookups["bus"][sources.bus], return_index=True)
    node_shunt = (buses[:, idx_bus.GS] + 1j * buses[:, idx_bus.BS]) / _BASE_MVA
    bus_index = net.bus.index.to_numpy(np.int64)
    vm_pu = sources.vm_pu.to_numpy(float)[first]

    issues = []
    island = bus_index[stranded]
    cut_off = []
    for kind in KW_DRAWN_PER_MW:
        cut_off += [f"{kind} {at}" for at, bus in in_service(net[kind]).bus.items() if bus in island]
    if cut_off:
        issues.append(f"bus {some(island)} is on an island with {some(cut_off)}; connect it, or take it out of service")
    elif island.size:
        notes.append(f"bus {some(island)} is cut off from every source, and has no voltage")
    is_asymmetric = rows[:, [idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]].any(axis=1)
    issues += _branch_issues(branches, rows[:, idx_brch.SHIFT], is_asymmetric)
    feeder = FeederModel(
        bus_index=bus_index,
        bus_node=bus_node,
        node_shunt=node_shunt,
        sources=source_nodes,
        source_vm_pu=vm_pu,
        branches=branches,
        stated_band_pu=node_bands_pu(net, bus_node, len(buses), source_nodes, notes),
    )
    feeder = _without_bridged(feeder, notes)
    source_rad = np.radians(sources.va_degree.to_numpy(float)[first])
    if not options["calculate_voltage_angles"]:
        source_rad = np.zeros(len(source_nodes))
    branches = replace(feeder.branches, shift_rad=loop_shifts(feeder, source_rad))
    return replace(feeder, branches=branches), issues


def _branch_issues(branches: Branches, shift_degree: Floats, is_asymmetric: Bools) -> list[str]:
    """Return an issue for each way in which some of the branches cannot be modelled."""
    # Branches in parallel may point either way, so each shift is counted from the lower node.
    direction = np.where(branches.ends[:, 0] < branches.ends[:, 1], 1, -1)
    shifts_by_ends = pd.Series(direction * shift_degree % 360).groupby(list(np.sort(branches.ends).T))
    shifts_differ = shifts_by_ends.transform("nunique").to_numpy() > 1
    invalid = ~np.isfinite(branches.impedance + branches.shunt + branches.ratio) | (branches.impedance.real < 0)
    issues = []
    for wrong, issue in (
        (shifts_differ, "are in parallel with different phase shifts; give them the same shift_degree"),
        (is_asymmetric, "splits its leakage unevenly, which cannot be modelled; remove its leakage ratios"),
        (invalid | (branches.rating_kva <= 0).any(axis=1), "has a missing or impossible parameter; correct it"),
    ):
        if wrong.any():
            labels = [branches.label(row) for row in np.flatnonzero(wrong).tolist()]
            issues.append(f"{some(labels)} {issue}")
    return issues


def _without_bridged(feeder: FeederModel, notes: list[str]) -> FeederModel:
    """Return the feeder without branches that have both ends at one node. What they draw stays there as a shunt."""
    is_bridged = feeder.branches.ends[:, 0] == feeder.branches.ends[:, 1]
    if not is_bridged.any():
        return feeder
    bridged = feeder.branches.take(np.flatnonzero(is_bridged))
    admittance = bridged.admittance()
    drawn = admittance[:, 0, 0] + admittance[:, 1, 1] + 2 * admittance[:, 0, 1] * np.cos(bridged.shift_rad)
    node_shunt = feeder.node_shunt.copy()
    np.add.at(node_shunt, bridged.ends[:, 0], drawn)
    labels = some([bridged.label(row) for row in range(len(bridged))])
    notes.append(
        f"{labels} has its ends at one bus or at buses that a switch joins, "
        "so it counts as a shunt, with no rating and no results"
    )
    return replace(feeder, node_shunt=node_shunt, branches=feeder.branches.take(np.flatnonzero(~is_bridged)))


def _ratings_kva(net: Any, kind: str) -> np.ndarray:
    """Return each branch's rated current at both ends, as pandapower's loading_percent counts it, in kVA at 1 p.u."""
    table = net[kind]
    nominal_kv = net.bus.vn_kv
    if kind == "line":
        rating_mva = np.sqrt(3) * np.outer(
            table.max_i_ka.to_numpy(float) * nominal_kv[table.from_bus].to_numpy(), [1, 1]
        )
    else:
        sides = [nominal_kv[table[f"{side}_bus"]].to_numpy() / table[f"vn_{side}_kv"] for side in ("hv", "lv")]
        rating_mva = table.sn_mva.to_numpy()[:, None] * np.transpose(sides)
    rating_kva = rating_mva * (table.df * table.parallel).to_numpy(float)[:, None] / _BASE_MVA
    return np.where(np.isnan(rating_kva), np.inf, rating_kva)
