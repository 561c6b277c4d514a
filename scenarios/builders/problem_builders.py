"""Chooses how each meter's problem is posed, where the site model alone does not describe it."""

from collections.abc import Iterator, Mapping, Sequence

from dercosim.agents.plugins.device import Device
from dercosim.agents.site.general.builder import MeterBuilder, MeterLayout
from dercosim.agents.site.general.premises import SiteConstraint
from dercosim.agents.site.outcomes import OutcomeSampler
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.scenarios.builders.kernel_exits import general_model_keys
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections, meters
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.fields import seconds


def problem_builders(setup: Setup, among: slice, devices: Mapping[int, Device]) -> Iterator[ProblemBuilder]:
    """A builder for each meter that the site model may not describe. Its rows count from `among.start`."""
    sites = setup.sites[among]
    connections = make_connections(sites)
    listed_states = 0
    for rows in meters(sites):
        group = sites[rows]
        list_position = listed_states if _has_listed_state(group) else None
        listed_states += list_position is not None
        is_general = bool(general_model_keys(group))
        sampler = _make_sampler(setup, group)
        if not (is_general or sampler or group[0].is_limited):
            continue
        setup_rows = range(among.start + rows.start, among.start + rows.stop)
        layout = MeterLayout(
            rows=rows,
            all_connections=connections,
            planners=[site.battery_models.planner if site.battery_models else None for site in group],
            loads=[site.curtailable for site in group],
            plug_ins=[devices.get(row) for row in setup_rows],
            site_constraints=_site_constraints(group),
            sampler=sampler,
            is_general=is_general,
            list_position=list_position,
        )
        yield MeterBuilder(setup.clock, layout)


def _has_listed_state(group: Sequence[Site]) -> bool:
    """Whether a checkpoint of the first release, which lists meters' states without their rows, has one for these."""
    host = group[0]
    if group[-1].agent or host.outcomes:
        return False
    if len(group) > 1 or host.is_limited or host.terms.tier_fee or host.terms.backup_kw or host.curtailable:
        return True
    if host.battery is None or host.battery_models is None:
        return False
    return host.battery.planner.kind not in ("linear", "lossless") or host.battery_models.planner.family != "convex"


def _make_sampler(setup: Setup, group: Sequence[Site]) -> OutcomeSampler | None:
    """What draws a meter's outcomes, of which it has as many as any of its sites asks for."""
    uncertain = {row: site.name for row, site in enumerate(group) if site.outcomes}
    if not uncertain:
        return None
    forecast = setup.scenario.forecast
    return OutcomeSampler(
        clock=setup.clock,
        seed=setup.scenario.seed,
        uncertain=uncertain,
        count=max(site.outcomes or 0 for site in group),
        error=forecast.error,
        correlation_h=seconds(forecast.correlation) / 3600,
    )


def _site_constraints(group: Sequence[Site]) -> list[SiteConstraint]:
    """The constraints that planners put on a whole meter. Of each type, the first site's holds."""
    constraints_by_type: dict[type, SiteConstraint] = {}
    for site in reversed(group):
        if site.battery_models:
            for constraint in site.battery_models.site_constraints:
                constraints_by_type[type(constraint)] = constraint
    return list(constraints_by_type.values())
