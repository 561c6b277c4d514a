"""Which meters leave the compiled kernel for the general solver, and which keys make them."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from dercosim.agents.devices.batch import DeviceSpec
from dercosim.agents.devices.vehicles import Vehicles
from dercosim.models.clock import Clock
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.market import MarketInputs
from dercosim.scenarios.builders.sites.device_batches import is_batched
from dercosim.scenarios.builders.sites.equipment import meters
from dercosim.scenarios.builders.sites.site import Site


def general_model_keys(group: Sequence[Site]) -> list[str]:
    """The keys for which the sites behind one meter need the general site model in every horizon."""
    applies = {
        "a plug-in's `kind`": any(site.agent and not is_batched(site.agent[0]) for site in group),
        "`battery.planner`": not all(site.has_standard_battery for site in group),
        "`backup`": any(site.terms.backup_kw for site in group),
        "`curtailable`": any(site.curtailable for site in group),
        "`behind`, for prosumers who share a limit": group[0].is_limited and not all(site.agent for site in group[1:]),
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
        keys = keys or list(_passed_limits(group[0], clock))
        if not keys and depot_rows.intersection(range(rows.start, rows.stop)):
            keys.append("`visits`, in horizons in which two vehicles of one agent share a step")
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


def _passed_limits(host: Site, clock: Clock) -> Iterator[str]:
    """The keys of the limits that a site's actual load passes at some time, with its battery idle."""
    if host.is_limited:
        planned = clock.span(0, clock.horizon_end(clock.steps - 1))
        load_kw = host.load_kw[planned]
        if (load_kw - host.available_kw[planned] > host.terms.import_kw).any():
            yield "`import_limit_kw`, in horizons in which the load alone passes it"
        if (-load_kw > host.terms.export_kw).any():
            yield "`export_limit_kw`, in horizons in which a negative load alone passes it"


def _depot_rows(sites: Sequence[Site], clock: Clock) -> set[int]:
    """The rows of the charging sites that have two vehicles in any one step."""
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
    if site.agent and site.agent[0].kind is Vehicles:
        return any(visit.discharge_kw for visit in Vehicles(**site.agent[0].parameters).visits)
    return bool(site.battery or site.pv_kva or np.any(site.load_kw < 0))
