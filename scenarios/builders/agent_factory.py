"""The agents and plants of a set-up. Agents are given forecasts and the past, and only plants get the future."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial

import numpy as np

from dercosim.agents.market.agent import DayAheadMarket, MarketRules
from dercosim.agents.market.clearing import UnitCommitmentClearing
from dercosim.agents.market.settlement import Accounts
from dercosim.agents.plugins.device import Device
from dercosim.agents.producer.agent import Producers
from dercosim.agents.producer.bid_lp import ProducerPlant
from dercosim.agents.producer.strategy import Strategy
from dercosim.agents.prosumer.agent import Prosumers
from dercosim.agents.site.group import PRODUCERS, PROSUMERS, AgentsSpec, SiteGroup
from dercosim.agents.site.group_plant import GroupPlant
from dercosim.agents.site.site_agents import SiteData
from dercosim.agents.substation.group import FlywheelGroup
from dercosim.coordinator.traits import traits_of
from dercosim.models.battery.ageing import Segments
from dercosim.models.battery.parameters import Batteries
from dercosim.models.event_log import EventLog
from dercosim.models.network.site_voltages import SiteVoltages
from dercosim.models.site.droop import Droop
from dercosim.models.site.kinds import SiteKind
from dercosim.models.site.plant import Conditions, Devices, SitePlant
from dercosim.scenarios.builders.forecasts import make_forecasts
from dercosim.scenarios.builders.market import make_generators
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.problem_builders import problem_builders
from dercosim.scenarios.builders.sites.device_batches import is_batched, make_batches
from dercosim.scenarios.builders.sites.equipment import (
    make_connections,
    make_devices,
    with_planned_battery,
)
from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.builders.timing import memory_steps
from dercosim.scenarios.keys.fields import seconds


class AgentFactory:
    """It builds a set-up's market, its SiteGroup and its FlywheelGroup. It alone hands out the actual series."""

    def __init__(self, setup: Setup, event_log: EventLog) -> None:
        self._setup = setup
        self._event_log = event_log
        clock = setup.clock
        actual = Conditions(
            load_kw=np.array([site.load_kw for site in setup.sites]),
            load_kvar=np.array([site.load_kvar for site in setup.sites]),
            available_kw=np.array([site.available_kw for site in setup.sites]),
        )
        self._actual = actual.during(clock.span(-clock.history, clock.data_end))
        self._batches = make_batches(clock, setup.sites, setup.market.shortfall_price)
        self._devices: dict[int, Device] = {}  # users' agents by row, each of which is its own plant too
        for row, site in enumerate(setup.sites):
            if site.agent and not is_batched(site.agent[0]):
                plugin_spec, series = site.agent
                self._devices[row] = Device(clock, plugin_spec, series, setup.market.shortfall_price)

    def market(self) -> DayAheadMarket:
        """The market, with an account for every site. If it clears, it starts from the prices without their bids."""
        setup = self._setup
        settings = setup.scenario.market
        rules = MarketRules(
            gate_closure=settings.gate_closure,
            publication=settings.publication,
            foresight=setup.scenario.forecast.kind == "perfect",
            peak_period=settings.peak_period,
        )
        accounts = Accounts(
            retail=np.flatnonzero(setup.is_retail),
            meters=make_connections(setup.retail),
            producers=np.flatnonzero(setup.kinds == SiteKind.PRODUCER),
            flywheels=np.flatnonzero(setup.kinds == SiteKind.SUBSTATION),
        )
        day_ahead = setup.market.day_ahead
        exchange = None
        if clearing := settings.clearing:
            exchange = UnitCommitmentClearing(
                setup.clock,
                make_generators(clearing),
                setup.market.demand_kw,
                clearing.price_floor,
                clearing.price_cap,
                seconds(clearing.time_limit),
                self._event_log,
            )
            day_ahead = exchange.without_bids()
        return DayAheadMarket(setup.clock, day_ahead, setup.market.pricing, rules, accounts, self._event_log, exchange)

    def site_group(self) -> SiteGroup:
        """All sites but the flywheels. Producers have the last rows, and users' agents count among the prosumers."""
        count = len(self._setup.sites)
        first_producer = count - int((self._setup.kinds == SiteKind.PRODUCER).sum())
        plant = self._plant()
        specs = []
        if first_producer > 0:
            rows = slice(0, first_producer)
            specs.append(AgentsSpec(name=PROSUMERS, rows=rows, make=self._prosumer_maker(rows)))
        if first_producer < count:
            rows = slice(first_producer, count)
            specs.append(AgentsSpec(name=PRODUCERS, rows=rows, make=self._producer_maker(rows)))
        return SiteGroup(specs, plant)

    def flywheel_group(self) -> FlywheelGroup:
        """All flywheel substations, of which there may be none."""
        setup = self._setup
        return FlywheelGroup(
            setup.clock,
            [site.substation for site in setup.substations],
            self._event_log,
            mpc_step_s=setup.mpc_step_s,
            secondary_step_s=setup.secondary_step_s,
            min_loss_price=setup.scenario.market.min_loss_price,
        )

    def prosumers(self, rows: slice) -> Prosumers:
        """The agents of some prosumers, without their plants."""
        return self._prosumer_maker(rows)()

    def _prosumer_maker(self, rows: slice) -> Callable[[], Prosumers]:
        setup = self._setup
        bidding = setup.is_retail[rows] & (setup.scenario.market.clearing is not None)
        memory = min(memory_steps(setup.scenario, setup.clock), setup.clock.history)
        forecasts = make_forecasts(setup, rows, self._actual.take(rows), memory)
        connections = make_connections(setup.sites[rows])
        site_data = self._site_data(rows)
        return partial(
            Prosumers,
            setup.clock,
            site_data,
            forecasts,
            self._event_log,
            meters=connections,
            bidding=bidding,
            peak_period=setup.scenario.market.peak_period,
        )

    def _producer_maker(self, rows: slice) -> Callable[[], Producers]:
        setup = self._setup
        site_data = self._site_data(rows)
        traders = []
        for row, site in enumerate(setup.sites[rows]):
            battery = site_data.devices.battery.take(slice(row, row + 1))
            traders.append((_producer_plant(site, battery), self._strategy(site)))
        forecasts = make_forecasts(setup, rows, self._actual.take(rows), setup.clock.history)
        return partial(Producers, setup.clock, site_data, forecasts, self._event_log, traders)

    def _strategy(self, site: Site) -> Strategy:
        """How a producer bids. With perfect forecasts it has no use for past days."""
        keys = {field.name: getattr(site.producer, field.name) for field in fields(Strategy)}
        keys["price_forecast"] = site.price_forecast
        if self._setup.scenario.forecast.kind == "perfect":
            keys |= {"past_days": 0, "price_days": 0, "imbalance_days": 0}
        return Strategy(**keys)

    def _plant(self) -> GroupPlant:
        """The plants of all sites but the flywheels, with the actual series."""
        setup = self._setup
        sites = setup.sites
        devices = make_devices(sites)
        battery_specs = {row: site.battery_models.build for row, site in enumerate(sites) if site.battery_models}
        has_droop = traits_of(setup.scenario.coordinator.kind).switches_droop_on
        return GroupPlant(
            clock=setup.clock,
            names=setup.names[: len(sites)],
            standard=SitePlant(devices, make_connections(sites), battery_specs, setup.clock.hours),
            actual=self._actual,
            rating_kw=devices.pv_inverter.kva,
            devices=self._devices,
            batches=self._batches,
            droop=self._droop(devices) if has_droop else None,
            event_log=self._event_log,
        )

    def _droop(self, devices: Devices) -> Droop:
        """The inverters' curves. By default they lie within each bus's band, and use up reactive power first."""
        setup = self._setup
        settings = setup.scenario.coordinator
        nodes = setup.nodes[: len(setup.sites)]
        low_pu, high_pu = np.hsplit(setup.bands.for_droop(nodes), 2)
        volt_var_pu = settings.volt_var_pu or low_pu + (high_pu - low_pu) * np.array([0, 0.3, 0.7, 0.85])
        volt_watt_pu = settings.volt_watt_pu or low_pu + (high_pu - low_pu) * np.array([0.85, 1])
        return Droop(
            volt_var_pu=np.atleast_2d(volt_var_pu),
            volt_watt_pu=np.atleast_2d(volt_watt_pu),
            devices=devices,
            voltages_pu=SiteVoltages(setup.feeder, nodes),
        )

    def _site_data(self, rows: slice) -> SiteData:
        sites = self._setup.sites[rows]
        return SiteData(
            names=[site.name for site in sites],
            devices=make_devices([with_planned_battery(site) for site in sites]),
            builders=list(problem_builders(self._setup, rows, self._devices)),
            device_batches=list(self._batches.values()) if rows.start == 0 else [],
        )


def _producer_plant(site: Site, battery: Batteries) -> ProducerPlant:
    """What a producer's bids take its plant to be."""
    models = site.battery_models
    wear = (models and models.build.segments) or Segments(0.0, np.zeros(1))
    daily_drain_kwh = models.daily_drain_kwh if models else np.inf
    return ProducerPlant(site.pv_kva, site.terms.export_kw, battery, wear, daily_drain_kwh)
