"""The agents and plants of a set-up. Agents are given forecasts and the past, and only plants get the future."""

from collections.abc import Sequence

import numpy as np

from dercosim.agents.bidding import Park
from dercosim.agents.forecast import Forecaster, Outlook, noise
from dercosim.agents.journal import Journal
from dercosim.agents.market import Accounts, Market, Rules
from dercosim.agents.producer import Bidder, Producers
from dercosim.agents.prosumer import Prosumers
from dercosim.models.ageing import Segments
from dercosim.models.arrays import Floats
from dercosim.models.plant import Conditions, SitePlant
from dercosim.scenarios.fields import seconds
from dercosim.scenarios.schema import ProducerBattery
from dercosim.scenarios.setup import Setup
from dercosim.scenarios.sites import Site, make_devices


def make_market(setup: Setup) -> Market:
    market = setup.scenario.market
    derived = market.surplus_price is None and market.deficit_price is None
    rules = Rules(market.gate_closure, market.publication, setup.scenario.forecast.kind == "perfect", derived)
    accounts = Accounts(*(np.flatnonzero(setup.kinds == kind) for kind in ("prosumer", "producer", "substation")))
    return Market(setup.clock, setup.prices, rules, accounts)


def make_prosumers(setup: Setup, sites: Sequence[Site], journal: Journal) -> Prosumers:
    return Prosumers(setup.clock, [site.name for site in sites], make_devices(sites), _outlook(setup, sites), journal)


def make_producers(setup: Setup, sites: Sequence[Site], journal: Journal) -> Producers:
    scenario, devices, bidders = setup.scenario, make_devices(sites), []
    for row, (site, given) in enumerate(zip(sites, scenario.producers, strict=True)):
        park = Park(site.pv_kva, site.limit_kw, devices.battery.take(slice(row, row + 1)), _wear(site))
        uncertain = given.bidding == "stochastic" and scenario.forecast.kind != "perfect"
        bidders.append(Bidder(park, given.past_days if uncertain else 0))
    names, outlook = [site.name for site in sites], _outlook(setup, sites)
    return Producers(setup.clock, names, devices, outlook, journal, bidders, scenario.market.gate_closure)


def make_plant(setup: Setup) -> tuple[SitePlant, Conditions]:
    sites = setup.sites
    cycle_wear = {row: _wear(site) for row, site in enumerate(sites) if site.kind == "producer"}
    limit_kw = np.array([[site.limit_kw] for site in sites])
    return SitePlant(make_devices(sites), limit_kw, cycle_wear, setup.clock.hours), _actual(setup, sites)


def _wear(site: Site) -> Segments:
    if not isinstance(battery := site.battery, ProducerBattery):
        return Segments(0.0, np.zeros(1))
    count = battery.segments if battery.replacement_per_kwh else 1
    return Segments.of(
        battery.capacity_kwh, battery.replacement_per_kwh, battery.cycle_factor, battery.cycle_exponent, count
    )


def _actual(setup: Setup, sites: Sequence[Site]) -> Conditions:
    series = np.array([(site.load_kw, site.load_kvar, site.available_kw) for site in sites]).swapaxes(0, 1)
    return Conditions(*series).during(setup.clock.span(-setup.clock.history, setup.clock.reach))


def _outlook(setup: Setup, sites: Sequence[Site]) -> Outlook:
    clock, settings = setup.clock, setup.scenario.forecast
    actual: list[Floats] = list(vars(_actual(setup, sites)).values())
    given = actual if settings.kind == "perfect" else [np.full_like(values, np.nan) for values in actual]
    if settings.kind == "series":
        for row, site in enumerate(sites):
            for values, own in zip(given, (*(site.load_forecast or (None, None)), site.pv_forecast_kw), strict=True):
                if own is not None:
                    values[row] = own[: values.shape[1]]
    if settings.kind == "noise":

        def errors(names: list[str]) -> Floats:
            return settings.error * noise(clock, setup.scenario.seed, names, seconds(settings.correlation) / 3600)

        load = errors([f"load of {site.name}" for site in sites])
        # Sites share their weather, so half of the variance of their generation's error is common.
        weather = (errors([f"generation of {site.name}" for site in sites]) + errors(["weather"])) / np.sqrt(2)
        given = [values * np.maximum(1 + error, 0) for values, error in zip(actual, (load, load, weather), strict=True)]
    past, opening, update = slice(clock.history), clock.span(0, 1), settings.update and settings.kind != "perfect"
    pairs = zip(given, actual, strict=True)
    return Outlook(*(Forecaster(clock, g, a[:, past], a[:, opening].copy(), update=update) for g, a in pairs))
