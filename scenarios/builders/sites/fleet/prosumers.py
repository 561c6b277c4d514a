"""A fleet's prosumers, one at every load of a feeder, with PV and batteries drawn at random."""

from dataclasses import replace

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.grids import FeederInstance
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.element_profiles import ElementProfiles
from dercosim.scenarios.builders.sites.elements import element_sites, name_prefix, profile_name
from dercosim.scenarios.builders.sites.fleet.draws import FleetDraws
from dercosim.scenarios.builders.sites.site import Site, clip_generation, with_battery
from dercosim.scenarios.keys.batteries import Battery, FleetBattery
from dercosim.scenarios.keys.sites import Fleet, FleetPV

_USUAL_PV_KW = 5.0, 12.0
_USUAL_BATTERY_KWH = 8.0, 16.0


def make_fleet(fleet: Fleet, seed: int, model_cache: ModelCache, instance: FeederInstance) -> list[Site]:
    """A prosumer for each load of one feeder. If the fleet has PV, only sites that were drawn for it get batteries."""
    inputs = model_cache.inputs
    load_profile = None
    if fleet.load_profile is not None:
        load_profile = inputs.series("fleet.load_profile", fleet.load_profile, "profile")
    sites = [replace(site, kind=SiteKind.PROSUMER) for site in element_sites(inputs, instance, "load", load_profile)]
    if not sites:
        message = f"{instance.file.label} has no loads to make prosumers of; add some, or list [[prosumers]]"
        inputs.issues.add("fleet", message)

    draws = FleetDraws(seed=seed, prefix=name_prefix(instance), site_count=len(sites))
    rows = np.arange(len(sites))
    if fleet.pv:
        rows = draws.choose("pv", rows, fleet.pv.share)
        if fleet.pv.size_kw is None:
            model_cache.note("fleet.pv", "the sizes are synthetic, from {:g} to {:g} kW".format(*_USUAL_PV_KW))
        _add_pv(sites, rows, fleet.pv, _pv_profiles(fleet.pv, inputs, instance), draws)
    if fleet.battery:
        rows = draws.choose("battery", rows, fleet.battery.share)
        if fleet.battery.capacity_kwh is None:
            sizes = "from {:g} to {:g} kWh".format(*_USUAL_BATTERY_KWH)
            model_cache.note("fleet.battery", f"the capacities are synthetic, {sizes}")
        _add_batteries(sites, rows, fleet.battery, fleet.outcomes, model_cache, draws)
    return sites


def _pv_profiles(pv: FleetPV, inputs: Inputs, instance: FeederInstance) -> list[Floats]:
    """The profiles in p.u. from which the sites draw theirs: the scenario's, or else the net's, or else PV1."""
    if pv.profile is not None:
        profiles = [inputs.series("fleet.pv.profile", pv.profile, "profile")]
    else:
        names = sorted({profile_name(instance, generator) for generator in instance.file.net.sgen.itertuples()})
        net_profiles = ElementProfiles(inputs, instance)
        profiles = [net_profiles[name] for name in names if name.startswith("PV")]
        if not profiles:
            profiles = [inputs.reader.simbench(instance.file.simbench_scenario or 0)["PV1"]]
    return [clip_generation(inputs, "fleet.pv.profile", profile, 1) for profile in profiles]


def _add_pv(sites: list[Site], rows: Ints, pv: FleetPV, profiles: list[Floats], draws: FleetDraws) -> None:
    """Give the sites in these rows PV of a random size, on a random one of the profiles."""
    sizes_kw = draws.sizes("pv size", pv.size_kw or _USUAL_PV_KW)
    profile_indices = (draws.uniform("pv profile") * len(profiles)).astype(int)
    for row in rows:
        size_kw = sizes_kw[row]
        if size_kw:
            available_kw = size_kw * profiles[profile_indices[row]]
            sites[row] = replace(
                sites[row], available_kw=available_kw, pv_kva=size_kw, pv_power_factor=pv.min_power_factor
            )


def _add_batteries(
    sites: list[Site],
    rows: Ints,
    table: FleetBattery,
    outcomes: int | None,
    model_cache: ModelCache,
    draws: FleetDraws,
) -> None:
    """Give the sites in these rows a battery of a random size, which plans for so many outcomes."""
    common_keys = {key: value for key, value in table if key not in ("share", "capacity_kwh", "hours")}
    sizes_kwh = draws.sizes("battery size", table.capacity_kwh or _USUAL_BATTERY_KWH)
    for row in rows:
        battery = Battery(capacity_kwh=sizes_kwh[row], power_kw=sizes_kwh[row] / table.hours, **common_keys)
        site = with_battery(sites[row], model_cache, "fleet.battery", battery)
        if outcomes:
            site = replace(site, outcomes=outcomes)
        sites[row] = site
