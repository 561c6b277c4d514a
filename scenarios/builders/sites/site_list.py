"""The sites of a scenario: listed prosumers, users' agents, the fleet, the feeders' own loads, and producers."""

from dataclasses import replace

import numpy as np

from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.sites.agents import make_agent
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.copies import copy_sites
from dercosim.scenarios.builders.sites.elements import element_sites
from dercosim.scenarios.builders.sites.fleet.prosumers import make_fleet
from dercosim.scenarios.builders.sites.site import MeterTerms, Site, clip_generation, with_battery
from dercosim.scenarios.builders.timing import history_needed
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.keys.sites import PV, Curtailable, Producer, Prosumer
from dercosim.scenarios.loading.errors import suggest

# The keys of a meter, which a prosumer that stands behind another's may not contradict.
_METER_KEYS = "feeder", "bus", "import_limit_kw", "export_limit_kw", "unserved_per_kwh", "tier"


def has_forecast_series(scenario: Scenario) -> bool:
    """Whether any site has a forecast of its load or its generation."""
    if any(prosumer.load_forecast is not None for prosumer in scenario.prosumers):
        return True
    generators = [prosumer.pv for prosumer in scenario.prosumers if prosumer.pv]
    return any(generator.forecast is not None for generator in (*generators, *scenario.producers))


def make_sites(scenario: Scenario, model_cache: ModelCache) -> list[Site]:
    """All sites but the substations, in the order of rows that Setup describes."""
    inputs = model_cache.inputs
    sites = _make_prosumers(scenario, model_cache)
    sites += [make_agent(inputs, agent, host=None) for agent in scenario.agents if agent.behind is None]
    sites += _make_feeder_sites(scenario, model_cache)
    sites = _with_agents_behind(scenario, inputs, sites)
    producers = [_make_producer(scenario, model_cache, producer) for producer in scenario.producers]

    variation = scenario.grid.variation if scenario.grid else 0
    site_copies = copy_sites(sites, inputs.grids.copies, scenario.seed, variation)
    producer_copies = copy_sites(producers, inputs.grids.copies, scenario.seed, variation)
    return [*sites, *site_copies, *producers, *producer_copies]


def _make_feeder_sites(scenario: Scenario, model_cache: ModelCache) -> list[Site]:
    """For each feeder, the fleet on its loads, and then those of its own elements that stay as background."""
    inputs = model_cache.inputs
    if scenario.fleet and not inputs.grids.is_given:
        inputs.issues.add("fleet", "makes prosumers of a feeder's loads; add a [grid]")
    background_tables = ("sgen", "storage") if scenario.fleet else ("load", "sgen", "storage")
    sites: list[Site] = []
    for instance in inputs.grids.read:
        if scenario.fleet:
            sites += make_fleet(scenario.fleet, scenario.seed, model_cache, instance)
        if instance.keys.background:
            for table_name in background_tables:
                sites += element_sites(inputs, instance, table_name, profile=None)
    return sites


def _with_agents_behind(scenario: Scenario, inputs: Inputs, sites: list[Site]) -> list[Site]:
    """The sites, with each agent that stands behind a prosumer's meter inserted after that meter's sites."""
    issues = inputs.issues
    prosumer_rows = {site.name: row for row, site in enumerate(sites) if site.kind == SiteKind.PROSUMER}
    groups = [[site] for site in sites]
    for agent in scenario.agents:
        if not agent.behind:
            continue
        key = f"agents.{agent.name}.behind"
        row = prosumer_rows.get(agent.behind)
        if row is None:
            if not issues.has_issue_under("prosumers") and not issues.has_issue_under("grid"):
                issues.add(key, f"must name a prosumer; {suggest(agent.behind, prosumer_rows)}")
            continue
        if agent.bus is not None or agent.feeder:
            issues.add(key, "puts it at the prosumer's bus; leave `bus` and `feeder` out")
            continue
        meter = replace(sites[row], terms=sites[row].terms._replace(backup_kw=0.0, shed_per_kwh=0.0))
        while row + 1 < len(sites) and sites[row + 1].terms.behind:
            row += 1
        groups[row].append(make_agent(inputs, agent, host=meter))
    return [site for group in groups for site in group]


def _make_prosumers(scenario: Scenario, model_cache: ModelCache) -> list[Site]:
    """The listed prosumers. Each that has a meter of its own is followed by those that stand behind it."""
    issues = model_cache.inputs.issues
    hosts = [prosumer for prosumer in scenario.prosumers if prosumer.behind is None]
    behind_host: dict[str, list[Prosumer]] = {host.name: [] for host in hosts}
    for prosumer in scenario.prosumers:
        if prosumer.behind in behind_host:
            behind_host[prosumer.behind].append(prosumer)
        elif prosumer.behind and not issues.has_issue_under(f"prosumers.{prosumer.behind}"):
            message = f"must name a prosumer that has its own meter; {suggest(prosumer.behind, behind_host)}"
            issues.add(f"prosumers.{prosumer.name}.behind", message)
    sites = []
    for host in hosts:
        sites += [_make_prosumer(scenario, model_cache, prosumer, host) for prosumer in (host, *behind_host[host.name])]
    return sites


def _make_prosumer(scenario: Scenario, model_cache: ModelCache, prosumer: Prosumer, host: Prosumer) -> Site:
    """The site of a listed prosumer. `host` is the prosumer that owns its meter, which may be itself."""
    inputs = model_cache.inputs
    key = f"prosumers.{prosumer.name}"
    terms = _meter_terms(prosumer, host)
    if terms.behind:
        for name in _METER_KEYS:
            if getattr(prosumer, name) not in (Prosumer.model_fields[name].default, getattr(host, name)):
                inputs.issues.add(f"{key}.{name}", f"belongs to the meter that it shares; set it on {host.name}")
    tan_phi = 0.0 if terms.is_island else np.tan(np.arccos(prosumer.power_factor))
    load_kw = inputs.series(f"{key}.load", prosumer.load, "power")
    bus, node = inputs.locate(f"prosumers.{host.name}.bus", host.feeder, host.bus)
    site = Site(
        name=prosumer.name,
        kind=SiteKind.PROSUMER,
        bus=bus,
        node=node,
        load_kw=load_kw,
        load_kvar=tan_phi * load_kw,
        available_kw=inputs.zero,
        terms=terms,
        outcomes=prosumer.outcomes,
    )
    if prosumer.load_forecast is not None and scenario.forecast.kind == "series":
        forecast_kw = inputs.series(f"{key}.load_forecast", prosumer.load_forecast, "power")
        site = replace(site, load_forecast=(forecast_kw, tan_phi * forecast_kw))
    if prosumer.pv:
        site = _with_pv(site, scenario, inputs, f"{key}.pv", prosumer.pv, history=0)
    if prosumer.curtailable:
        site = replace(site, curtailable=_switchable_load(model_cache, f"{key}.curtailable", prosumer.curtailable))
    return with_battery(site, model_cache, f"{key}.battery", prosumer.battery)


def _switchable_load(model_cache: ModelCache, key: str, curtailable: Curtailable) -> SwitchableLoad:
    allowed = model_cache.inputs.series(f"{key}.allowed", curtailable.allowed, "profile")
    return SwitchableLoad(
        cost_per_kwh=curtailable.cost_per_kwh,
        max_down_steps=model_cache.steps(f"{key}.max_down", curtailable.max_down),
        min_up_steps=model_cache.steps(f"{key}.min_up", curtailable.min_up),
        allowed=allowed > 1 - 1e-9,
    )


def _meter_terms(prosumer: Prosumer, host: Prosumer) -> MeterTerms:
    """The limits, price of unserved load and tier of the host's meter, with the prosumer's own back-up and shedding."""
    terms = MeterTerms(
        behind=prosumer is not host,
        import_kw=np.inf if host.import_limit_kw is None else host.import_limit_kw,
        export_kw=np.inf if host.export_limit_kw is None else host.export_limit_kw,
        unserved_per_kwh=np.nan if host.unserved_per_kwh is None else host.unserved_per_kwh,
    )
    if host.tier:
        terms = terms._replace(tier_kw=host.tier.above_kw, tier_fee=host.tier.fee)
    if prosumer.backup:
        terms = terms._replace(backup_kw=prosumer.backup.power_kw, backup_per_kwh=prosumer.backup.cost_per_kwh)
    if prosumer.curtailable:
        terms = terms._replace(shed_per_kwh=prosumer.curtailable.cost_per_kwh)
    return terms


def _make_producer(scenario: Scenario, model_cache: ModelCache, producer: Producer) -> Site:
    """The site of a producer, whose series must cover the history that its first bid needs."""
    inputs = model_cache.inputs
    key = f"producers.{producer.name}"
    bus, node = inputs.locate(f"{key}.bus", producer.feeder, producer.bus, optional=True)
    limit_kw = producer.export_limit_kw or producer.inverter_kva
    site = Site(
        name=producer.name,
        kind=SiteKind.PRODUCER,
        bus=bus,
        node=node,
        load_kw=inputs.zero,
        load_kvar=inputs.zero,
        available_kw=inputs.zero,
        terms=MeterTerms(import_kw=limit_kw, export_kw=limit_kw),
        producer=producer,
    )
    history = min(history_needed(scenario, inputs.clock, producer).power, inputs.clock.history)
    site = _with_pv(site, scenario, inputs, key, producer, history)
    if producer.price_forecast is not None and scenario.forecast.kind == "perfect":
        model_cache.note(key, 'price_forecast has no effect, as forecast.kind is "perfect"; "series" uses it')
    elif producer.price_forecast is not None:
        price_forecast = inputs.series(f"{key}.price_forecast", producer.price_forecast, "price")
        site = replace(site, price_forecast=price_forecast)
    site = with_battery(site, model_cache, f"{key}.battery", producer.battery)
    plans_self_discharge = site.battery and site.battery.planner.kind == "self-discharging"
    if producer.operation != "mpc" and (plans_self_discharge or not site.has_standard_battery):
        message = 'runs the battery by the bid\'s own model; leave its planner out, or set "mpc"'
        inputs.issues.add(f"{key}.operation", message)
    return site


def _with_pv(site: Site, scenario: Scenario, inputs: Inputs, key: str, pv: PV, history: int) -> Site:
    """The site with its generation and the forecast of it, unless its inverter has size 0."""
    power_kw = inputs.series(f"{key}.power", pv.power, "power", history)
    if not pv.inverter_kva:
        return site
    available_kw = clip_generation(inputs, f"{key}.power", power_kw, pv.inverter_kva)
    site = replace(site, available_kw=available_kw, pv_kva=pv.inverter_kva, pv_power_factor=pv.min_power_factor)
    if pv.forecast is None or scenario.forecast.kind != "series":
        return site
    forecast_kw = inputs.series(f"{key}.forecast", pv.forecast, "power", history)
    forecast_kw = clip_generation(inputs, f"{key}.forecast", forecast_kw, pv.inverter_kva)
    return replace(site, pv_forecast_kw=forecast_kw)
