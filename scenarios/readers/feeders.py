"""Feeders from pandapower nets. pandapower itself converts the elements, so its power flow and ours see one circuit."""

import copy
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.feeder import NOWHERE, Branches, Feeder
from dercosim.models.tree import LoopError, Tree
from dercosim.scenarios.errors import Refusal, suggest
from dercosim.scenarios.readers import simbench
from dercosim.scenarios.readers.text import read_text

_MODELLED = {"bus", "line", "trafo", "ext_grid", "shunt", "load", "sgen", "storage"}
_BASE_MVA = 1e-3


@dataclass(frozen=True)
class FeederFile:
    label: str
    net: Any
    feeder: Feeder
    tree: Tree
    simbench_scenario: int | None  # whose profiles its elements name
    notes: list[str]

    def locate(self, bus: int | str) -> tuple[int, int]:
        """The index and node of a bus given by its index or name."""
        table = self.net.bus
        found = table.index[table.name.astype(str) == bus].tolist() if isinstance(bus, str) else [bus]
        if isinstance(bus, str) and not found and bus.strip().isdecimal():
            found = [int(bus)]
        if len(found) > 1:
            raise Refusal(f"{self.label} has several buses named {bus!r}; give one of the indices {_some(found)}")
        if not found or found[0] not in table.index:
            cure = suggest(bus, table.name.dropna() if not found and table.name.notna().any() else table.index)
            indices = f"its indices run from {table.index.min()} to {table.index.max()}"
            raise Refusal(f"{self.label} has no bus {bus!r}; {indices if found else cure}")
        if (node := int(self.feeder.bus_node[table.index.get_loc(found[0])])) == NOWHERE:
            raise Refusal(f"bus {bus!r} of {self.label} is out of service; choose another")
        return found[0], node


def read_feeder(source: Any) -> FeederFile:
    """`source` is a pandapower net, the path of its JSON file, or "simbench:CODE"."""
    label, scenario = str(source) if isinstance(source, str | Path) else "the pandapower net", None
    with _quiet():
        if label.startswith("simbench:"):
            code = label.removeprefix("simbench:").strip()
            net, scenario = simbench.read_net(code), int(code.split("-")[-2])
        else:
            net = _from_json(Path(source)) if isinstance(source, str | Path) else copy.deepcopy(source)
        try:
            if faults := list(_unmodelled(net)):
                raise Refusal(*(f"{label}: {fault}" for fault in faults))
            feeder, faults = _converted(net)
        except Refusal:
            raise
        except Exception as error:  # pandapower fails in many ways on a net that it cannot use
            raise Refusal(f"{label} is not a usable net ({error!r:.200}); check it with pandapower.runpp") from None
    if not faults or np.all(np.abs(feeder.branches.impedance) > 0):
        try:
            tree = Tree.of(feeder)
        except LoopError as loop:
            faults.append(f"it is not radial: {loop} form a loop or join two sources; open one of them")
    if faults:
        raise Refusal(*(f"{label}: {fault}" for fault in faults))
    return FeederFile(label, net, feeder, tree, scenario, list(_notes(net)))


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


def _from_json(file: Path) -> Any:
    import pandapower

    text = read_text(file)
    try:
        json.loads(text)
        net = pandapower.from_json_string(text, convert=True)
    except Exception as error:
        raise Refusal(f"{file} is not a pandapower net ({error!s:.120}); save it with pandapower.to_json") from None
    if not isinstance(net, pandapower.pandapowerNet):
        raise Refusal(f"{file} is not a pandapower net; save it with pandapower.to_json")
    return net


def _some(indices: Any) -> str:
    shown = [str(index) for index in list(indices)[:8]]
    return ", ".join(shown) + (f" and {len(indices) - len(shown)} more" if len(indices) > len(shown) else "")


def _live(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)]


def _unmodelled(net: Any) -> Iterator[str]:
    for kind, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table and not kind.startswith(("_", "res_"))
        if is_element and kind not in _MODELLED and len(live := _live(table)):
            yield f"{kind} {_some(live.index)} cannot be modelled; take it out of service, or make it a load or sgen"
    if not len(_live(net.ext_grid)):
        yield "it has no source; add an ext_grid"
    loads = _live(net.load)
    if len(dependent := loads.index[loads.filter(regex="^const_[zi]").fillna(0).any(axis=1)]):
        yield f"load {_some(dependent)} depends on voltage, which cannot be modelled; set its const_z and const_i to 0"
    if len(resistive := net.switch.index[(net.switch.et == "b") & net.switch.closed & (net.switch.z_ohm > 0)]):
        yield f"switch {_some(resistive)} has an impedance, which cannot be modelled; set z_ohm to 0, or use a line"
    lines = _live(net.line)
    if len(short := lines.index[~(lines.length_km * np.hypot(lines.r_ohm_per_km, lines.x_ohm_per_km) > 0)]):
        yield f"line {_some(short)} has no impedance; give it one, or replace it by a closed bus-bus switch"


def _notes(net: Any) -> Iterator[str]:
    trafos = _live(net.trafo)
    untyped = trafos.get("tap_changer_type", pd.Series(index=trafos.index)).isna()
    if len(ignored := trafos.index[untyped & ((trafos.tap_pos - trafos.tap_neutral).fillna(0) != 0)]):
        yield f'the tap of trafo {_some(ignored)} is ignored, as in pandapower, until tap_changer_type is "Ratio"'


def _converted(net: Any) -> tuple[Feeder, list[str]]:
    from pandapower.auxiliary import _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus

    # These are the first steps of runpp. The public to_ppc drops the transformers' iron losses.
    options = {"trafo_model": "t", "trafo_loading": "current", "check_connectivity": True, "numba": False}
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
    if stranded.any():
        faults.append(f"bus {_some(bus_index[stranded])} is on an island; connect it, or take it out of service")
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
            faults.append(f"{_some([branches.label(row) for row in np.flatnonzero(wrong).tolist()])} {fault}")
    return Feeder(bus_index, bus_node, node_shunt, source_nodes, vm_pu, branches), faults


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
