"""Gathers the built-in devices of a set-up into one batch for each kind."""

from collections.abc import Sequence

from dercosim.agents.devices.batch import DeviceBatch, DeviceSpec
from dercosim.agents.plugins.guard import PluginSpec
from dercosim.models.clock import Clock
from dercosim.scenarios.builders.sites.site import Site

# Against a connection's limit the kinds are served in this order, so that cars wait for heat.
_BATCH_ORDER = "heat_pumps", "water_heaters", "vehicles"


def is_batched(spec: PluginSpec) -> bool:
    """Whether an agent is a built-in device. A class derived from one may differ from it, so it is a plug-in."""
    return "batch_name" in vars(spec.kind)


def make_batches(clock: Clock, sites: Sequence[Site], shortfall_price: float) -> dict[str, DeviceBatch]:
    """The batches of the built-in devices among these sites, by the names under which a checkpoint has them."""
    specs: dict[str, list[DeviceSpec]] = {name: [] for name in _BATCH_ORDER}
    for row, site in enumerate(sites):
        if site.agent and is_batched(site.agent[0]):
            plugin_spec, series = site.agent
            device = plugin_spec.make()
            specs[device.batch_name].append(DeviceSpec(row=row, parameters=device, series=series))
    return {name: type(kind[0].parameters).batch(clock, kind, shortfall_price) for name, kind in specs.items() if kind}
