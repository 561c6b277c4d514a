"""Chooses how each meter's problem is posed, where the site model alone does not describe it."""

from collections.abc import Iterator, Mapping, Sequence

from dercosim.agents.plugins.device import Device, SharedMeterBuilder
from dercosim.agents.prosumer.stochastic import StochasticSiteBuilder
from dercosim.agents.site.general.builder import MeterLayout, PremisesBuilder
from dercosim.agents.site.general.premises import SiteConstraint
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections, meters
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.fields import seconds


def problem_builders(setup: Setup, among: slice, devices: Mapping[int, Device]) -> Iterator[ProblemBuilder]:
    """A builder for each meter that the site model cannot describe. Its rows count from `among.start`."""
    scenario = setup.scenario
    clock = setup.clock
    sites = setup.sites[among]
    for rows in meters(sites):
        behind_meter = sites[rows]
        host = behind_meter[0]
        setup_rows = range(among.start + rows.start, among.start + rows.stop)
        plug_ins = [devices[row] for row in setup_rows if row in devices]
        if plug_ins:
            yield SharedMeterBuilder(rows, plug_ins)
        elif behind_meter[-1].agent:
            continue
        elif host.outcomes:
            correlation_h = seconds(scenario.forecast.correlation) / 3600
            yield StochasticSiteBuilder(
                rows, clock, scenario.seed, host.name, host.outcomes, scenario.forecast.error, correlation_h
            )
        elif not all(site.is_standard for site in behind_meter):
            yield PremisesBuilder(clock, _make_layout(rows, behind_meter))


def _make_layout(rows: slice, group: Sequence[Site]) -> MeterLayout:
    """What the general site model needs to know of the sites behind one meter, which have these rows."""
    constraints_by_type: dict[type, SiteConstraint] = {}
    for site in reversed(group):  # of each type, the first site's constraint holds
        if site.battery_models:
            for constraint in site.battery_models.site_constraints:
                constraints_by_type[type(constraint)] = constraint
    return MeterLayout(
        rows=rows,
        connections=make_connections(group),
        planners=[site.battery_models.planner if site.battery_models else None for site in group],
        loads=[site.curtailable for site in group],
        site_constraints=list(constraints_by_type.values()),
        has_kernel=len(group) == 1 and group[0].has_kernel,
    )
