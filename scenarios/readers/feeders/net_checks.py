"""What of a pandapower net can be modelled: the issues that rule it out, and notes on what is read in a special way."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dercosim.scenarios.readers.feeders.circuit import KW_DRAWN_PER_MW, in_service
from dercosim.scenarios.readers.feeders.saved_options import saved_options
from dercosim.scenarios.readers.text import some

# A controller is not run, but earns only a note.
_MODELLED = {"bus", "line", "trafo", "ext_grid", "shunt", "load", "sgen", "storage", "controller"}
_NAMES = {"gen": "the voltage-controlled generator", "trafo3w": "the three-winding transformer"}
_NUMBERS = {"bus": ["vn_kv"], "ext_grid": ["vm_pu"]}  # whose lack would not show in a branch's parameters


def missing_fields(net: Any) -> Iterator[str]:
    """Yield an issue for each table or number that the net lacks. The other checks rely on having them all."""
    for name, meaning in ("f_hz", "the grid's frequency, such as 50"), ("sn_mva", "its base power, such as 1"):
        value = net.get(name)
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            yield f"its {name} is {'empty' if value is None else repr(value)[:40]}; set it to {meaning}"
    for kind in sorted({*_MODELLED, "switch"}):
        if not isinstance(net.get(kind), pd.DataFrame):
            yield f"its {kind} is not a table; save the whole net again with pandapower.to_json"
    for kind, columns in _NUMBERS.items():
        table = net.get(kind)
        if isinstance(table, pd.DataFrame) and "in_service" in table:
            for column, cells in in_service(table).reindex(columns=columns).items():
                if cells.isna().any():
                    yield f"{kind} {some(cells.index[cells.isna()])} has no {column}; give it one"


def unmodelled_elements(net: Any) -> Iterator[str]:
    """Yield an issue for each kind of element in service that cannot be modelled as it is."""
    for kind, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table and not kind.startswith(("_", "res_"))
        if not is_element or kind in _MODELLED:
            continue
        live = in_service(table)
        if len(live):
            named = f"{_NAMES.get(kind, '')} {kind} {some(live.index)}".lstrip()
            place = f" at bus {some(live.bus)}" if "bus" in live else ""
            remedy = "make it a load or sgen" if place else "make it of lines and two-winding transformers"
            yield f"{named}{place} cannot be modelled; take it out of service, or {remedy}"
    if not len(in_service(net.ext_grid)):
        yield "it has no source; add an ext_grid"
    loads = in_service(net.load)
    dependent = loads.index[loads.filter(regex="^const_[zi]").fillna(0).any(axis=1)]
    if len(dependent) and saved_options(net).get("voltage_depend_loads", True):
        yield f"load {some(dependent)} depends on voltage, which cannot be modelled; set its const_z and const_i to 0"
    resistive = net.switch.index[(net.switch.et == "b") & net.switch.closed & (net.switch.z_ohm > 0)]
    if len(resistive):
        yield f"switch {some(resistive)} has an impedance, which cannot be modelled; set z_ohm to 0, or use a line"
    trafos = in_service(net.trafo)
    if "tap_dependent_impedance" in trafos:
        varying = trafos.tap_dependent_impedance.eq(True)
        if varying.any():
            yield f"trafo {some(trafos.index[varying])} takes its impedance from an object; use tap_dependency_table"
    for kind in KW_DRAWN_PER_MW:
        table = in_service(net[kind])
        lacking = ~table.bus.isin(net.bus.index) | table[["p_mw", "q_mvar", "scaling"]].isna().any(axis=1)
        if lacking.any():
            yield f"{kind} {some(table.index[lacking])} lacks its bus or power; correct it"


def close_short_lines(net: Any) -> Iterator[str]:
    """Put a switch in the place of each line without impedance, by which no power flow can divide, and yield a note."""
    import pandapower

    lines = in_service(net.line)
    switches = net.switch
    short = lines[(lines.length_km == 0) | ((lines.r_ohm_per_km == 0) & (lines.x_ohm_per_km == 0))]
    switched_off = set(switches.element[(switches.et == "l") & ~switches.closed.astype(bool)])
    line: Any
    for line in short.itertuples():
        if line.Index not in switched_off:
            pandapower.create_switch(net, line.from_bus, line.to_bus, "b")
            siemens = (1e-6 * line.g_us_per_km + 2e-9j * np.pi * net.f_hz * line.c_nf_per_km) * line.length_km
            power_mva = siemens * line.parallel * net.bus.vn_kv[line.from_bus] ** 2
            if power_mva:
                pandapower.create_shunt(net, line.from_bus, q_mvar=-power_mva.imag, p_mw=power_mva.real)
    if len(short):
        net.line = net.line.drop(short.index)
        net.switch = net.switch[~((net.switch.et == "l") & net.switch.element.isin(short.index))]
        yield f"line {some(short.index)} has no impedance, so it counts as a switch, with no rating and no results"


def element_notes(net: Any) -> Iterator[str]:
    """Yield a note for each kind of element that has less effect than users may expect."""
    controllers = in_service(net.controller)
    if len(controllers):
        yield f"controller {some(controllers.index)} is not run, as in pandapower's runpp: set-points stay as saved"
    loads = in_service(net.load)
    if len(loads) and not (loads.p_mw * loads.scaling).any():
        yield "the feeder's own loads are all 0 as saved"
    trafos = in_service(net.trafo)
    untyped = trafos.get("tap_changer_type", pd.Series(index=trafos.index)).isna()
    ignored = trafos.index[untyped & ((trafos.tap_pos - trafos.tap_neutral).fillna(0) != 0)]
    if len(ignored):
        yield f'the tap of trafo {some(ignored)} is ignored, as in pandapower, until tap_changer_type is "Ratio"'
