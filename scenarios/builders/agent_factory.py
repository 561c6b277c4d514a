"""The agents and plants of a set-up. Agents are given forecasts and the past, and only plants get the future."""

from collections.abc import Iterator, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd

from dercosim.agents.forecast.forecasters import Persistence, SeriesForecast, noise
from dercosim.agents.forecast.history import MeterHistory, SiteForecasts
from dercosim.agents.market.agent import Accounts, DayAheadMarket, Rules
from dercosim.agents.market.clearing import Exchange
from dercosim.agents.plugins.device import Device, SharedMeterBuilder
from dercosim.agents.plugins.guard import PluginInstance, PluginSpec
from dercosim.agents.producer.agent import Producers
from dercosim.agents.producer.bid_lp import ProducerPlant
from dercosim.agents.producer.bidder import Strategy
from dercosim.agents.prosumer.agent import Prosumers
from dercosim.agents.prosumer.stochastic import StochasticSiteBuilder
from dercosim.agents.site.general.builder import PremisesBuilder
from dercosim.agents.site.site_agents import ProblemBuilder, SiteData
from dercosim.coordinator.traits import traits_of
from dercosim.models.battery.ageing import Segments
from dercosim.models.event_log import EventLog
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.network.powerflow import GridPlant
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.droop import Droop
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.kinds import SiteKind
from dercosim.models.site.plant import Conditions, SitePlant
from dercosim.scenarios.builders.market import make_generators
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import as_planned, make_connections, make_devices, make_layout, meters
from dercosim.scenarios.builders.timing import memory_steps
from dercosim.scenarios.keys.fields import seconds
from dercosim.simulators.plant import Plants


class AgentFactory:
    def __init__(self, setup: Setup, event_log: EventLog) -> None:
        self._setup, self._event_log, clock, sites = setup, event_log, setup.clock, setup.sites
        series = (np.array([getattr(site, each.name) for site in sites]) for each in fields(Conditions))
        self._actual = Conditions(*series).during(clock.span(-clock.history, clock.data_end))
        self._devices = {
            row: Device(clock, *site.agent, setup.market.shortfall_price)
            for row, site in enumerate(sites)
            if site.agent
        }

    def market(self) -> DayAheadMarket:
        setup = self._setup
        market, day_ahead, exchange = setup.scenario.market, setup.market.day_ahead, None
        rules = Rules(market.gate_closure, market.publication, setup.scenario.forecast.kind == "perfect")
        producers, flywheels = (
            np.flatnonzero(setup.kinds == kind) for kind in (SiteKind.PRODUCER, SiteKind.SUBSTATION)
        )
        accounts = Accounts(np.flatnonzero(setup.is_retail), make_connections(setup.retail), producers, flywheels)
        if given := market.clearing:
            limits = given.price_floor, given.price_cap, seconds(given.time_limit)
            exchange = Exchange(setup.clock, make_generators(given), setup.market.demand_kw, *limits, self._event_log)
            day_ahead = exchange.without_bids()
        return DayAheadMarket(setup.clock, day_ahead, setup.market.pricing, rules, accounts, self._event_log, exchange)

    def prosumers(self, rows: slice) -> Prosumers:
        setup = self._setup
        bidding = setup.is_retail[rows] & (setup.scenario.market.clearing is not None)
        forecasts = self._forecasts(rows, min(memory_steps(setup.scenario, setup.clock), setup.clock.history))
        connections = make_connections(setup.sites[rows])
        return Prosumers(setup.clock, self._site_data(rows), forecasts, self._event_log, connections, bidding)

    def producers(self, rows: slice) -> Producers:
        setup, site_data, traders = self._setup, self._site_data(rows), []
        for row, site in enumerate(setup.sites[rows]):
            wear = (site.battery_models and site.battery_models.build.segments) or Segments(0.0, np.zeros(1))
            battery = site_data.devices.battery.take(slice(row, row + 1))
            daily_drain_kwh = site.battery_models.daily_drain_kwh if site.battery_models else np.inf
            park = ProducerPlant(site.pv_kva, site.terms.export_kw, battery, wear, daily_drain_kwh)
            keys = {field.name: getattr(site.producer, field.name) for field in fields(Strategy)}
            keys["price_forecast"] = site.price_forecast
            if setup.scenario.forecast.kind == "perfect":
                keys |= {"past_days": 0, "price_days": 0, "imbalance_days": 0}
            traders.append((park, Strategy(**keys)))
        return Producers(setup.clock, site_data, self._forecasts(rows, setup.clock.history), self._event_log, traders)

    def plants(self) -> Plants:
        setup, sites, devices = self._setup, self._setup.sites, make_devices(self._setup.sites)
        builds = {row: site.battery_models.build for row, site in enumerate(sites) if site.battery_models}
        standard = SitePlant(devices, make_connections(sites), builds, setup.clock.hours)
        droop = (
            self._droop(devices.pv_inverter) if traits_of(setup.scenario.coordinator.kind).switches_droop_on else None
        )
        return Plants(setup.names[: len(sites)], standard, self._actual, devices.pv_inverter.kva, self._devices, droop)

    def _droop(self, inverters: Inverters) -> Droop:
        """By default the curves lie within each bus's band, and reactive power is used up before active power."""
        setup, given = self._setup, self._setup.scenario.coordinator
        nodes = setup.nodes[: len(setup.sites)]
        grid = GridPlant(setup.feeder, nodes)
        low_pu, high_pu = np.hsplit(setup.bands.for_droop(nodes), 2)
        volt_var_pu = given.volt_var_pu or low_pu + (high_pu - low_pu) * np.array([0, 0.3, 0.7, 0.85])
        volt_watt_pu = given.volt_watt_pu or low_pu + (high_pu - low_pu) * np.array([0.85, 1])

        def voltages_pu(p_kw: Floats, q_kvar: Floats) -> Floats:
            return np.where(nodes == NOWHERE, np.nan, grid.run(p_kw, q_kvar).vm_pu[nodes])

        return Droop(np.atleast_2d(volt_var_pu), np.atleast_2d(volt_watt_pu), inverters, voltages_pu)

    def _site_data(self, rows: slice) -> SiteData:
        sites = self._setup.sites[rows]
        return SiteData(
            [site.name for site in sites], make_devices(list(map(as_planned, sites))), list(self._builders(rows))
        )

    def _builders(self, among: slice) -> Iterator[ProblemBuilder]:
        """One for each meter that the standard problem cannot describe."""
        setup, clock, sites = self._setup, self._setup.clock, self._setup.sites[among]
        for rows in meters(sites):
            group = sites[rows]
            if group[-1].agent:
                own = range(among.start + rows.start, among.start + rows.stop)
                yield SharedMeterBuilder(rows, [self._devices[row] for row in own if row in self._devices])
            elif count := group[0].outcomes:
                forecast = setup.scenario.forecast
                errors = forecast.error, seconds(forecast.correlation) / 3600
                yield StochasticSiteBuilder(rows, clock, setup.scenario.seed, group[0].name, count, *errors)
            elif not all(site.is_standard for site in group):
                yield PremisesBuilder(clock, make_layout(rows, group))

    def _forecasts(self, rows: slice, depth: int) -> SiteForecasts:
        """Its observers remember `depth` steps."""
        clock, settings, actual = self._setup.clock, self._setup.scenario.forecast, vars(self._actual.take(rows))
        sites, shown = pd.Index(self._setup.names[rows]), 1 if settings.kind == "perfect" else clock.day_steps
        update = {"update": settings.update and settings.kind != "perfect"}
        if own := self._setup.plugin_specs.get("forecast"):
            forecasters, shown = [PluginInstance(own) for _ in actual], max(seconds(settings.memory) // clock.step_s, 1)
        elif settings.kind == "persistence":
            forecasters = [PluginInstance(PluginSpec("persistence", Persistence, update)) for _ in actual]
        else:
            plugin_spec, times = (
                PluginSpec(str(settings.kind), SeriesForecast, update),
                clock.times(-clock.history, clock.data_end),
            )
            given = self._given(rows, list(actual.values()))
            forecasters = [
                PluginInstance(plugin_spec, pd.DataFrame(values, sites, times, copy=False)) for values in given
            ]
        past, now = clock.span(-depth, 0), clock.span(0, 1)
        return SiteForecasts(
            *(
                MeterHistory(clock, forecaster, shown, quantity, sites, values[:, past], values[:, now].copy())
                for forecaster, (quantity, values) in zip(forecasters, actual.items(), strict=True)
            )
        )

    def _given(self, rows: slice, actual: Sequence[Floats]) -> Sequence[Floats]:
        """The forecasts that are fixed in advance, or NaN."""
        scenario, clock, sites = self._setup.scenario, self._setup.clock, self._setup.sites[rows]
        settings = scenario.forecast
        if settings.kind == "perfect":
            return actual
        if settings.kind == "series":
            given = [np.full_like(values, np.nan) for values in actual]
            for row, site in enumerate(sites):
                for values, own in zip(
                    given, (*(site.load_forecast or (None, None)), site.pv_forecast_kw), strict=True
                ):
                    if own is not None:
                        values[row] = own[: values.shape[1]]
            return given

        def errors(names: list[str]) -> Floats:
            return settings.error * noise(clock, scenario.seed, names, seconds(settings.correlation) / 3600)

        load = errors([f"load of {site.name}" for site in sites])
        # Sites share their weather, so half of the variance of their generation's error is common.
        weather = (errors([f"generation of {site.name}" for site in sites]) + errors(["weather"])) / np.sqrt(2)
        return [values * np.maximum(1 + error, 0) for values, error in zip(actual, (load, load, weather), strict=True)]
