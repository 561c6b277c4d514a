"""Feeders from pandapower nets. pandapower itself converts the elements, so its power flow and ours see one circuit."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.feeder import NOWHERE, Branches, Feeder
from dercosim.models.tree import Tree, first_loop, loop_shifts
from dercosim.scenarios.errors import Refusal, suggest
from dercosim.scenarios.keys import grid as sources
from dercosim.scenarios.readers.nets import open_net
from dercosim.scenarios.readers.text import some

_MODELLED = {"bus", "line", "trafo", "ext_grid", "shunt", "load", "sgen", "storage", "controller"}  # see _notes
POWERS = {"load": 1e3, "sgen": -1e3, "storage": 1e3}  # kW drawn for each MW in these tables
_NAMES = {"gen": "the voltage-controlled generator", "trafo3w": "the three-winding transformer"}
_BASE_MVA = 1e-3


@dataclass(frozen=True)
class FeederFile:
    label: str
    layout: str
    net: Any
    feeder: Feeder
    tree: Tree  # without the branches that close loops
    loop: str  # what keeps the feeder from being radial, if anything
    simbench_scenario: int | None  # whose profiles its elements name
    notes: list[str]

    @cached_property
    def _named(self) -> dict[str, list[int]]:
        names = self.net.bus.name.astype(str)
        return {name: indices.tolist() for name, indices in names.groupby(names).groups.items()}

    def locate(self, bus: int | str) -> tuple[int, int]:
        """The index and node of a bus given by its index or name."""
        table = self.net.bus
        found = self._named.get(bus, []) if isinstance(bus, str) else [bus]
        if isinstance(bus, str) and not found and bus.strip().isdecimal():
            found = [int(bus)]
        if len(found) > 1:
            raise Refusal(f"{self.label} has several buses named {bus!r}; give one of the indices {some(found)}")
        if not found or found[0] not in table.index:
            cure = suggest(bus, table.name.dropna() if not found and table.name.notna().any() else table.index)
            indices = f"its indices run from {table.index.min()} to {table.index.max()}"
            raise Refusal(f"{self.label} has no bus {bus!r}; {indices if found else cure}")
        if (node := int(self.feeder.bus_node[table.index.get_loc(found[0])])) == NOWHERE:
            raise Refusal(f"bus {bus!r} of {self.label} is out of service or cut off; choose another")
        return found[0], node


def read_feeder(keys: sources.Grid | sources.Feeder) -> FeederFile:
    label = str(keys.source) if isinstance(keys.source, str | Path) else "the pandapower net"
    with _quiet():
        try:
            layout, net, notes, scenario = open_net(keys)
            if not (faults := list(_unmodelled(net))):
                notes += [*_close_short_lines(net), *_notes(net)]
                feeder, faults = _converted(net, notes)
        except Refusal:
            raise
        except Exception as error:  # pandapower fails in many ways on a net that it cannot use
            raise Refusal(f"{label} is not a usable net ({error!r:.200}); check it with pandapower.runpp") from None
    if faults:
        raise Refusal(*(f"{label}: {fault}" for fault in faults))
    branches, count = first_loop(feeder)
    loop = f"{some(branches, 60)} form a loop or join two sources" + f" (one of {count})" * (count > 1) if count else ""
    return FeederFile(label, layout, net, feeder, Tree.of(feeder), loop, scenario, notes)


@contextmanager
def _quiet() -> Iterator[None]:
    """pandapower logs and warns about its own use of pandas, which users can do nothing about."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def _live(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)]


def _unmodelled(net: Any) -> Iterator[str]:
    for kind, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table and not kind.startswith(("_", "res_"))
        if is_element and kind not in _MODELLED and len(live := _live(table)):
            named = f"{_NAMES.get(kind, '')} {kind} {some(live.index)}".lstrip()
            place = f" at bus {some(live.bus)}" if "bus" in live else ""
            cure = "make it a load or sgen" if place else "make it of lines and two-winding transformers"
            yield f"{named}{place} cannot be modelled; take it out of service, or {cure}"
    if not len(_live(net.ext_grid)):
        yield "it has no source; add an ext_grid"
    loads = _live(net.load)
    if len(dependent := loads.index[loads.filter(regex="^const_[zi]").fillna(0).any(axis=1)]):
        yield f"load {some(dependent)} depends on voltage, which cannot be modelled; set its const_z and const_i to 0"
    if len(resistive := net.switch.index[(net.switch.et == "b") & net.switch.closed & (net.switch.z_ohm > 0)]):
        yield f"switch {some(resistive)} has an impedance, which cannot be modelled; set z_ohm to 0, or use a line"
    if (
        "tap_dependent_impedance" in (trafos := _live(net.trafo))
        and (varying := trafos.tap_dependent_impedance.eq(True)).any()
    ):
        yield f"trafo {some(trafos.index[varying])} takes its impedance from an object; use tap_dependency_table"
    for kind in POWERS:
        table = _live(net[kind])
        lacking = ~table.bus.isin(net.bus.index) | table[["p_mw", "q_mvar", "scaling"]].isna().any(axis=1)
        if len(wrong := table.index[lacking]):
            yield f"{kind} {some(wrong)} lacks its bus or power; correct it"


def _close_short_lines(net: Any) -> Iterator[str]:
    """No power flow can divide by an impedance of zero, so a switch takes the place of each such line."""
    import pandapower

    lines, switches = _live(net.line), net.switch
    short = lines[(lines.length_km == 0) | ((lines.r_ohm_per_km == 0) & (lines.x_ohm_per_km == 0))]
    opened = set(switches.element[(switches.et == "l") & ~switches.closed.astype(bool)])
    line: Any
    for line in short.itertuples():
        if line.Index not in opened:
            pandapower.create_switch(net, line.from_bus, line.to_bus, "b")
            siemens = (1e-6 * line.g_us_per_km + 2e-9j * np.pi * net.f_hz * line.c_nf_per_km) * line.length_km
            if power_mva := siemens * line.parallel * net.bus.vn_kv[line.from_bus] ** 2:
                pandapower.create_shunt(net, line.from_bus, -power_mva.imag, power_mva.real)
    if len(short):
        net.line = net.line.drop(short.index)
        net.switch = net.switch[~((net.switch.et == "l") & net.switch.element.isin(short.index))]
        yield f"line {some(short.index)} has no impedance, so it counts as a switch, with no rating and no results"


def _notes(net: Any) -> Iterator[str]:
    if len(controllers := _live(net.controller)):
        yield f"controller {some(controllers.index)} is not run, as in pandapower's runpp: set-points stay as saved"
    if len(loads := _live(net.load)) and not (loads.p_mw * loads.scaling).any():
        yield "the feeder's own loads are all 0 as saved"
    trafos = _live(net.trafo)
    untyped = trafos.get("tap_changer_type", pd.Series(index=trafos.index)).isna()
    if len(ignored := trafos.index[untyped & ((trafos.tap_pos - trafos.tap_neutral).fillna(0) != 0)]):
        yield f'the tap of trafo {some(ignored)} is ignored, as in pandapower, until tap_changer_type is "Ratio"'


def _converted(net: Any, notes: list[str]) -> tuple[Feeder, list[str]]:
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus

    for kind in "trafo", "trafo3w":  # none in service has it, yet pandapower would look for the objects
        net[kind] = net[kind].drop(columns="tap_dependent_impedance", errors="ignore")
    # These are the first steps of runpp. The public to_ppc drops the transformers' iron losses.
    model = net.get("user_pf_options", {}).get("trafo_model", "t")
    options = {"trafo_model": model, "trafo_loading": "current", "check_connectivity": True, "numba": False}
    unused = {"enforce_p_lims": False, "enforce_q_lims": False, "voltage_depend_loads": False, "tolerance_mva": 1e-8}
    _init_runpp_options(net, "nr", calculate_voltage_angles=True, init="flat", max_iteration=1, **options, **unused)
    whole, solved = _pd2ppc(net)
    buses, rows, lookups = solved["bus"].real, whole["branch"].real, net._pd2ppc_lookups
    scale = _BASE_MVA / solved["baseMVA"]
    kinds, indices, rating_kva = [], [], []
    for kind in sorted(lookups["branch"], key=lookups["branch"].get):
        kinds += [kind] * len(net[kind])
        indices += net[kind].index.tolist()
        rating_kva.append(_ratings_kva(net, kind))
    branches = Branches(
        kind=np.array(kinds, dtype=str),
        index=np.array(indices, dtype=np.int64),
        ends=rows[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64),
        impedance=(rows[:, idx_brch.BR_R] + 1j * rows[:, idx_brch.BR_X]) * scale,
        shunt=(rows[:, idx_brch.BR_G] + 1j * rows[:, idx_brch.BR_B]) / scale,
        ratio=np.where(rows[:, idx_brch.TAP] == 0, 1, rows[:, idx_brch.TAP]),
        shift_rad=np.radians(rows[:, idx_brch.SHIFT]),
        rating_kva=np.vstack([np.empty((0, 2)), *rating_kva]),
    )
    live = np.flatnonzero(solved["internal"]["branch_is"])
    branches, rows = branches.take(live), rows[live]
    bus_node = np.where(net.bus.in_service, lookups["bus"][net.bus.index], NOWHERE)
    stranded = bus_node >= len(buses)
    bus_node[stranded] = NOWHERE
    sources = _live(net.ext_grid)
    sources = sources[net.bus.in_service[sources.bus].to_numpy(dtype=bool)]
    source_nodes, first = np.unique(lookups["bus"][sources.bus], return_index=True)
    node_shunt = (buses[:, idx_bus.GS] + 1j * buses[:, idx_bus.BS]) / _BASE_MVA
    bus_index, vm_pu = net.bus.index.to_numpy(np.int64), sources.vm_pu.to_numpy(float)[first]

    faults = []
    island = bus_index[stranded]
    if cut_off := [f"{kind} {at}" for kind in POWERS for at, bus in _live(net[kind]).bus.items() if bus in island]:
        faults.append(f"bus {some(island)} is on an island with {some(cut_off)}; connect it, or take it out of service")
    elif island.size:
        notes.append(f"bus {some(island)} is cut off from every source, and has no voltage")
    turn = np.where(branches.ends[:, 0] < branches.ends[:, 1], 1, -1) * rows[:, idx_brch.SHIFT] % 360
    unlike = pd.Series(turn).groupby(list(np.sort(branches.ends).T)).transform("nunique").to_numpy() > 1
    lopsided = rows[:, [idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]].any(axis=1)
    invalid = ~np.isfinite(branches.impedance + branches.shunt + branches.ratio) | (branches.impedance.real < 0)
    for wrong, fault in (
        (unlike, "are in parallel with different phase shifts; give them the same shift_degree"),
        (lopsided, "splits its leakage unevenly, which cannot be modelled; remove its leakage ratios"),
        (invalid | (branches.rating_kva <= 0).any(axis=1), "has a missing or impossible parameter; correct it"),
    ):
        if wrong.any():
            faults.append(f"{some([branches.label(row) for row in np.flatnonzero(wrong).tolist()])} {fault}")
    feeder = Feeder(bus_index, bus_node, node_shunt, source_nodes, vm_pu, branches)
    shift_rad = loop_shifts(feeder, np.radians(sources.va_degree.to_numpy(float)[first]))
    return replace(feeder, branches=replace(branches, shift_rad=shift_rad)), faults


def _ratings_kva(net: Any, kind: str) -> np.ndarray:
    """The rated current at both ends, as pandapower's loading_percent counts it."""
    table, nominal_kv = net[kind], net.bus.vn_kv
    if kind == "line":
        rating_mva = np.sqrt(3) * np.outer(
            table.max_i_ka.to_numpy(float) * nominal_kv[table.from_bus].to_numpy(), [1, 1]
        )
    elif kind == "trafo":
        sides = [nominal_kv[table[f"{side}_bus"]].to_numpy() / table[f"vn_{side}_kv"] for side in ("hv", "lv")]
        rating_mva = table.sn_mva.to_numpy()[:, None] * np.transpose(sides)
    else:  # all out of service
        return np.full((len(table), 2), np.inf)
    rating_kva = rating_mva * (table.df * table.parallel).to_numpy(float)[:, None] / _BASE_MVA
    return np.where(np.isnan(rating_kva), np.inf, rating_kva)
