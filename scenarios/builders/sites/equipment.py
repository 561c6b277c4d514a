"""The sites' equipment as arrays, for their plants and their agents."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dercosim.agents.site.general.builder import MeterLayout
from dercosim.models.battery.parameters import Batteries
from dercosim.models.battery.plants import BatteryPlants
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.connection import Connections
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices
from dercosim.scenarios.builders.sites.site import MeterTerms, Site
from dercosim.scenarios.keys.batteries import AaslidPlanner

_PROBE_HOURS = 1 / 60


def make_devices(sites: Sequence[Site]) -> Devices:
    def column(name: str, absent: float | Floats = 0.0) -> Floats:
        """`absent` stands for a site without a battery, and for a battery without that key."""
        values = np.array([[getattr(site.battery, name, None)] for site in sites], dtype=np.float64)
        return np.where(np.isnan(values), absent, values)

    capacity_kwh, kva = column("capacity_kwh"), column("inverter_kva", column("power_kw"))
    min_soc, max_soc, initial_soc = column("min_soc"), column("max_soc"), column("initial_soc")
    battery = Batteries(
        capacity_kwh=capacity_kwh,
        power_kw=np.minimum(column("power_kw"), kva),
        min_kwh=capacity_kwh * min_soc,
        max_kwh=capacity_kwh * max_soc,
        initial_kwh=capacity_kwh * initial_soc,
        final_kwh=capacity_kwh * column("final_soc", np.minimum(initial_soc, max_soc)),
        charge_efficiency=column("charge_efficiency", 1),
        discharge_efficiency=column("discharge_efficiency", 1),
        wear_per_kwh=column("wear_per_kwh"),
        wear_per_kw2h=column("wear_per_kw2h"),
    )
    pv_kva, pv_power_factor = np.array([[site.pv_kva, site.pv_power_factor] for site in sites]).T[..., None].copy()
    active_only = np.array([[site.is_active_only] for site in sites])
    factors = (np.where(active_only, 1, factor) for factor in (pv_power_factor, column("min_power_factor", 1)))
    return Devices(Inverters.rated(pv_kva, next(factors)), Inverters.rated(kva, next(factors)), battery)


def delivery_efficiencies(sites: Sequence[Site]) -> Floats:
    """The share of its stored energy that each site's battery delivers.

    It is measured on the battery's plant, which is half full and discharges at half its rating.
    """
    devices = make_devices(sites)
    batteries = replace(devices.battery, initial_kwh=(devices.battery.min_kwh + devices.battery.max_kwh) / 2)
    builds = {row: site.battery_models.build for row, site in enumerate(sites) if site.battery_models}
    battery_plants = BatteryPlants(batteries, devices.battery_inverter.kva, builds, _PROBE_HOURS)
    response = battery_plants.respond(-batteries.power_kw / 2, np.zeros_like(batteries.power_kw))
    delivered_kwh = -_PROBE_HOURS * response.power_kw[:, 0]
    drained_kwh = (batteries.initial_kwh - response.energy_kwh)[:, 0]
    return np.divide(delivered_kwh, drained_kwh, out=batteries.discharge_efficiency[:, 0].copy(), where=drained_kwh > 0)


def as_planned(site: Site) -> Site:
    """The site with the battery that its planner takes it to have."""
    if not (battery := site.battery):
        return site
    changes: dict[str, float] = {}
    if battery.planner.kind == "lossless":
        changes = {"charge_efficiency": 1, "discharge_efficiency": 1}
    elif isinstance(battery.planner, AaslidPlanner) and battery.planner.end_value_per_kwh:
        changes = {"final_soc": battery.min_soc}
    return replace(site, battery=battery.model_copy(update=changes)) if changes else site


def make_connections(sites: Sequence[Site]) -> Connections:
    behind, *columns = (
        np.array([site.terms for site in sites], dtype=np.float64).reshape(-1, len(MeterTerms._fields)).T[..., None]
    )
    return Connections(behind > 0, *columns)


def meters(sites: Sequence[Site]) -> list[slice]:
    """The rows behind each meter."""
    starts = [row for row, site in enumerate(sites) if not site.terms.behind]
    return [slice(*ends) for ends in pairwise([*starts, len(sites)])]


def make_layout(rows: slice, group: Sequence[Site]) -> MeterLayout:
    site_constraints = {
        type(c): c for site in reversed(group) if site.battery_models for c in site.battery_models.site_constraints
    }  # the first of a kind holds
    planners, loads = (
        [site.battery_models.planner if site.battery_models else None for site in group],
        [site.curtailable for site in group],
    )
    return MeterLayout(
        rows,
        make_connections(group),
        planners,
        loads,
        list(site_constraints.values()),
        group[0].has_kernel and len(group) == 1,
    )
