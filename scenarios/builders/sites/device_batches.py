"""Gathers the built-in devices of a set-up into one batch for each kind."""

from collections.abc import Mapping, Sequence

from dercosim.agents.devices.batch import DeviceBatch, DeviceSpec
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


def make_batches(clock: Clock, sites: Sequence[Site], shortfall_price: float) -> dict[str, DeviceBatch]:
    """The batches of the built-in devices among these sites, by the names under which a checkpoint has them."""
    specs: dict[str, list[DeviceSpec]] = {name: [] for name in _BATCH_ORDER}
    for row, site in enumerate(sites):
        if site.agent and is_batched(site.agent[0]):
            plugin_spec, series = site.agent
            device = plugin_spec.kind(**plugin_spec.parameters)
            specs[device.batch_name].append(DeviceSpec(row=row, parameters=device, series=series))
    return {name: type(kind[0].parameters).batch(clock, kind, shortfall_price) for name, kind in specs.items() if kind}
