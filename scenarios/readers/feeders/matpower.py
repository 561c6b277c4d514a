"""A MATPOWER case as a pandapower net. Buses and their loads keep their numbers; branches and generators their rows."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.feeders.mfile import COLUMNS, read_case
from dercosim.scenarios.readers.text import some

_NEEDED = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VA", "BASE_KV"),
    "gen": ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"),
    "branch": ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "TAP", "SHIFT", "BR_STATUS"),
}
# The limits that a case may state, under pandapower's names.
_LIMITS = {
    "bus": {"VMIN": "min_vm_pu", "VMAX": "max_vm_pu"},
    "gen": {"PMIN": "min_p_mw", "PMAX": "max_p_mw", "QMIN": "min_q_mvar", "QMAX": "max_q_mvar"},
}
CHARGING = "matpower_charging_mvar"  # a column of transformers, as pandapower's own cannot be capacitive
_NO_ELEMENTS = "version", "baseMVA", "gencost", "areas", "gentype", "genfuel", "bus_name", "gen_name", "branch_name"


def read_matpower(file: Path) -> Any:
    """Return the pandapower net for a MATPOWER case file."""
    import pandapower as pp

    case = read_case(file)
    bus, gen, branch = (_table(file, case, name) for name in _NEEDED)
    _check_case(file, case, bus, gen, branch)
    bus = bus.set_index(bus.BUS_I.astype(int).to_numpy())
    bus["BASE_KV"] = bus.BASE_KV.where(bus.BASE_KV > 0, 1.0)  # a case in per unit may leave it out
    net = pp.create_empty_network(sn_mva=case["baseMVA"].item())
    pp.create_buses(
        net, len(bus), bus.BASE_KV, bus.index, case.get("bus_name"), in_service=COLUMNS["NONE"] != bus.BUS_TYPE
    )
    loaded = bus[(bus.PD != 0) | (bus.QD != 0)]
    shunted = bus[(bus.GS != 0) | (bus.BS != 0)]
    pp.create_loads(net, loaded.index, loaded.PD.to_numpy(), loaded.QD.to_numpy(), index=loaded.index)
    pp.create_shunts(net, shunted.index, q_mvar=-shunted.BS.to_numpy(), p_mw=shunted.GS.to_numpy())
    row: Any
    for row in gen.itertuples():
        at = int(row.GEN_BUS)
        common = {"index": row.Index, "in_service": row.GEN_STATUS > 0}
        if bus.BUS_TYPE[at] == COLUMNS["REF"]:
            pp.create_ext_grid(net, at, row.VG, bus.VA[at], **common)
        elif bus.BUS_TYPE[at] == COLUMNS["PV"]:
            pp.create_gen(net, at, row.PG, row.VG, **common)
        else:
            pp.create_sgen(net, at, row.PG, row.QG, **common)
    _add_limits(net.bus, case, "bus", bus.index)
    _add_limits(net.ext_grid, case, "gen", gen.index)
    # MATPOWER drops a branch to an isolated bus, where pandapower would keep it charged from its other end.
    isolated = bus.index[COLUMNS["NONE"] == bus.BUS_TYPE]
    branch.loc[branch.F_BUS.isin(isolated) | branch.T_BUS.isin(isolated), "BR_STATUS"] = 0
    _add_branches(net, branch)
    return net


def _add_limits(table: pd.DataFrame, case: dict[str, Any], name: str, index: "pd.Index[int]") -> None:
    """Copy the limits in one of the case's tables to a pandapower table. `index` labels all rows of the case's."""
    matrix = case[name]
    for column, pandapower_name in _LIMITS[name].items():
        if COLUMNS[column] <= matrix.shape[1]:
            table[pandapower_name] = pd.Series(matrix[:, COLUMNS[column] - 1], index).reindex(table.index)


def _table(file: Path, case: dict[str, Any], name: str) -> pd.DataFrame:
    """Return the needed columns of one of the case's matrices, under MATPOWER's names and with rows counted from 1."""
    matrix = case.get(name)
    places = [COLUMNS[column] - 1 for column in _NEEDED[name]]
    if not isinstance(matrix, np.ndarray) or matrix.shape[1] <= max(places):
        raise InvalidInput(
            f"{file} has no {name} table of {max(places) + 1} columns or more; save it as a case of version 2"
        )
    table = pd.DataFrame(matrix[:, places], np.arange(1, len(matrix) + 1), list(_NEEDED[name]))
    if "RATE_A" in table:
        table["RATE_A"] = table.RATE_A.replace([0, np.inf], -1)  # no rating
    wrong = 1 + np.flatnonzero(~np.isfinite(table.to_numpy()).all(axis=1))
    if len(wrong):
        raise InvalidInput(f"{file}: row {some(wrong)} of its {name} table is not all numbers; correct it")
    return table


def _check_case(file: Path, case: dict[str, Any], bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame) -> None:
    """Check that a case has a base power, no fields that cannot be modelled, and sound bus numbers."""
    base_mva = case.get("baseMVA")
    if not isinstance(base_mva, np.ndarray) or base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InvalidInput(f"{file} has no baseMVA above 0; add it")
    if others := [name for name, value in case.items() if name not in (*_NEEDED, *_NO_ELEMENTS) and np.size(value)]:
        raise InvalidInput(f"{file}: its {some(others)} cannot be modelled; remove it")
    wrong = bus.index[bus.BUS_I.duplicated() | (bus.BUS_I % 1 != 0) | ~bus.BUS_TYPE.isin([1, 2, 3, 4])]
    if len(wrong):
        raise InvalidInput(
            f"{file}: row {some(wrong)} of its bus table has a wrong type, or no number of its own; correct it"
        )
    for name, ends in ("gen", gen[["GEN_BUS"]]), ("branch", branch[["F_BUS", "T_BUS"]]):
        wrong = ends.index[~ends.isin(bus.BUS_I.tolist()).all(axis=1)]
        if len(wrong):
            raise InvalidInput(f"{file}: row {some(wrong)} of its {name} table names a bus that it lacks; correct it")


def _add_branches(net: Any, branch: pd.DataFrame) -> None:
    """Add the case's branches to a net, as lines and transformers.

    pandapower's own converter drops the charging of transformers, and has no lines between voltage levels.
    """
    import pandapower as pp

    start_kv, end_kv = (net.bus.vn_kv[branch[end]].to_numpy() for end in ("F_BUS", "T_BUS"))
    branch = branch.astype({"F_BUS": int, "T_BUS": int}).assign(
        start_kv=start_kv, end_kv=end_kv, TAP=branch.TAP.replace(0, 1), RATE_A=branch.RATE_A.where(branch.RATE_A > 0)
    )
    is_line = (branch.TAP == 1) & (branch.SHIFT == 0) & (start_kv == end_kv)
    lines = branch[is_line]
    base_ohm = (lines.end_kv**2 / net.sn_mva).to_numpy()
    pp.create_lines_from_parameters(
        net,
        from_buses=lines.F_BUS,
        to_buses=lines.T_BUS,
        length_km=1.0,
        r_ohm_per_km=lines.BR_R * base_ohm,
        x_ohm_per_km=lines.BR_X * base_ohm,
        c_nf_per_km=lines.BR_B / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=lines.RATE_A / lines.end_kv / np.sqrt(3),
        index=lines.index,
        in_service=lines.BR_STATUS > 0,
    )
    row: Any
    for row in branch[~is_line].itertuples():
        # The ratio is a tap, so that the rated current at each end is that of RATE_A at its bus's base voltage.
        pp.create_transformer_from_parameters(
            net,
            hv_bus=row.F_BUS,
            lv_bus=row.T_BUS,
            sn_mva=net.sn_mva,
            vn_hv_kv=row.start_kv,
            vn_lv_kv=row.end_kv,
            vkr_percent=100 * row.BR_R,
            vk_percent=100 * np.copysign(np.hypot(row.BR_R, row.BR_X), row.BR_X),
            pfe_kw=0,
            i0_percent=0,
            shift_degree=row.SHIFT,
            tap_changer_type="Ratio",
            tap_side="hv",
            tap_neutral=0,
            tap_pos=1,
            tap_step_percent=100 * (row.TAP - 1),
            df=row.RATE_A / net.sn_mva,
            index=row.Index,
            in_service=row.BR_STATUS > 0,
        )
    net.trafo[CHARGING] = branch.BR_B[~is_line] * net.sn_mva
