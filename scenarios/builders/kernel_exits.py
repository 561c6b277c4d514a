"""Which meters leave the compiled kernel for the general solver, and which keys make them."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from dercosim.agents.devices.batch import DeviceSpec
from dercosim.agents.devices.vehicles import Vehicles
from dercosim.agents.site.unmet_load import dearer_than_unserved, rations_its_energy
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.market import MarketInputs
from dercosim.scenarios.builders.sites.device_batches import is_batched
from dercosim.scenarios.builders.sites.equipment import make_devices, meters, with_planned_battery
from dercosim.scenarios.builders.sites.site import Site


def general_model_keys(group: Sequence[Site]) -> list[str]:
    """The keys for which the sites behind one meter need the general site model in every horizon."""
    applies = {
        "a plug-in's `kind`": any(site.agent and not is_batched(site.agent[0]) for site in group),
        "`battery.planner`": not all(site.has_standard_battery for site in group),
        "`backup`": any(site.terms.backup_kw for site in group),
        "`curtailable`": any(site.curtailable for site in group),
    }
    return [key for key, does_apply in applies.items() if does_apply]


def kernel_exits(sites: Sequence[Site], clock: Clock, market: MarketInputs) -> Iterator[tuple[int, list[str]]]:
    """For each meter that leaves the kernel in any horizon, its number of sites and the keys that make it leave."""
    prices = market.typical
    planned = slice(clock.horizon_end(clock.steps - 1))
    is_concave = bool((prices.export_price[planned] > prices.import_price[planned]).any())
    depot_rows = _depot_rows(sites, clock)
    for rows in meters(sites):
        group = sites[rows]
        keys = general_model_keys(group)
        if any(site.outcomes for site in group):
            keys.append("`outcomes`")
        keys = keys or list(_limit_keys(group, clock, market))
        if not keys and depot_rows.intersection(range(rows.start, rows.stop)):
            keys.append("`limit_kw`, in horizons in which several vehicles of one agent could pass it together")
        if not keys and is_concave and _searches_directions(group):
            keys.append("`market.export_price`, where it is above the import price at a meter with devices or fees")
        if keys:
            yield len(group), keys


def kernel_notes(sites: Sequence[Site], clock: Clock, market: MarketInputs) -> Iterator[str]:
    """A note on the sites that leave the kernel, if there are any."""
    total = 0
    counts: Counter[str] = Counter()
    for count, keys in kernel_exits(sites, clock, market):
        total += count
        counts.update(dict.fromkeys(keys, count))
    if total:
        causes = "; ".join(f"{key} ({_sites(count)})" for key, count in counts.most_common())
        cost = "which takes some hundred times as long as the compiled kernel for a site and round"
        yield f"the general solver, {cost}, plans {_sites(total)} because of {causes}"


def _sites(count: int) -> str:
    return "1 site" if count == 1 else f"{count} sites"


def _limit_keys(group: Sequence[Site], clock: Clock, market: MarketInputs) -> Iterator[str]:
    """The keys for which the site model may not keep a meter's limits under the actual load (see `unmet_load.py`)."""
    if not group[0].is_limited:
        return
    terms = group[0].terms
    end = clock.horizon_end(clock.steps - 1)
    planned = clock.span(0, end)
    load_kw = sum(site.load_kw[planned] for site in group)
    idle_kw = load_kw - sum(_usable_pv_kw(site, planned) for site in group)
    has_shortage = np.max(idle_kw) > terms.import_kw
    owners = [with_planned_battery(site) for site in group if site.battery]
    if -np.min(load_kw) > terms.export_kw and (owners or any(site.agent for site in group)):
        yield "`export_limit_kw`, in horizons in which no battery can take all of a negative load that passes it"
    if has_shortage and any(_has_vehicle_to_grid(site) for site in group):
        yield "`discharge_kw` of a visit, in horizons in which no battery can supply all the load above the limit"
    if not (len(owners) > 1 or (owners and has_shortage)):
        return
    battery = make_devices(owners).battery
    horizon_h = clock.hours * clock.horizon_end(0)
    if len(owners) > 1:
        must_discharge = terms.export_kw < np.inf and (battery.initial_kwh > battery.max_kwh).any()
        if must_discharge or np.max(idle_kw) + battery.charge_kw.sum() > terms.import_kw:
            yield "`behind`, in horizons in which several batteries need more than their shares of one meter's limit"
    elif rations_its_energy(battery, horizon_h).any():
        key = "wear_per_kw2h" if battery.wear_per_kw2h.any() else "self_discharge_per_h"
        yield f"`battery.{key}`, in horizons in which the battery runs out while the load passes the import limit"
    buy = market.typical.import_price[:end]
    sell = market.typical.export_price[:end]
    fees_per_kwh = np.array(terms.tier_fee + terms.peak_fee_per_kw / clock.hours)
    is_too_dear = dearer_than_unserved(battery, horizon_h, buy, sell, fees_per_kwh, np.array(terms.unserved_per_kwh))
    if has_shortage and is_too_dear.any():
        yield "`unserved_per_kwh`, which is below what a kWh from the battery may cost"


def _usable_pv_kw(site: Site, steps: slice) -> Floats:
    """The PV power that a site's inverters let out while its battery rests."""
    if site.battery and site.battery.dc_coupled:
        return np.minimum(site.available_kw[steps], site.battery.inverter_kva or site.battery.power_kw)
    return site.available_kw[steps]


def _depot_rows(sites: Sequence[Site], clock: Clock) -> set[int]:
    """The rows of the charging sites whose vehicles may compete for their limit."""
    specs = [
        DeviceSpec(row=row, parameters=Vehicles(**site.agent[0].parameters), series={})
        for row, site in enumerate(sites)
        if site.agent and site.agent[0].kind is Vehicles and len(site.agent[0].parameters["visits"]) > 1
    ]
    return set(Vehicles.batch(clock, specs, shortfall_price=1.0).depot_rows().tolist()) if specs else set()


def _searches_directions(group: Sequence[Site]) -> bool:
    """Whether a mixed-integer search must choose the meter's direction where its bill is concave."""
    terms = group[0].terms
    if group[0].kind == SiteKind.PRODUCER or not (len(group) > 1 or group[0].agent or terms.has_fees):
        return False
    return terms.export_kw > 0 and any(_can_export(site) for site in group)


def _can_export(site: Site) -> bool:
    return _has_vehicle_to_grid(site) or bool(site.battery or site.pv_kva or np.any(site.load_kw < 0))


def _has_vehicle_to_grid(site: Site) -> bool:
    if site.agent and site.agent[0].kind is Vehicles:
        return any(visit.discharge_kw for visit in Vehicles(**site.agent[0].parameters).visits)
    return False
