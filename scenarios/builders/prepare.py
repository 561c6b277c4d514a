"""A scenario with its files read and checked: everything that a run needs."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE
from dercosim.agents.plugins.guard import PluginSpec
from dercosim.agents.prosumer.vehicles import Vehicles
from dercosim.coordinator.channel import Links
from dercosim.coordinator.traits import sees_grid, traits_of
from dercosim.models.clock import Clock
from dercosim.models.network.feeder import NOWHERE, FeederModel
from dercosim.models.network.tree import Tree
from dercosim.models.numerics.arrays import Bools, Floats, Ints
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.builders.bands import VoltageBands, check_bands
from dercosim.scenarios.builders.channel import audited_steps, make_links
from dercosim.scenarios.builders.grids import Grids
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.market import MarketInputs, read_market
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.equipment import delivery_efficiencies
from dercosim.scenarios.builders.sites.fleet import saved_power_notes
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.builders.sites.site_list import make_sites
from dercosim.scenarios.builders.sites.substations import FlywheelSite, place_all
from dercosim.scenarios.builders.size import check_size
from dercosim.scenarios.builders.timing import flywheel_steps_s, make_clock
from dercosim.scenarios.keys.scenario import COORDINATORS, FORECASTS, Scenario
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.world.external import check_outside


@dataclass(frozen=True, kw_only=True)
class Setup:
    """Rows of sites run through `sites`, then `substations`."""

    scenario: Scenario
    clock: Clock
    grids: Grids
    tree: Tree
    sites: list[Site]
    substations: list[FlywheelSite]
    market: MarketInputs
    carbon_kg_per_kwh: Floats
    mpc_step_s: int
    secondary_step_s: int
    links: Links | None
    audited: frozenset[int]  # steps
    plugin_specs: Mapping[str, PluginSpec]  # of a user's coordinator and forecaster, by their tables
    notes: list[str]
    digests: Mapping[str, str]  # of the series under each top-level key

    @property
    def feeder(self) -> FeederModel:
        return self.grids.feeder

    @property
    def coordinator(self) -> PluginSpec:
        given = self.scenario.coordinator
        if given.kind not in COORDINATORS:
            return self.plugin_specs["coordinator"]
        parameters = {key: getattr(given, key) for key in traits_of(given.kind).parameter_keys}
        return kinds.plugin_spec("coordinators", given.kind, parameters)

    @cached_property
    def names(self) -> list[str]:
        return [site.name for site in self.sites] + [placed.substation.name for placed in self.substations]

    @cached_property
    def kinds(self) -> np.ndarray:
        """The value of each site's SiteKind, as results store it."""
        kinds = [site.kind for site in self.sites] + [SiteKind.SUBSTATION] * len(self.substations)
        return np.array([kind.value for kind in kinds], dtype=object)

    @cached_property
    def nodes(self) -> Ints:
        return np.array([site.node for site in self.sites] + [placed.node for placed in self.substations])

    @cached_property
    def delivery_efficiencies(self) -> Floats:
        """The share of the energy in each site's battery or flywheel that it would deliver."""
        flywheels = [1 / (1 + placed.substation.flywheel.discharge_loss) for placed in self.substations]
        return np.append(delivery_efficiencies(self.sites), flywheels)

    @property
    def is_retail(self) -> Bools:
        return np.isin(self.kinds, [kind.value for kind in SiteKind if kind.pays_tariff])

    @property
    def retail(self) -> list[Site]:
        return [site for site in self.sites if site.kind.pays_tariff]

    @cached_property
    def bands(self) -> VoltageBands:
        return VoltageBands.of(self.feeder, self.scenario.grid)

    @property
    def margins(self) -> tuple[float, float]:
        """In voltage and in loading."""
        coordinator = self.scenario.coordinator
        keeps = self.scenario.forecast.kind != "perfect" and sees_grid(self.coordinator.kind)
        return (coordinator.margin_pu, coordinator.margin_loading) if keeps else (0.0, 0.0)


def prepare(
    scenario: Scenario,
    issues: IssueCollector,
    *,
    once: bool,
    show: Callable[[str, dict[str, str]], object] | None = None,
) -> Setup:
    """Raises InputError with these faults and all others. With `once`, one coordination plans the whole run.

    `show` is told how each file was read.
    """
    has_series = any(p.load_forecast is not None for p in scenario.prosumers) or any(
        pv and pv.forecast is not None for pv in (*(p.pv for p in scenario.prosumers), *scenario.producers)
    )
    kind = scenario.forecast.kind or ("series" if has_series else "perfect")
    scenario = scenario.model_copy(update={"forecast": scenario.forecast.model_copy(update={"kind": kind})})

    if scenario.execution.address and scenario.execution.backend == "local":
        issues.add("execution.address", 'a cluster is not used with backend = "local"; remove one of the two')

    clock = make_clock(scenario, issues, once=once)
    inputs = Inputs(scenario, clock, issues)
    check_bands(scenario.grid, inputs.grids, issues)
    check_size(scenario, inputs)
    carbon = inputs.series("market.carbon_kg_per_kwh", scenario.market.carbon_kg_per_kwh, "carbon")
    market = read_market(scenario, inputs)
    model_cache = ModelCache(inputs, carbon)
    sites = [site.priced(market.shortfall_price) for site in make_sites(scenario, model_cache)]
    substations = place_all(model_cache, scenario.substations)
    has_ticks = substations and not issues.under("time")
    mpc_step_s, secondary_step_s = flywheel_steps_s(scenario.time, issues) if has_ticks else (clock.step_s,) * 2
    _check_sites(sites, substations, issues)
    check_outside(scenario, sites, [placed.substation.name for placed in substations], issues)
    coordinated = [(s.name, s.node) for s in sites]
    coordinated += [(p.substation.name, p.node) for p in substations if p.substation.is_site]
    links = make_links(scenario, inputs, [name for name, _ in coordinated], np.array([node for _, node in coordinated]))
    audited, plugin_specs = audited_steps(scenario, inputs), dict(_plugin_specs(scenario, issues))
    issues.raise_any()

    if show:
        for reading in inputs.readings():
            show(*reading)
    clock = replace(clock, data_end=inputs.data_end, steps=min(clock.horizon, inputs.data_end) if once else clock.steps)
    return Setup(
        scenario=scenario,
        clock=clock,
        grids=inputs.grids,
        tree=Tree.of(inputs.grids.feeder),
        sites=sites,
        substations=substations,
        market=market,
        carbon_kg_per_kwh=carbon,
        mpc_step_s=mpc_step_s,
        secondary_step_s=secondary_step_s,
        links=links,
        audited=audited,
        plugin_specs=plugin_specs,
        notes=[
            *inputs.notes,
            *saved_power_notes(scenario.fleet, inputs.grids.read),
            *model_cache.notes,
            *_notes(scenario, clock, sites, has_series),
            *_costs_in_euros(scenario, market, sites),
        ],
        digests={key: digest.hexdigest() for key, digest in inputs.digests.items()},
    )


def _plugin_specs(scenario: Scenario, issues: IssueCollector) -> Iterator[tuple[str, PluginSpec]]:
    for key, group, built_in in ("coordinator", "coordinators", COORDINATORS), ("forecast", "forecasters", FORECASTS):
        table = getattr(scenario, key)
        if table.kind not in built_in:
            with issues.catching(f"{key}.kind"):
                yield key, kinds.plugin_spec(group, table.kind, table.parameters)


def _check_sites(sites: list[Site], substations: list[FlywheelSite], issues: IssueCollector) -> None:
    named = [(f"{site.kind}s", site.name) for site in sites] + [("substations", p.substation.name) for p in substations]
    counts = Counter(name for _, name in named)
    for table, name in named:
        if counts[name] > 1 and table != "backgrounds":
            issues.add(f"{table}.{name}.name", f"{counts.pop(name)} sites have this name; give each its own")
    taken: dict[int, str] = {}
    for placed in substations:
        name = placed.substation.name
        if placed.node != NOWHERE and taken.setdefault(placed.node, name) != name:
            issues.add(f"substations.{name}.bus", f"{taken[placed.node]} is there already; make the two one flywheel")
    if not sites and not any(issues.under(key) for key in ("prosumers", "producers", "fleet", "grid", "agents")):
        issues.add("prosumers", "the scenario has no sites; add [[prosumers]], [[producers]] or a [fleet]")


def _costs_in_euros(scenario: Scenario, market: MarketInputs, sites: list[Site]) -> Iterator[str]:
    """Notes on default costs that were chosen for euros, and that count in a run with another currency."""
    if scenario.currency == "EUR":
        return
    unit = f"{scenario.currency} per kWh, a default that suits euros"
    floor = scenario.market.min_loss_price
    if scenario.grid and floor == LOWEST_LOSS_PRICE and (market.typical.import_price < floor).any():
        yield f"where the import price is lower, losses cost {floor:g} {unit}; market.min_loss_price changes it"
    for plugin_spec in (site.agent[0] for site in sites if site.agent):
        is_default = issubclass(plugin_spec.kind, Vehicles) and "wear_per_kwh" not in plugin_spec.parameters
        if is_default and any(visit.discharge_kw for visit in plugin_spec.make().visits):
            yield f"discharging a vehicle costs {plugin_spec.make().wear_per_kwh:g} {unit}; its wear_per_kwh changes it"
            return


def _notes(scenario: Scenario, clock: Clock, sites: list[Site], has_series: bool) -> Iterator[str]:
    kind = scenario.forecast.kind or "perfect"
    if isinstance(scenario.market.day_ahead, str):
        yield "prices are stylised: a synthetic daily curve, not market data"
    coordinator = scenario.coordinator
    if coordinator.is_central and not scenario.channel.is_perfect:
        ideal = f"{kinds.label(coordinator.kind)} is the ideal to compare with"
        yield f"{ideal}, so its messages do not pass through the imperfect channel"
    if scenario.market.settlement == "locational" and traits_of(coordinator.kind).gives_prices is None:
        yield "locational prices are billed only where the coordinator's Outcome has limit_prices"
    elif scenario.market.settlement == "locational" and not traits_of(coordinator.kind).gives_prices:
        yield "this coordinator gives no locational prices, so none are billed"
    if coordinator.parameters and coordinator.kind in COORDINATORS:
        yield "coordinator.parameters have no effect on a built-in coordinator"
    unvalued = [site.name for site in sites if site.agent and not hasattr(site.agent[0].kind, "owed_kwh_at")]
    if unvalued:
        who = unvalued[0] if len(unvalued) == 1 else f"{unvalued[0]} and {len(unvalued) - 1} more agents"
        yield f"net_cost leaves out any energy that is stored in {who}; to count it, add the method owed_kwh_at"
    if has_series and kind != "series":
        why = f'forecast.kind is "{kinds.label(kind)}"; "series" uses them'
        yield f"the sites' own forecast series are not used, as {why}"
    if kind == "perfect" and any(producer.bidding == "stochastic" for producer in scenario.producers):
        yield "with perfect forecasts nothing is uncertain, so stochastic bids are the deterministic ones"
    if kind in ("persistence", "series"):
        yesterday = clock.span(-clock.day_steps, 0)
        loads = (site.load_kw for site in sites if site.load_forecast is None)
        generation = (site.available_kw for site in sites if site.pv_forecast_kw is None)
        if any(np.isnan(series[yesterday]).any() for series in (*loads, *generation)):
            yield "some series lack the day before the start, so on the first day persistence holds their last reading"
