"""What a feeder file holds, and its power flow as saved."""

import numpy as np
import pandas as pd

from dercosim.models.network.feeder import NOWHERE
from dercosim.models.network.powerflow import GridPlant
from dercosim.scenarios.readers.feeders.circuit import KW_DRAWN_PER_MW
from dercosim.scenarios.readers.feeders.feeder_file import FeederFile
from dercosim.scenarios.readers.text import some


def feeder_facts(grid: FeederFile) -> tuple[dict[str, str], pd.DataFrame]:
    """Return the facts about a feeder in words, and each bus's voltage with the loads as saved.

    The voltage is NaN at a bus with no supply, and at all buses if the power flow has no solution.
    """
    net = grid.net
    feeder = grid.feeder
    nodes = []
    powers_kva = []
    totals = []
    for kind, kw_per_mw in KW_DRAWN_PER_MW.items():
        table = net[kind][net[kind].in_service.astype(bool)]
        nodes.append(feeder.bus_node[net.bus.index.get_indexer(table.bus)])
        powers_kva.append(kw_per_mw * ((table.p_mw + 1j * table.q_mvar) * table.scaling).to_numpy(complex))
        live = nodes[-1] != NOWHERE
        if live.any():
            total_kva = np.sign(kw_per_mw) * powers_kva[-1][live].sum() + 0  # adding 0 turns −0 into 0
            elements = _count_text(live.sum(), kind)
            totals.append(f"{elements} of {total_kva.real:,.7g} kW and {total_kva.imag:,.7g} kvar")
    power_kva = np.concatenate(powers_kva)
    state = GridPlant(feeder, np.concatenate(nodes)).run(power_kva.real, power_kva.imag)
    vm_pu = np.where(feeder.bus_node == NOWHERE, np.nan, state.vm_pu[feeder.bus_node])
    kinds, counts = np.unique(feeder.branches.kind, return_counts=True)
    idle = sum((~net[kind].in_service.astype(bool)).sum() for kind in ("line", "trafo"))
    open_switches = (~net.switch.closed.astype(bool)).sum()
    switched_off = f"{idle} out of service, {_count_text(open_switches, 'open switch', 'es')}"
    shape = f"meshed: {grid.loop}" if grid.loop else "radial"
    unrated = (~feeder.branches.is_rated).sum()
    live_branches = ", ".join(map(_count_text, counts, kinds)) or "none"
    facts = {
        "Layout": grid.layout,
        "Buses": f"{len(net.bus):,} at {some([f'{kv:g}' for kv in sorted(set(net.bus.vn_kv))])} kV",
        "Branches": f"{live_branches} in service, {unrated} with no rating; {switched_off}",
        "Shape": f"{_count_text(len(feeder.sources), 'source')}; {shape}",
        "Power": "; ".join(totals) or "none",
        "Voltage": "the power flow has no solution as saved; check the units of the loads and lines",
    }
    if np.isfinite(vm_pu).any():
        lowest, highest = (
            f"{vm_pu[at]:.5f} p.u. at {grid.bus_text(int(feeder.bus_index[at]))}"
            for at in (np.nanargmin(vm_pu), np.nanargmax(vm_pu))
        )
        facts |= {
            "Voltage": f"lowest {lowest}, highest {highest}, as saved",
            "Losses": f"{state.losses_kw.sum():,.2f} kW",
        }
    voltages = pd.DataFrame({"bus": feeder.bus_index, "vm_pu": vm_pu})
    if grid.bus_labels:
        voltages["bus_label"] = voltages.bus.map(grid.bus_labels)
    return facts, voltages


def _count_text(count: int, noun: str, plural: str = "s") -> str:
    ending = "" if count == 1 else plural
    return f"{count:,} {noun}{ending}"
