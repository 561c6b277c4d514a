"""The sites of `[[agents]]`: built-in devices, and users' own."""

from dataclasses import replace

from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import PluginError
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.site import MeterTerms, Site
from dercosim.scenarios.keys.plugins import Agent
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InvalidInput


def make_agent(inputs: Inputs, agent: Agent, host: Site | None) -> Site:
    """The site of a user's agent, at its own bus or behind the meter of the prosumer `host`."""
    key = f"agents.{agent.name}"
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
    series = {}
    for name, source in agent.series.items():
        is_per_unit = isinstance(source, Series) and source.unit == "pu"
        series[name] = inputs.series(f"{key}.series.{name}", source, "profile" if is_per_unit else "power")
    with inputs.issues.catching(key):
        spec = kinds.plugin_spec("agents", agent.kind, agent.parameters, agent.name)
        try:
            # Some parameters can be checked only in their time zone, which the agent first sees in this call.
            Device(inputs.clock, spec, series).owed_kwh(step=0)
        except PluginError as error:
            raise InvalidInput(f"{error.__cause__ or error}; check its `parameters`") from None
        return replace(site, agent=(spec, series))
    return site
