"""Gathers the built-in devices of a set-up into one batch for each kind."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

from dercosim.agents.devices.batch import DeviceBatch, DeviceSpec
from dercosim.agents.devices.stays import HOUR_S
from dercosim.agents.devices.vehicle_batch import VehicleBatch
from dercosim.agents.devices.vehicles import Vehicles
from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import PluginError, PluginSpec
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.loading.kinds import is_built_in_device

# Against a connection's limit the kinds are served in this order, so that cars wait for heat.
_BATCH_ORDER = "heat_pumps", "water_heaters", "vehicles"


def is_batched(spec: PluginSpec) -> bool:
    """Whether an agent is a built-in device."""
    return is_built_in_device(spec.kind)


def check_in_zone(clock: Clock, spec: PluginSpec, series: Mapping[str, Floats]) -> None:
    """Raise InvalidInput for those of an agent's parameters that can be checked only in the run's time zone."""
    try:
        if spec.kind is Vehicles:
            Vehicles(**spec.parameters).check_times(clock.start.tz_convert(clock.zone).tzinfo)
        elif not is_batched(spec):
            Device(clock, spec, series).owed_kwh(step=0)  # the first call in which a user's agent sees the zone
    except (PluginError, ValueError) as error:
        raise InvalidInput(f"{error.__cause__ or error}; check its `parameters`") from None


def unvisited_site_notes(clock: Clock, sites: Sequence[Site], listed: Collection[str]) -> Iterator[str]:
    """A note on the listed charging sites whose visits all have dates outside the run, as a wrong year gives."""
    zone = clock.start.tz_convert(clock.zone).tzinfo
    start_s = clock.start.timestamp()
    end_s = clock.time(clock.steps).timestamp()
    names = []
    for site in sites:
        if site.agent and site.agent[0].kind is Vehicles and site.name in listed:
            spans_s = [visit.single_span_s(zone) for visit in Vehicles(**site.agent[0].parameters).visits]
            if all(span_s and (span_s[1] <= start_s or span_s[0] >= end_s) for span_s in spans_s):
                names.append(site.name)
    if names:
        run = f"from {clock.local(0)} to {clock.local(clock.steps)}"
        cure = "if that is not meant, check the dates of the visits"
        yield f"no vehicle visits {_agents(names)} in the run, {run}; {cure}"


def long_stay_notes(clock: Clock, sites: Sequence[Site]) -> Iterator[str]:
    """A note on the vehicles that stay for longer than the horizon at a meter with a tier or a peak fee."""
    sites = [site for site in sites if site.terms.has_fees]
    batch = vehicle_batch(clock, sites)
    if batch is None:
        return
    longest_s = batch.longest_stays_s()
    names = [sites[row].name for row in batch.rows[longest_s > clock.horizon * clock.step_s]]
    if names:
        yield (
            f"a visit to {_agents(names)} is longer than the horizon, after which plans see no peak fee or tier, so "
            f"they may put off too much charging; set time.horizon to {math.ceil(longest_s.max() / HOUR_S)}h or more"
        )


def _agents(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more agents"


def vehicle_batch(clock: Clock, sites: Sequence[Site]) -> VehicleBatch | None:
    """The batch of the built-in charging sites among these, to ask about their stays, or None if there are none."""
    specs = [
        DeviceSpec(row=row, parameters=Vehicles(**site.agent[0].parameters), series={})
        for row, site in enumerate(sites)
        if site.agent and site.agent[0].kind is Vehicles
    ]
    return Vehicles.batch(clock, specs, shortfall_price=1.0) if specs else None


def make_batches(clock: Clock, sites: Sequence[Site], shortfall_price: float) -> dict[str, DeviceBatch]:
    """The batches of the built-in devices among these sites, by the names under which a checkpoint has them."""
    specs: dict[str, list[DeviceSpec]] = {name: [] for name in _BATCH_ORDER}
    for row, site in enumerate(sites):
        if site.agent and is_batched(site.agent[0]):
            plugin_spec, series = site.agent
            device = plugin_spec.kind(**plugin_spec.parameters)
            specs[device.batch_name].append(DeviceSpec(row=row, parameters=device, series=series))
    return {name: type(kind[0].parameters).batch(clock, kind, shortfall_price) for name, kind in specs.items() if kind}
