"""The sites of `[[agents]]`: built-in devices, and users' own."""

from collections.abc import Mapping
from dataclasses import replace

from dercosim.agents.devices.heat_pumps import HeatPump
from dercosim.agents.devices.water_heaters import WaterHeater
from dercosim.agents.plugins.guard import PluginSpec
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.device_batches import check_in_zone
from dercosim.scenarios.builders.sites.device_series import (
    check_band,
    note_warm_weather,
    read_device_series,
    read_plug_in_series,
)
from dercosim.scenarios.builders.sites.site import MeterTerms, Site
from dercosim.scenarios.keys.plugins import Agent
from dercosim.scenarios.loading import kinds


def make_agent(
    inputs: Inputs, agent: Agent, host: Site | None, ready: Mapping[str, Floats] | None = None, key: str = ""
) -> Site:
    """The site of an agent, at its own bus or behind the meter of the prosumer `host`.

    `ready` has series that are read already, which many agents may share. `key` is that of its table, for messages.
    """
    key = key or f"agents.{agent.name}"
    if host:
        bus = host.bus
        node = host.node
        terms = host.terms._replace(behind=True)
    else:
        bus, node = inputs.locate(f"{key}.bus", agent.feeder, agent.bus)
        terms = MeterTerms()
    site = Site(
        name=agent.name,
        kind=SiteKind.AGENT,
        bus=bus,
        node=node,
        load_kw=inputs.zero,
        load_kvar=inputs.zero,
        available_kw=inputs.zero,
        terms=terms,
    )
    with inputs.issues.catching(key):
        spec = kinds.plugin_spec("agents", agent.kind, agent.parameters, agent.name)
        return replace(site, agent=(spec, _checked_series(inputs, key, agent, spec, ready or {})))
    return site


def _checked_series(
    inputs: Inputs, key: str, agent: Agent, spec: PluginSpec, ready: Mapping[str, Floats]
) -> dict[str, Floats]:
    """An agent's series. InvalidInput is raised if its parameters do not fit them or the clock."""
    if spec.kind in (HeatPump, WaterHeater):
        parameters = spec.make()
        series = read_device_series(inputs, key, agent, parameters.series_keys, ready)
        if not inputs.issues.has_issue_under(key):
            check_band(inputs, parameters, series)
            if not isinstance(agent.series.get("outdoor_c", "stylised"), str):
                note_warm_weather(inputs, key, series.get("min_c", parameters.min_c), series["outdoor_c"])
        return series
    series = read_plug_in_series(inputs, key, agent) | dict(ready)
    check_in_zone(inputs.clock, spec, series)
    return series
