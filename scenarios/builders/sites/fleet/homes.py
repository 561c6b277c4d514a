"""What a fleet adds at its prosumers' meters, on feeders and copies alike: limits, cars and heat pumps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.agents import make_agent
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.elements import name_prefix
from dercosim.scenarios.builders.sites.equipment import meters
from dercosim.scenarios.builders.sites.fleet.buildings import heat_pump_parameters
from dercosim.scenarios.builders.sites.fleet.draws import FleetDraws
from dercosim.scenarios.builders.sites.fleet.loads import FleetLoads, fleet_loads
from dercosim.scenarios.builders.sites.fleet.vehicles import vehicle_parameters
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.plugins import Agent
from dercosim.scenarios.keys.sites import Fleet
from dercosim.scenarios.readers.text import some


class _DeviceKind(NamedTuple):
    """One of a fleet's tables of devices."""

    agent_kind: str
    suffix: str  # of a device's name, after that of its home
    note: str


_Meters = dict[str, list[Site]]  # the sites behind each meter, by the name of the first

_DEVICE_KINDS = {
    "heat_pumps": _DeviceKind("heat_pump", "/heat_pump", "the buildings are synthetic, not from a survey of houses"),
    "vehicles": _DeviceKind("vehicles", "/car", "the cars' visits are synthetic, not from a survey of travel"),
}


def with_fleet_homes(sites: list[Site], fleet: Fleet | None, seed: int, model_cache: ModelCache) -> list[Site]:
    """The sites, with the fleet's limits on its meters, and with its heat pumps and cars behind them."""
    if fleet is None:
        return sites
    caps_export = fleet.pv is not None and fleet.pv.export_share is not None
    if not (fleet.vehicles or fleet.heat_pumps or caps_export or fleet.import_limit_kw is not None):
        return sites
    inputs = model_cache.inputs
    groups = [sites[rows] for rows in meters(sites)]
    by_host = {group[0].name: group for group in groups}
    feeders = list(_feeders(fleet, seed, inputs, set(by_host)))
    all_loads = [loads for loads, _ in feeders]

    if fleet.import_limit_kw is not None:
        _limit_imports(by_host, all_loads, fleet.import_limit_kw, model_cache)
    if fleet.pv and fleet.pv.export_share is not None:
        _cap_exports(by_host, all_loads, fleet.pv.export_share)
    for table_name in _DEVICE_KINDS:
        if getattr(fleet, table_name):
            _add_devices(by_host, feeders, fleet, table_name, model_cache)
    if fleet.vehicles or fleet.heat_pumps:
        _note_other_loads(all_loads, model_cache)
    return [site for group in groups for site in group]


def device_count(sites: Sequence[Site], table_name: str) -> int:
    """The number of these sites that are devices from the fleet's table "vehicles" or "heat_pumps"."""
    suffix = _DEVICE_KINDS[table_name].suffix
    return sum(site.agent is not None and site.name.endswith(suffix) for site in sites)


def _feeders(fleet: Fleet, seed: int, inputs: Inputs, site_names: set[str]) -> Iterator[tuple[FleetLoads, FleetDraws]]:
    """The loads of each feeder and copy, with draws of its own."""
    originals = {instance.key: instance for instance in inputs.grids.read}
    for instance in inputs.grids.parts:
        loads = fleet_loads(fleet, instance, originals[instance.key], site_names)
        if loads.names:
            prefix = name_prefix(instance) + instance.suffix
            yield loads, FleetDraws(seed=seed, prefix=prefix, site_count=len(loads.names))


def _set_terms(group: list[Site], **terms: Any) -> None:
    """Change the terms of the meter behind which these sites stand."""
    group[:] = [replace(site, terms=site.terms._replace(**terms)) for site in group]


def _limit_imports(by_host: _Meters, all_loads: Sequence[FleetLoads], limit_kw: float, model_cache: ModelCache) -> None:
    """Limit the import at each meter, but for loads that are not homes and evidently have a larger connection."""
    clock = model_cache.inputs.clock
    run = clock.span(0, clock.steps)
    exempt = []
    too_large = []
    for loads in all_loads:
        for name, is_home, saved_kw in zip(loads.names, loads.is_home, loads.saved_kw, strict=True):
            if not is_home and saved_kw > limit_kw:
                exempt.append(name)
                continue
            group = by_host[name]
            _set_terms(group, import_kw=limit_kw, unserved_per_kwh=np.nan)
            if (group[0].load_kw[run] > limit_kw).any():
                too_large.append(name)
    key = "fleet.import_limit_kw"
    if exempt:
        model_cache.note(key, f"does not apply to larger loads that are not homes: {some(exempt, 3)}")
    if too_large:
        model_cache.note(key, f"lies below some loads, which may then go unserved: {some(too_large, 3)}")


def _cap_exports(by_host: _Meters, all_loads: Sequence[FleetLoads], export_share: float) -> None:
    """Limit the export at each meter that has PV to this share of its rating."""
    for loads in all_loads:
        for name in loads.names:
            group = by_host[name]
            if group[0].pv_kva:
                _set_terms(group, export_kw=export_share * group[0].pv_kva)


def _add_devices(
    by_host: _Meters,
    feeders: Sequence[tuple[FleetLoads, FleetDraws]],
    fleet: Fleet,
    table_name: str,
    model_cache: ModelCache,
) -> None:
    """Put the devices of one of the fleet's tables behind the meters of the homes that are drawn for them."""
    inputs = model_cache.inputs
    table = getattr(fleet, table_name)
    kind = _DEVICE_KINDS[table_name]
    key = f"fleet.{table_name}"
    hosts = []
    parameters = []
    for loads, draws in feeders:
        rows = draws.choose(table_name, np.flatnonzero(loads.is_home), table.share)
        hosts += [loads.names[row] for row in rows]
        if table_name == "vehicles":
            parameters += vehicle_parameters(table, inputs.clock, draws, rows)
        else:
            parameters += heat_pump_parameters(table, draws, rows)
    if not hosts:
        if table.share and feeders:
            model_cache.note(key, "the share comes to no home, so there are none")
        return

    # The devices differ only in what was drawn, so the first is checked for all, and they share its series.
    series_keys = getattr(table, "series", {})
    agent = Agent(name=hosts[0] + kind.suffix, kind=kind.agent_kind, parameters=parameters[0], series=series_keys)
    first = make_agent(inputs, agent, host=by_host[hosts[0]][0], key=key)
    if first.agent is None:
        return
    spec, series = first.agent
    for host_name, own_parameters in zip(hosts, parameters, strict=True):
        group = by_host[host_name]
        host = group[0]
        name = host_name + kind.suffix
        own_spec = replace(spec, label=f"{kind.agent_kind} of {name}", parameters=own_parameters)
        terms = host.terms._replace(behind=True)
        group.append(replace(first, name=name, bus=host.bus, node=host.node, terms=terms, agent=(own_spec, series)))
    model_cache.note(key, kind.note)


def _note_other_loads(all_loads: Sequence[FleetLoads], model_cache: ModelCache) -> None:
    """Note how many of the loads the shares refer to, if that is not all of them."""
    is_home = np.array([flag for loads in all_loads for flag in loads.is_home])
    if is_home.all():
        return
    note = f"the shares of cars and heat pumps are of the {is_home.sum():,} homes among the {is_home.size:,} loads"
    device_count = sum(loads.is_device.sum() for loads in all_loads)
    if device_count:
        note += f", and come on top of the grid's own {device_count:,} chargers and heat pumps, which stay fixed loads"
    model_cache.note("fleet.homes", note)
