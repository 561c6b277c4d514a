"""Notes on a valid scenario: keys that have no effect, and assumptions that its user may not expect."""

from collections.abc import Iterator, Sequence

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE
from dercosim.agents.devices.vehicles import Vehicles
from dercosim.coordinator.traits import traits_of
from dercosim.models.clock import Clock
from dercosim.scenarios.builders.kernel_exits import kernel_notes
from dercosim.scenarios.builders.market import MarketInputs
from dercosim.scenarios.builders.sites.device_batches import is_batched, long_stay_notes, unvisited_site_notes
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.builders.sites.site_list import has_forecast_series
from dercosim.scenarios.keys.scenario import COORDINATORS, Scenario
from dercosim.scenarios.loading import kinds


def scenario_notes(scenario: Scenario, clock: Clock, market: MarketInputs, sites: Sequence[Site]) -> Iterator[str]:
    """The notes on the scenario as a whole. Those on single files and batteries are made as these are read."""
    if isinstance(scenario.market.day_ahead, str):
        yield "prices are stylised: a synthetic daily curve, not market data"
    yield from _coordinator_notes(scenario)
    if scenario.execution.solver == "kernel" and traits_of(scenario.coordinator.kind).usual_rounds:
        yield from kernel_notes(sites, clock, market)
    yield from _stored_energy_notes(sites)
    yield from unvisited_site_notes(clock, sites, {agent.name for agent in scenario.agents})
    if traits_of(scenario.coordinator.kind).optimises:
        yield from long_stay_notes(clock, sites)
    yield from _forecast_notes(scenario, clock, sites)
    yield from _euro_default_notes(scenario, market, sites)


def _coordinator_notes(scenario: Scenario) -> Iterator[str]:
    """Notes on keys that have no effect under the chosen coordinator."""
    coordinator = scenario.coordinator
    if coordinator.is_central and not scenario.channel.is_perfect:
        ideal = f"{kinds.label(coordinator.kind)} is the ideal to compare with"
        yield f"{ideal}, so its messages do not pass through the imperfect channel"
    if scenario.market.settlement == "locational":
        gives_prices = traits_of(coordinator.kind).gives_prices
        if gives_prices is None:
            yield "locational prices are billed only where the coordinator's Outcome has limit_prices"
        elif not gives_prices:
            yield "this coordinator gives no locational prices, so none are billed"
    if coordinator.parameters and coordinator.kind in COORDINATORS:
        yield "coordinator.parameters have no effect on a built-in coordinator"


def _stored_energy_notes(sites: Sequence[Site]) -> Iterator[str]:
    """A note on users' agents whose stored energy cannot be valued."""
    specs = {site.name: site.agent[0] for site in sites if site.agent}
    names = [name for name, spec in specs.items() if not (is_batched(spec) or hasattr(spec.kind, "owed_kwh_at"))]
    if names:
        agents = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more agents"
        yield f"net_cost leaves out any energy that is stored in {agents}; to count it, add the method owed_kwh_at"


def _forecast_notes(scenario: Scenario, clock: Clock, sites: Sequence[Site]) -> Iterator[str]:
    """Notes on what the chosen forecaster does not use, and on what it lacks."""
    kind = scenario.forecast.kind or "perfect"
    if has_forecast_series(scenario) and kind != "series":
        reason = f'forecast.kind is "{kinds.label(kind)}"; "series" uses them'
        yield f"the sites' own forecast series are not used, as {reason}"
    if kind == "perfect" and any(producer.bidding == "stochastic" for producer in scenario.producers):
        yield "with perfect forecasts nothing is uncertain, so stochastic bids are the deterministic ones"
    if kind in ("persistence", "series"):
        yesterday = clock.span(-clock.day_steps, 0)
        without_forecast = [site.load_kw for site in sites if site.load_forecast is None]
        without_forecast += [site.available_kw for site in sites if site.pv_forecast_kw is None]
        if any(np.isnan(series[yesterday]).any() for series in without_forecast):
            yield "some series lack the day before the start, so on the first day persistence holds their last reading"


def _euro_default_notes(scenario: Scenario, market: MarketInputs, sites: Sequence[Site]) -> Iterator[str]:
    """Notes on default costs that were chosen for euros, and that count in a run with another currency."""
    if scenario.currency == "EUR":
        return
    unit = f"{scenario.currency} per kWh, a default that suits euros"
    floor = scenario.market.min_loss_price
    if scenario.grid and floor == LOWEST_LOSS_PRICE and (market.typical.import_price < floor).any():
        yield f"where the import price is lower, losses cost {floor:g} {unit}; market.min_loss_price changes it"
    for spec in (site.agent[0] for site in sites if site.agent):
        if not issubclass(spec.kind, Vehicles) or "wear_per_kwh" in spec.parameters:
            continue
        vehicles = spec.make()
        if any(visit.discharge_kw for visit in vehicles.visits):
            yield f"discharging a vehicle costs {vehicles.wear_per_kwh:g} {unit}; its wear_per_kwh changes it"
            return
