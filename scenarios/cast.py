"""The agents and plants of a set-up. Agents are given forecasts and the past, and only plants get the future."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from dercosim.agents.bidding.desk import Strategy
from dercosim.agents.bidding.programme import Park
from dercosim.agents.clearing import Exchange
from dercosim.agents.forecast import Forecaster, Outlook, noise
from dercosim.agents.journal import Journal
from dercosim.agents.market import Accounts, Market, Rules
from dercosim.agents.owner import Estate
from dercosim.agents.producer import Producers
from dercosim.agents.prosumer import Prosumers
from dercosim.models.ageing import Segments
from dercosim.models.arrays import Floats
from dercosim.models.plant import Conditions, SitePlant
from dercosim.scenarios.equipment import as_planned, make_connections, make_devices, make_layouts
from dercosim.scenarios.fields import seconds
from dercosim.scenarios.market import make_generators
from dercosim.scenarios.setup import Setup
from dercosim.scenarios.sites import Site


def make_market(setup: Setup, journal: Journal) -> Market:
    market, day_ahead, exchange = setup.scenario.market, setup.market.day_ahead, None
    rules = Rules(market.gate_closure, market.publication, setup.scenario.forecast.kind == "perfect")
    retail, producers, flywheels = (
        np.flatnonzero(setup.kinds == kind) for kind in ("prosumer", "producer", "substation")
    )
    accounts = Accounts(retail, make_connections(setup.prosumers), producers, flywheels)
    if given := market.clearing:
        limits = given.price_floor, given.price_cap, seconds(given.time_limit)
        exchange = Exchange(setup.clock, make_generators(given), setup.market.demand_kw, *limits, journal)
        day_ahead = exchange.without_bids()
    return Market(setup.clock, day_ahead, setup.market.pricing, rules, accounts, exchange)


def make_estate(sites: Sequence[Site]) -> Estate:
    return Estate([site.name for site in sites], make_devices(list(map(as_planned, sites))), make_layouts(sites))


def make_prosumers(setup: Setup, sites: Sequence[Site], journal: Journal) -> Prosumers:
    bidding = np.array([site.kind == "prosumer" and setup.scenario.market.clearing is not None for site in sites])
    return Prosumers(setup.clock, make_estate(sites), _outlook(setup, sites), journal, bidding)


def make_producers(setup: Setup, sites: Sequence[Site], journal: Journal) -> Producers:
    scenario, estate, traders = setup.scenario, make_estate(sites), []
    for row, (site, given) in enumerate(zip(sites, scenario.producers, strict=True)):
        wear = (site.kit and site.kit.build.segments) or Segments(0.0, np.zeros(1))
        park = Park(site.pv_kva, site.terms.export_kw, estate.devices.battery.take(slice(row, row + 1)), wear)
        keys = {field.name: getattr(given, field.name) for field in fields(Strategy)}
        if scenario.forecast.kind == "perfect":
            keys |= {"past_days": 0, "price_days": 0, "imbalance_days": 0}
        traders.append((park, Strategy(**keys)))
    return Producers(setup.clock, estate, _outlook(setup, sites), journal, traders)


def make_plant(setup: Setup) -> tuple[SitePlant, Conditions]:
    sites = setup.sites
    builds = {row: site.kit.build for row, site in enumerate(sites) if site.kit}
    return SitePlant(make_devices(sites), make_connections(sites), builds, setup.clock.hours), _actual(setup, sites)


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
