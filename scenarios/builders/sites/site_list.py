"""The sites of a scenario: listed prosumers, users' agents, the fleet, the feeders' own loads, and producers."""

from dataclasses import replace

import numpy as np

from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import PluginError
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.general.premises import PLANNING
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.fleet import copy_sites, elements, make_fleet
from dercosim.scenarios.builders.sites.site import MeterTerms, Site, generation, with_battery
from dercosim.scenarios.builders.timing import history_needed
from dercosim.scenarios.keys.plugins import Agent
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.keys.sites import PV, Producer, Prosumer
from dercosim.scenarios.keys.sources import Series
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import InvalidInput, suggest


def make_sites(scenario: Scenario, model_cache: ModelCache) -> list[Site]:
    """Producers come last."""
    inputs, sites = model_cache.inputs, _prosumers(scenario, model_cache)
    sites += [_agent(inputs, agent, None) for agent in scenario.agents if agent.behind is None]
    if scenario.fleet and not inputs.grids.is_given:
        inputs.issues.add("fleet", "makes prosumers of a feeder's loads; add a [grid]")
    for part in inputs.grids.read:
        if scenario.fleet:
            sites += make_fleet(scenario.fleet, scenario.seed, model_cache, part)
        if part.keys.background:
            for kind in ("sgen", "storage") if scenario.fleet else ("load", "sgen", "storage"):
                sites += elements(inputs, part, kind, None)
    groups = (
        _with_agents_behind(scenario, inputs, sites),
        [_producer(scenario, model_cache, each) for each in scenario.producers],
    )
    variation = scenario.grid.variation if scenario.grid else 0
    return [site for own in groups for site in (*own, *copy_sites(own, inputs.grids.parts, scenario.seed, variation))]


def _with_agents_behind(scenario: Scenario, inputs: Inputs, sites: list[Site]) -> list[Site]:
    """An agent behind a prosumer's meter follows it."""
    rows = {site.name: row for row, site in enumerate(sites) if site.kind == SiteKind.PROSUMER}
    groups = [[site] for site in sites]
    for agent in (agent for agent in scenario.agents if agent.behind):
        key, row = f"agents.{agent.name}.behind", rows.get(str(agent.behind))
        if row is None:
            if not inputs.issues.under("prosumers") and not inputs.issues.under("grid"):
                inputs.issues.add(key, f"must name a prosumer; {suggest(agent.behind, rows)}")
        elif not sites[row].is_standard or any(site.terms.behind for site in sites[row + 1 : row + 2]):
            cure = "give the agent a `bus` of its own instead"
            inputs.issues.add(key, f"needs a prosumer with the default planner and a plain meter of its own; {cure}")
        elif agent.bus is not None or agent.feeder:
            inputs.issues.add(key, "puts it at the prosumer's bus; leave `bus` and `feeder` out")
        else:
            groups[row].append(_agent(inputs, agent, sites[row]))
    return [site for group in groups for site in group]


def _agent(inputs: Inputs, agent: Agent, host: Site | None) -> Site:
    key, zero = f"agents.{agent.name}", inputs.zero
    bus, node = (host.bus, host.node) if host else inputs.place(f"{key}.bus", agent.feeder, agent.bus)
    site = Site(
        agent.name,
        SiteKind.AGENT,
        bus,
        node,
        zero,
        zero,
        zero,
        terms=host.terms._replace(behind=True) if host else MeterTerms(),
    )
    series = {
        name: inputs.series(
            f"{key}.series.{name}", given, "profile" if isinstance(given, Series) and given.unit == "pu" else "power"
        )
        for name, given in agent.series.items()
    }
    with inputs.issues.catching(key):
        plugin_spec = kinds.plugin_spec("agents", agent.kind, agent.parameters, agent.name)
        try:
            Device(inputs.clock, plugin_spec, series).owed_kwh(
                step=0
            )  # some parameters can be checked only in their zone
        except PluginError as error:
            raise InvalidInput(f"{error.__cause__ or error}; check its `parameters`") from None
        return replace(site, agent=(plugin_spec, series))
    return site


def _prosumers(scenario: Scenario, model_cache: ModelCache) -> list[Site]:
    """Those that stand behind another's meter follow it."""
    issues, own = model_cache.inputs.issues, [given for given in scenario.prosumers if given.behind is None]
    followers: dict[str, list[Prosumer]] = {given.name: [] for given in own}
    for given in scenario.prosumers:
        if given.behind in followers:
            followers[given.behind].append(given)
        elif given.behind and not issues.under(f"prosumers.{given.behind}"):
            cure = f"must name a prosumer that has its own meter; {suggest(given.behind, followers)}"
            issues.add(f"prosumers.{given.name}.behind", cure)
    sites = []
    for host in own:
        sites += (group := [_prosumer(scenario, model_cache, given, host) for given in (host, *followers[host.name])])
        for site in group:
            is_alone = len(group) == 1 and site.has_plain_meter
            if site.outcomes and not (is_alone and replace(site, outcomes=None).is_standard):
                issues.add(
                    f"prosumers.{site.name}.outcomes",
                    "needs the default planner and a plain meter of its own; leave it out",
                )
            if (
                site.battery_models
                and site.battery_models.planner.family in ("smooth", *PLANNING)
                and (len(group) > 1 or site.curtailable)
            ):
                cure = "plans one site with no curtailable load; for more, choose silva, tenfen or a loss model"
                issues.add(f"prosumers.{site.name}.battery.planner", cure)
    return sites


def _prosumer(scenario: Scenario, model_cache: ModelCache, prosumer: Prosumer, host: Prosumer) -> Site:
    inputs, key, terms = model_cache.inputs, f"prosumers.{prosumer.name}", _terms(prosumer, host)
    if terms.behind:
        for name in "feeder", "bus", "import_limit_kw", "export_limit_kw", "unserved_per_kwh", "tier":
            if getattr(prosumer, name) not in (Prosumer.model_fields[name].default, getattr(host, name)):
                inputs.issues.add(f"{key}.{name}", f"belongs to the meter that it shares; set it on {host.name}")
    tangent = np.tan(np.arccos(prosumer.power_factor)) * (not terms.is_island)
    load_kw = inputs.series(f"{key}.load", prosumer.load, "power")
    bus, node = inputs.place(f"prosumers.{host.name}.bus", host.feeder, host.bus)
    site = Site(
        prosumer.name,
        SiteKind.PROSUMER,
        bus,
        node,
        load_kw,
        tangent * load_kw,
        inputs.zero,
        terms=terms,
        outcomes=prosumer.outcomes,
    )
    if prosumer.load_forecast is not None and scenario.forecast.kind == "series":
        forecast_kw = inputs.series(f"{key}.load_forecast", prosumer.load_forecast, "power")
        site = replace(site, load_forecast=(forecast_kw, tangent * forecast_kw))
    if prosumer.pv:
        site = _with_pv(site, scenario, inputs, f"{key}.pv", prosumer.pv, history=0)
    if load := prosumer.curtailable:
        times = (model_cache.steps(f"{key}.curtailable.{name}", getattr(load, name)) for name in ("max_down", "min_up"))
        allowed = inputs.series(f"{key}.curtailable.allowed", load.allowed, "profile") > 1 - 1e-9
        site = replace(site, curtailable=SwitchableLoad(load.cost_per_kwh, next(times), next(times), allowed))
    return with_battery(site, model_cache, f"{key}.battery", prosumer.battery)


def _terms(prosumer: Prosumer, host: Prosumer) -> MeterTerms:
    limits_kw = [np.inf if limit_kw is None else limit_kw for limit_kw in (host.import_limit_kw, host.export_limit_kw)]
    unserved_per_kwh = np.nan if host.unserved_per_kwh is None else host.unserved_per_kwh
    terms = MeterTerms(prosumer is not host, limits_kw[0], limits_kw[1], unserved_per_kwh)
    if host.tier:
        terms = terms._replace(tier_kw=host.tier.above_kw, tier_fee=host.tier.fee)
    if prosumer.backup:
        terms = terms._replace(backup_kw=prosumer.backup.power_kw, backup_per_kwh=prosumer.backup.cost_per_kwh)
    return terms._replace(shed_per_kwh=prosumer.curtailable.cost_per_kwh) if prosumer.curtailable else terms


def _producer(scenario: Scenario, model_cache: ModelCache, producer: Producer) -> Site:
    inputs, key, zero = model_cache.inputs, f"producers.{producer.name}", model_cache.inputs.zero
    site = Site(
        producer.name,
        SiteKind.PRODUCER,
        *inputs.place(f"{key}.bus", producer.feeder, producer.bus, optional=True),
        zero,
        zero,
        zero,
        producer=producer,
    )
    history = min(history_needed(scenario, inputs.clock, producer)[0], inputs.clock.history)
    site = _with_pv(site, scenario, inputs, key, producer, history)
    if producer.price_forecast is not None and scenario.forecast.kind == "perfect":
        model_cache.remark(key, 'price_forecast has no effect, as forecast.kind is "perfect"; "series" uses it')
    elif producer.price_forecast is not None:
        site = replace(site, price_forecast=inputs.series(f"{key}.price_forecast", producer.price_forecast, "price"))
    limit_kw = producer.export_limit_kw or producer.inverter_kva
    site = replace(site, terms=MeterTerms(import_kw=limit_kw, export_kw=limit_kw))
    site = with_battery(site, model_cache, f"{key}.battery", producer.battery)
    if producer.operation != "mpc" and not site.is_standard:
        inputs.issues.add(
            f"{key}.operation", 'runs the battery by the bid\'s own model; leave its planner out, or set "mpc"'
        )
    return site


def _with_pv(site: Site, scenario: Scenario, inputs: Inputs, key: str, pv: PV, history: int) -> Site:
    power_kw = inputs.series(f"{key}.power", pv.power, "power", history)
    if not pv.inverter_kva:
        return site
    available_kw = generation(inputs, f"{key}.power", power_kw, pv.inverter_kva)
    site = replace(site, available_kw=available_kw, pv_kva=pv.inverter_kva, pv_power_factor=pv.min_power_factor)
    if pv.forecast is None or scenario.forecast.kind != "series":
        return site
    forecast_kw = inputs.series(f"{key}.forecast", pv.forecast, "power", history)
    return replace(site, pv_forecast_kw=generation(inputs, f"{key}.forecast", forecast_kw, pv.inverter_kva))
