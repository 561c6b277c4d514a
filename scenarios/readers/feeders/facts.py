"""What a feeder file holds, and its power flow as saved."""

import numpy as np
import pandas as pd

from dercosim.models.network.feeder import NOWHERE
from dercosim.models.network.powerflow import GridPlant
from dercosim.scenarios.readers.feeders.circuit import POWERS
from dercosim.scenarios.readers.feeders.feeder_file import FeederFile
from dercosim.scenarios.readers.text import some


def feeder_facts(grid: FeederFile) -> tuple[dict[str, str], pd.DataFrame]:
    """The facts in words, and each bus's voltage. That is NaN at a bus with no supply, and if there is no solution."""
    net, feeder = grid.net, grid.feeder
    nodes, powers_kva, totals = [], [], []
    for kind, kw_per_mw in POWERS.items():
        table = net[kind][net[kind].in_service.astype(bool)]
        nodes.append(feeder.bus_node[net.bus.index.get_indexer(table.bus)])
        powers_kva.append(kw_per_mw * ((table.p_mw + 1j * table.q_mvar) * table.scaling).to_numpy(complex))
        if (live := nodes[-1] != NOWHERE).any():
            total_kva = np.sign(kw_per_mw) * powers_kva[-1][live].sum() + 0
            totals.append(f"{_counted(live.sum(), kind)} of {total_kva.real:,.7g} kW and {total_kva.imag:,.7g} kvar")
    power_kva = np.concatenate(powers_kva)
    state = GridPlant(feeder, np.concatenate(nodes)).run(power_kva.real, power_kva.imag)
    vm_pu = np.where(feeder.bus_node == NOWHERE, np.nan, state.vm_pu[feeder.bus_node])
    kinds, counts = np.unique(feeder.branches.kind, return_counts=True)
    idle = sum((~net[kind].in_service.astype(bool)).sum() for kind in ("line", "trafo"))
    opened = f"{idle} out of service, {_counted((~net.switch.closed.astype(bool)).sum(), 'open switch', 'es')}"
    unrated = (~feeder.branches.is_rated).sum()
    live_branches = ", ".join(map(_counted, counts, kinds)) or "none"
    facts = {
        "Layout": grid.layout,
        "Buses": f"{len(net.bus):,} at {some([f'{kv:g}' for kv in sorted(set(net.bus.vn_kv))])} kV",
        "Branches": f"{live_branches} in service, {unrated} with no rating; {opened}",
        "Shape": f"{_counted(len(feeder.sources), 'source')}; " + (f"meshed: {grid.loop}" if grid.loop else "radial"),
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


def _counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count:,} {noun}{plural * int(count != 1)}"
