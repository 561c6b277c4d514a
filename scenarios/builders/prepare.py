"""A scenario with its files read and checked: everything that a run needs."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dercosim.agents.plugins.guard import PluginSpec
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
from dercosim.scenarios.builders.market import MarketInputs, peak_fee_notes, read_market, with_peak_fee
from dercosim.scenarios.builders.notes import scenario_notes
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.sites.elements import saved_power_notes
from dercosim.scenarios.builders.sites.equipment import delivery_efficiencies
from dercosim.scenarios.builders.sites.fleet.homes import with_fleet_homes
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.builders.sites.site_list import has_forecast_series, make_sites
from dercosim.scenarios.builders.sites.substations import FlywheelSite, make_substations
from dercosim.scenarios.builders.size import check_size
from dercosim.scenarios.builders.timing import flywheel_steps_s, make_clock
from dercosim.scenarios.keys.scenario import COORDINATORS, FORECASTS, Scenario
from dercosim.scenarios.loading import kinds
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.world.external import check_simulators


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A scenario with its files read and checked, from which the agents, plants and coordinator of a run are made.

    Every array with a row for each site, here and throughout a run, has its rows in this order:

    1. The prosumers, users' agents and feeders' own elements, and then those of the feeders' copies. Sites that share
       a meter are adjacent, and the one that owns the meter is the first of them.
    2. The producers, and then those of the feeders' copies.
    3. The flywheel substations in the mode "site".
    4. The flywheel substations in the mode "follower".

    `sites` holds 1 and 2, and `substations` holds 3 and 4. The coordination covers 1 to 3, so its rows are the first
    of all rows, and each group of agents has one slice of them.
    """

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
    audited: frozenset[int]  # the steps whose coordinations are audited
    plugin_specs: Mapping[str, PluginSpec]  # of a user's coordinator and forecaster, by their tables
    notes: list[str]
    digests: Mapping[str, str]  # of the series under each top-level key

    @property
    def feeder(self) -> FeederModel:
        """All feeders and their copies as one model."""
        return self.grids.feeder

    @property
    def coordinator(self) -> PluginSpec:
        """The coordinator's class and parameters, whether it is built in or the user's."""
        table = self.scenario.coordinator
        if table.kind not in COORDINATORS:
            return self.plugin_specs["coordinator"]
        parameters = {key: getattr(table, key) for key in traits_of(table.kind).parameter_keys}
        return kinds.plugin_spec("coordinators", table.kind, parameters)

    @cached_property
    def names(self) -> list[str]:
        """The name of each row's site."""
        return [site.name for site in self.sites] + [site.substation.name for site in self.substations]

    @cached_property
    def kinds(self) -> np.ndarray:
        """The value of each row's SiteKind, as results store it."""
        kinds = [site.kind for site in self.sites] + [SiteKind.SUBSTATION] * len(self.substations)
        return np.array([kind.value for kind in kinds], dtype=object)

    @cached_property
    def nodes(self) -> Ints:
        """The node of each row's site, or NOWHERE for one that is not on the feeder."""
        return np.array([site.node for site in self.sites] + [site.node for site in self.substations])

    @cached_property
    def delivery_efficiencies(self) -> Floats:
        """The share of the energy in each row's battery or flywheel that it would deliver."""
        flywheels = [1 / (1 + site.substation.flywheel.discharge_loss) for site in self.substations]
        return np.append(delivery_efficiencies(self.sites), flywheels)

    @property
    def is_retail(self) -> Bools:
        """Whether each row's site pays the tariff."""
        return np.isin(self.kinds, [kind.value for kind in SiteKind if kind.pays_tariff])

    @property
    def retail(self) -> list[Site]:
        """The sites that pay the tariff."""
        return [site for site in self.sites if site.kind.pays_tariff]

    @cached_property
    def bands(self) -> VoltageBands:
        """The voltage limits of the nodes."""
        return VoltageBands.of(self.feeder, self.scenario.grid)

    @property
    def margins(self) -> tuple[float, float]:
        """The margins that plans keep against forecast errors: in voltage in p.u., and as a share of the ratings."""
        if self.scenario.forecast.kind == "perfect" or not sees_grid(self.coordinator.kind):
            return 0.0, 0.0
        return self.scenario.coordinator.margin_pu, self.scenario.coordinator.margin_loading


def prepare(
    scenario: Scenario,
    issues: IssueCollector,
    *,
    once: bool,
    show: Callable[[str, dict[str, str]], object] | None = None,
) -> Setup:
    """Read and check all that a scenario names, and return the set-up of its run.

    Bad input raises one InputError, with what `issues` already holds and all that is found here. With `once`, one
    coordination plans the whole run. `show` is called for each file with a title and the facts of how it was read.
    """
    scenario = _with_forecast_kind(scenario)
    if scenario.execution.address and scenario.execution.backend == "local":
        issues.add("execution.address", 'a cluster is not used with backend = "local"; remove one of the two')

    clock = make_clock(scenario, issues, once=once)
    inputs = Inputs(scenario, clock, issues)
    check_bands(scenario.grid, inputs.grids, issues)
    check_size(scenario, inputs)
    carbon_kg_per_kwh = inputs.series("market.carbon_kg_per_kwh", scenario.market.carbon_kg_per_kwh, "carbon")
    market = read_market(scenario, inputs)

    model_cache = ModelCache(inputs, carbon_kg_per_kwh)
    sites = with_fleet_homes(make_sites(scenario, model_cache), scenario.fleet, scenario.seed, model_cache)
    sites = [site.with_default_unserved_price(market.shortfall_price) for site in sites]
    sites = with_peak_fee(sites, scenario.market)
    substations = make_substations(model_cache, scenario.substations)
    if substations and not issues.has_issue_under("time"):
        mpc_step_s, secondary_step_s = flywheel_steps_s(scenario.time, issues)
    else:
        mpc_step_s = secondary_step_s = clock.step_s
    _check_sites(sites, substations, issues)
    check_simulators(scenario, sites, [site.substation.name for site in substations], issues)

    coordinated_flywheels = [site for site in substations if site.substation.is_site]
    coordinated_names = [site.name for site in sites] + [site.substation.name for site in coordinated_flywheels]
    coordinated_nodes = [site.node for site in sites] + [site.node for site in coordinated_flywheels]
    links = make_links(scenario, inputs, coordinated_names, np.array(coordinated_nodes))
    audited = audited_steps(scenario, inputs)
    plugin_specs = _plugin_specs(scenario, issues)
    issues.raise_any()

    if show:
        for title, facts in inputs.readings():
            show(title, facts)
    # Only now is it known how far the series reach.
    steps = min(clock.horizon, inputs.data_end) if once else clock.steps
    clock = replace(clock, data_end=inputs.data_end, steps=steps)
    return Setup(
        scenario=scenario,
        clock=clock,
        grids=inputs.grids,
        tree=Tree.of(inputs.grids.feeder),
        sites=sites,
        substations=substations,
        market=market,
        carbon_kg_per_kwh=carbon_kg_per_kwh,
        mpc_step_s=mpc_step_s,
        secondary_step_s=secondary_step_s,
        links=links,
        audited=audited,
        plugin_specs=plugin_specs,
        notes=[
            *inputs.notes,
            *saved_power_notes(scenario.fleet, inputs.grids.read),
            *model_cache.notes,
            *peak_fee_notes(scenario.market, clock),
            *scenario_notes(scenario, clock, market, sites),
        ],
        digests={key: digest.hexdigest() for key, digest in inputs.digests.items()},
    )


def _with_forecast_kind(scenario: Scenario) -> Scenario:
    """The scenario with `forecast.kind` stated, as its default depends on the sites."""
    default_kind = "series" if has_forecast_series(scenario) else "perfect"
    forecast = scenario.forecast.model_copy(update={"kind": scenario.forecast.kind or default_kind})
    return scenario.model_copy(update={"forecast": forecast})


def _plugin_specs(scenario: Scenario, issues: IssueCollector) -> dict[str, PluginSpec]:
    """The user's own coordinator and forecaster, if any, by the names of their tables."""
    specs = {}
    for key, group, built_in in ("coordinator", "coordinators", COORDINATORS), ("forecast", "forecasters", FORECASTS):
        table = getattr(scenario, key)
        if table.kind not in built_in:
            with issues.catching(f"{key}.kind"):
                specs[key] = kinds.plugin_spec(group, table.kind, table.parameters)
    return specs


def _check_sites(sites: list[Site], substations: list[FlywheelSite], issues: IssueCollector) -> None:
    """Check that there are sites, that their names differ, and that no node has two flywheels."""
    tables_and_names = [(f"{site.kind}s", site.name) for site in sites]
    tables_and_names += [("substations", site.substation.name) for site in substations]
    counts = Counter(name for _, name in tables_and_names)
    for table, name in tables_and_names:
        if counts[name] > 1 and table != "backgrounds":
            issues.add(f"{table}.{name}.name", f"{counts[name]} sites have this name; give each its own")
            del counts[name]  # each name is reported once

    first_at_node: dict[int, str] = {}
    for site in substations:
        name = site.substation.name
        first_name = first_at_node.setdefault(site.node, name)
        if site.node != NOWHERE and first_name != name:
            issues.add(f"substations.{name}.bus", f"{first_name} is there already; make the two one flywheel")

    if not sites and not any(
        issues.has_issue_under(key) for key in ("prosumers", "producers", "fleet", "grid", "agents")
    ):
        issues.add("prosumers", "the scenario has no sites; add [[prosumers]], [[producers]] or a [fleet]")
