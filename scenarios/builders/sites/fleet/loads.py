"""What each load of a feeder is, as far as the name of its SimBench profile tells."""

import re
from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.scenarios.builders.grids import FeederInstance
from dercosim.scenarios.builders.sites.elements import name_prefix, profile_name
from dercosim.scenarios.keys.sites import Fleet

# SimBench's households (H0) and farms (L) are homes, and so is any load whose profile is not one of these.
_BUSINESS_OR_GRID = re.compile(r"(G\d|BL|WB)-[A-Z]$|[lmh]v_(rural|semiurb|urban|comm|add|mixed)\d*$|HS(exp)?\d+$")
_FARM = re.compile(r"L\d-[A-Z]$")
_LOW_VOLTAGE_KV = 1.0
_CHARGER_OR_HEAT_PUMP = re.compile(r"(HLS|APLS)_|(Air|Soil)_(Alternative|Parallel|Semi-Parallel)_")


@dataclass(frozen=True, kw_only=True)
class FleetLoads:
    """The loads of one feeder or copy that became prosumers, in the order of the net's table."""

    names: list[str]  # of their sites
    saved_kw: Floats
    is_home: Bools
    is_device: Bools  # whether it is itself a charger or a heat pump


def fleet_loads(fleet: Fleet, instance: FeederInstance, original: FeederInstance, site_names: set[str]) -> FleetLoads:
    """The loads of a feeder that are among these sites. `original` is the feeder that it copies, or itself."""
    names = []
    saved_kw = []
    profiles = []
    buses = []
    for load in instance.file.net.load.itertuples():
        name = f"{name_prefix(original)}load{load.Index}{instance.suffix}"
        if name in site_names and load.in_service:
            names.append(name)
            saved_kw.append(1e3 * load.scaling * load.p_mw)
            profiles.append(profile_name(instance, load))
            buses.append(load.bus)
    is_device = _matching(_CHARGER_OR_HEAT_PUMP, profiles)
    is_other = _matching(_BUSINESS_OR_GRID, profiles)
    # SimBench's farms at medium voltage are far larger than a home.
    is_farm = _matching(_FARM, profiles)
    is_other |= is_farm & (instance.file.net.bus.vn_kv[buses].to_numpy() > _LOW_VOLTAGE_KV)
    is_home = ~(is_device | is_other) | (fleet.homes == "all")
    return FleetLoads(names=names, saved_kw=np.array(saved_kw), is_home=is_home, is_device=is_device)


def _matching(pattern: re.Pattern[str], profiles: list[str]) -> Bools:
    return np.array([bool(pattern.match(profile)) for profile in profiles], dtype=bool)
