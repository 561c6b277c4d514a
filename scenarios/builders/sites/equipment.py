"""The sites' equipment as arrays, for their plants and their agents."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dercosim.models.battery.parameters import Batteries
from dercosim.models.battery.plants import BatteryPlants
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.connection import Connections
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices
from dercosim.scenarios.builders.sites.battery_physics import PowerLimits, power_limits
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.batteries import AaslidPlanner

_PROBE_HOURS = 1 / 60  # the length of the discharge by which a plant's efficiency is measured
_NO_BATTERY = PowerLimits(full_kw=0, charge_share=1, discharge_share=1)


def _column(values: Sequence[float | None]) -> Floats:
    """One value for each site, with shape (sites, 1). None becomes NaN."""
    return np.array(values, dtype=np.float64).reshape(-1, 1)


def _battery_column(sites: Sequence[Site], key: str, default: float | Floats = 0.0) -> Floats:
    """A key of each site's battery. `default` stands for a site without a battery, and a battery without that key."""
    values = _column([getattr(site.battery, key, None) for site in sites])
    return np.where(np.isnan(values), default, values)


def _is_active_only(site: Site) -> bool:
    """Whether the site gives no reactive power.

    That has nowhere to go on an island, and is not modelled for a converter that PV shares.
    """
    return site.terms.is_island or bool(site.battery and site.battery.dc_coupled)


def _planned_self_discharge_per_h(site: Site) -> float:
    """The self-discharge that the planner of the site's battery reckons with."""
    battery = site.battery
    return battery.self_discharge_per_h if battery and battery.planner.kind == "self-discharging" else 0.0


def make_devices(sites: Sequence[Site]) -> Devices:
    """The sites' batteries and inverters, with a row for each site."""
    capacity_kwh = _battery_column(sites, "capacity_kwh")
    limits = [power_limits(site.battery) if site.battery else _NO_BATTERY for site in sites]
    power_kw = _column([limit.full_kw for limit in limits])
    battery_kva = _battery_column(sites, "inverter_kva", _battery_column(sites, "power_kw"))
    hybrid_kva = np.where(_battery_column(sites, "dc_coupled"), battery_kva, np.inf)
    min_soc = _battery_column(sites, "min_soc")
    max_soc = _battery_column(sites, "max_soc")
    initial_soc = _battery_column(sites, "initial_soc")
    final_soc = _battery_column(sites, "final_soc", np.minimum(initial_soc, max_soc))
    battery = Batteries(
        capacity_kwh=capacity_kwh,
        power_kw=power_kw,
        min_kwh=capacity_kwh * min_soc,
        max_kwh=capacity_kwh * max_soc,
        initial_kwh=capacity_kwh * initial_soc,
        final_kwh=capacity_kwh * final_soc,
        charge_efficiency=_battery_column(sites, "charge_efficiency", 1),
        discharge_efficiency=_battery_column(sites, "discharge_efficiency", 1),
        wear_per_kwh=_battery_column(sites, "wear_per_kwh"),
        wear_per_kw2h=_battery_column(sites, "wear_per_kw2h"),
        charge_share=_column([limit.charge_share for limit in limits]),
        discharge_share=_column([limit.discharge_share for limit in limits]),
        self_discharge_per_h=_column([_planned_self_discharge_per_h(site) for site in sites]),
    )
    is_active_only = np.array([[_is_active_only(site)] for site in sites])
    pv_kva = _column([site.pv_kva for site in sites])
    pv_power_factor = np.where(is_active_only, 1, _column([site.pv_power_factor for site in sites]))
    battery_power_factor = np.where(is_active_only, 1, _battery_column(sites, "min_power_factor", 1))
    return Devices(
        pv_inverter=Inverters.rated(pv_kva, pv_power_factor),
        # A hybrid inverter's rating holds for PV and battery together, and not for the battery alone.
        battery_inverter=Inverters.rated(np.maximum(battery_kva, power_kw), battery_power_factor),
        battery=battery,
        output_limit_kw=hybrid_kva,
        intake_limit_kw=np.where(_battery_column(sites, "grid_charging", 1), hybrid_kva, 0),
    )


def delivery_efficiencies(sites: Sequence[Site]) -> Floats:
    """The share of its stored energy that each site's battery delivers.

    It is measured on the battery's plant, which is half full and discharges at half its rating.
    """
    devices = make_devices(sites)
    batteries = replace(devices.battery, initial_kwh=(devices.battery.min_kwh + devices.battery.max_kwh) / 2)
    plant_specs = {row: site.battery_models.build for row, site in enumerate(sites) if site.battery_models}
    battery_plants = BatteryPlants(batteries, devices.battery_inverter.kva, plant_specs, _PROBE_HOURS)
    response = battery_plants.respond(-batteries.discharge_kw / 2, np.zeros_like(batteries.power_kw))
    delivered_kwh = -_PROBE_HOURS * response.power_kw[:, 0]
    drained_kwh = (batteries.initial_kwh - response.energy_kwh)[:, 0]
    stated_efficiencies = batteries.discharge_efficiency[:, 0].copy()  # these stand where nothing was drained
    return np.divide(delivered_kwh, drained_kwh, out=stated_efficiencies, where=drained_kwh > 0)


def with_planned_battery(site: Site) -> Site:
    """The site with the battery that its planner takes it to have."""
    battery = site.battery
    if not battery:
        return site
    changes: dict[str, float]
    if battery.planner.kind == "lossless":
        changes = {"charge_efficiency": 1, "discharge_efficiency": 1}
    elif isinstance(battery.planner, AaslidPlanner) and battery.planner.end_value_per_kwh:
        changes = {"final_soc": battery.min_soc}
    else:
        return site
    return replace(site, battery=battery.model_copy(update=changes))


def make_connections(sites: Sequence[Site]) -> Connections:
    """The limits and prices at the sites' meters, with a row for each site."""
    all_terms = [site.terms for site in sites]
    return Connections(
        behind=np.array([terms.behind for terms in all_terms], dtype=bool).reshape(-1, 1),
        import_kw=_column([terms.import_kw for terms in all_terms]),
        export_kw=_column([terms.export_kw for terms in all_terms]),
        unserved_per_kwh=_column([terms.unserved_per_kwh for terms in all_terms]),
        tier_kw=_column([terms.tier_kw for terms in all_terms]),
        tier_fee=_column([terms.tier_fee for terms in all_terms]),
        peak_fee_per_kw=_column([terms.peak_fee_per_kw for terms in all_terms]),
        backup_kw=_column([terms.backup_kw for terms in all_terms]),
        backup_per_kwh=_column([terms.backup_per_kwh for terms in all_terms]),
        shed_per_kwh=_column([terms.shed_per_kwh for terms in all_terms]),
    )


def meters(sites: Sequence[Site]) -> list[slice]:
    """The rows of the sites behind each meter."""
    first_rows = [row for row, site in enumerate(sites) if not site.terms.behind]
    return [slice(first, end) for first, end in pairwise([*first_rows, len(sites)])]
