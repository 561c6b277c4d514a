"""Feeders from pandapower nets: what can be modelled of them, and how their buses are found."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.network.tree import Tree, first_loop
from dercosim.scenarios.keys.grid import Feeder as FeederKeys
from dercosim.scenarios.keys.grid import Grid
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.feeders.circuit import POWERS, convert_net, in_service
from dercosim.scenarios.readers.feeders.net_profiles import has_profiles
from dercosim.scenarios.readers.feeders.nets import open_net
from dercosim.scenarios.readers.feeders.saved_options import obey_options, refused_options, saved_options
from dercosim.scenarios.readers.feeders.stated_limits import limit_notes
from dercosim.scenarios.readers.text import some

_MODELLED = {"bus", "line", "trafo", "ext_grid", "shunt", "load", "sgen", "storage", "controller"}  # see _notes
_NAMES = {"gen": "the voltage-controlled generator", "trafo3w": "the three-winding transformer"}
_NUMBERS = {"bus": ["vn_kv"], "ext_grid": ["vm_pu"]}  # whose lack would not show in a branch's parameters


@dataclass(frozen=True)
class FeederFile:
    label: str
    layout: str
    net: Any
    feeder: FeederModel
    tree: Tree  # without the branches that close loops
    loop: str  # what keeps the feeder from being radial, if anything
    simbench_scenario: int | None  # whose profiles its elements name
    bus_labels: dict[int, str]  # by index and in the table's order, of a table of lines that does not only number them
    notes: list[str]

    @property
    def has_profiles(self) -> bool:
        return self.simbench_scenario is not None or has_profiles(self.net)

    def bus_text(self, index: int) -> str:
        label = self.bus_labels.get(index, str(index))
        return f"bus {index}" if label == str(index) else f"bus {index} ({label})"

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
        if len(found) == 1 and found[0] not in table.index and 0 <= found[0] < len(self.bus_labels):
            found = [int(table.index[found[0]])]  # no bus has this label or index, so it is a position in the table
        if len(found) > 1:
            raise InvalidInput(f"{self.label} has several buses named {bus!r}; give one of the indices {some(found)}")
        if not found or found[0] not in table.index:
            cure = suggest(bus, table.name.dropna() if not found and table.name.notna().any() else table.index)
            indices = f"its indices run from {table.index.min()} to {table.index.max()}"
            if self.bus_labels:
                indices = f"its buses are {some(self.bus_labels.values())}"
            raise InvalidInput(f"{self.label} has no bus {bus!r}; {indices if found else cure}")
        if (node := int(self.feeder.bus_node[table.index.get_loc(found[0])])) == NOWHERE:
            raise InvalidInput(f"bus {bus!r} of {self.label} is out of service or cut off; choose another")
        return found[0], node


def read_feeder(keys: Grid | FeederKeys, grid: Grid | None = None) -> FeederFile:
    """`grid` is the one that lists the feeder, whose limits overrule those of the file."""
    grid = grid or (keys if isinstance(keys, Grid) else Grid())
    label = str(keys.source) if isinstance(keys.source, str | Path) else "the pandapower net"
    with _quiet():
        try:
            opened = open_net(keys)
            net, notes = opened.net, opened.notes
            if not (issues := list(_missing_fields(net)) or [*_unmodelled(net), *refused_options(net)]):
                notes += [*_close_short_lines(net), *_notes(net), *obey_options(net)]
                feeder, issues = convert_net(net, notes)
                notes += limit_notes(net, feeder, grid)
        except InvalidInput:
            raise
        except Exception as error:  # pandapower fails in many ways on a net that it cannot use
            raise InvalidInput(
                f"{label} is not a usable net ({error!r:.200}); check it with pandapower.runpp"
            ) from None
    if issues:
        raise InvalidInput(*(f"{label}: {issue}" for issue in issues))
    branches, count = first_loop(feeder)
    loop = f"{some(branches, 60)} form a loop or join two sources" + f" (one of {count})" * (count > 1) if count else ""
    return FeederFile(
        label=label,
        layout=opened.layout,
        net=net,
        feeder=feeder,
        tree=Tree.of(feeder),
        loop=loop,
        simbench_scenario=opened.simbench_scenario,
        bus_labels=opened.bus_labels,
        notes=notes,
    )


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


def _missing_fields(net: Any) -> Iterator[str]:
    for name, meaning in ("f_hz", "the grid's frequency, such as 50"), ("sn_mva", "its base power, such as 1"):
        value = net.get(name)
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            yield f"its {name} is {'empty' if value is None else repr(value)[:40]}; set it to {meaning}"
    for kind in sorted({*_MODELLED, "switch"}):
        if not isinstance(net.get(kind), pd.DataFrame):
            yield f"its {kind} is not a table; save the whole net again with pandapower.to_json"
    for kind, columns in _NUMBERS.items():
        if isinstance(table := net.get(kind), pd.DataFrame) and "in_service" in table:
            for column, cells in in_service(table).reindex(columns=columns).items():
                if cells.isna().any():
                    yield f"{kind} {some(cells.index[cells.isna()])} has no {column}; give it one"


def _unmodelled(net: Any) -> Iterator[str]:
    for kind, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table and not kind.startswith(("_", "res_"))
        if is_element and kind not in _MODELLED and len(live := in_service(table)):
            named = f"{_NAMES.get(kind, '')} {kind} {some(live.index)}".lstrip()
            place = f" at bus {some(live.bus)}" if "bus" in live else ""
            cure = "make it a load or sgen" if place else "make it of lines and two-winding transformers"
            yield f"{named}{place} cannot be modelled; take it out of service, or {cure}"
    if not len(in_service(net.ext_grid)):
        yield "it has no source; add an ext_grid"
    loads = in_service(net.load)
    dependent = loads.index[loads.filter(regex="^const_[zi]").fillna(0).any(axis=1)]
    if len(dependent) and saved_options(net).get("voltage_depend_loads", True):
        yield f"load {some(dependent)} depends on voltage, which cannot be modelled; set its const_z and const_i to 0"
    if len(resistive := net.switch.index[(net.switch.et == "b") & net.switch.closed & (net.switch.z_ohm > 0)]):
        yield f"switch {some(resistive)} has an impedance, which cannot be modelled; set z_ohm to 0, or use a line"
    if (
        "tap_dependent_impedance" in (trafos := in_service(net.trafo))
        and (varying := trafos.tap_dependent_impedance.eq(True)).any()
    ):
        yield f"trafo {some(trafos.index[varying])} takes its impedance from an object; use tap_dependency_table"
    for kind in POWERS:
        table = in_service(net[kind])
        lacking = ~table.bus.isin(net.bus.index) | table[["p_mw", "q_mvar", "scaling"]].isna().any(axis=1)
        if len(wrong := table.index[lacking]):
            yield f"{kind} {some(wrong)} lacks its bus or power; correct it"


def _close_short_lines(net: Any) -> Iterator[str]:
    """No power flow can divide by an impedance of zero, so a switch takes the place of each such line."""
    import pandapower

    lines, switches = in_service(net.line), net.switch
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
    if len(controllers := in_service(net.controller)):
        yield f"controller {some(controllers.index)} is not run, as in pandapower's runpp: set-points stay as saved"
    if len(loads := in_service(net.load)) and not (loads.p_mw * loads.scaling).any():
        yield "the feeder's own loads are all 0 as saved"
    trafos = in_service(net.trafo)
    untyped = trafos.get("tap_changer_type", pd.Series(index=trafos.index)).isna()
    if len(ignored := trafos.index[untyped & ((trafos.tap_pos - trafos.tap_neutral).fillna(0) != 0)]):
        yield f'the tap of trafo {some(ignored)} is ignored, as in pandapower, until tap_changer_type is "Ratio"'
