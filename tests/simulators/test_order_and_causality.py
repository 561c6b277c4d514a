import asyncio
import itertools

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.simulators.base import BatchSimulator

from support.scenarios import START, flywheel, household, producer, series, village


def test_the_order_of_events_in_a_step(monkeypatch):
    log = []
    step = BatchSimulator.step

    def logged(self, time, inputs, max_advance):
        log.append((time, type(self).__name__.removesuffix("Simulator")))
        return step(self, time, inputs, max_advance)

    monkeypatch.setattr(BatchSimulator, "step", logged)
    scenario = village(step="15min", producers=[producer()], substations=[flywheel(mode="site")])
    result = dc.run(scenario, settings={"time.duration": "30min", "time.horizon": "2h", "time.secondary_step": "30s"})

    def at(time_s):
        return [name for time, name in log if time == time_s]

    names = at(900)
    rounds = result.steps.iterations[1]
    assert [name for name in names if name in ("Solver", "Controller")] == ["Solver", "Controller"] * (rounds + 1) + [
        "Solver"
    ]
    chains = [
        *(["Market", agent, "Solver", "Plant", "Grid"] for agent in ("Prosumer", "Producer", "Substation")),
        ["Controller", "Mpc", "Flywheel", "Grid"],
        ["Market", "Recorder"],
    ]
    for earlier, later in (pair for chain in chains for pair in itertools.pairwise(chain)):
        assert len(names) - 1 - names[::-1].index(earlier) < names.index(later), (earlier, later)
    assert at(930) == ["Flywheel", "Grid"]
    assert at(1080) == ["Mpc", "Flywheel", "Grid"]
    assert at(1800) == ["Market", "Recorder"]


def with_future(kind, factor, change):
    """A run whose actual loads, weather and prices are multiplied by `factor` from the time `change` on."""
    scenario = village(
        producers=[producer(bidding="stochastic", past_days=3)], substations=[flywheel(export_limit_kw=60)]
    )

    def changed(values, start=change):
        return values.where(values.index < start, values * factor)

    price = scenario.market.day_ahead
    settings = {
        "forecast.kind": kind,
        "time.duration": "13h",
        "market.day_ahead": changed(price, START + pd.Timedelta(days=1)),  # today's are published
        "market.surplus_price": changed(price.abs() * 0.5) - 0.2,
        "market.deficit_price": changed(price.abs()) + 0.3,
        "producers.wind.power": changed(scenario.producers[0].power),
        "producers.wind.forecast": series(11),
    }
    for site in scenario.prosumers:
        settings[f"prosumers.{site.name}.load"] = changed(site.load)
        settings[f"prosumers.{site.name}.pv.power"] = changed(site.pv.power)
        settings[f"prosumers.{site.name}.load_forecast"] = series(5)
    return dc.run(scenario, settings=settings)


@pytest.mark.parametrize(("kind", "peeks"), [("persistence", False), ("series", False), ("perfect", True)])
def test_no_agent_sees_the_future_unless_forecasts_are_perfect(kind, peeks):
    change = START + pd.Timedelta(hours=12)
    usual, other = (with_future(kind, factor, change) for factor in (1, 0.4))
    for table in "sites", "market", "substations":
        assert (
            getattr(usual, table).query("time < @change").equals(getattr(other, table).query("time < @change")) != peeks
        )
    # In the step that changes, the plans are still the same, and only what the plants meet differs.
    assert usual.residuals.equals(other.residuals) != peeks
    assert not usual.sites.equals(other.sites)


def test_a_bid_rests_only_on_what_was_known_at_gate_closure():
    def bids(factor):
        scenario = village(producers=[producer(bidding="stochastic", past_days=3)])
        gate = START - pd.Timedelta(hours=12)
        power = scenario.producers[0].power
        price = scenario.market.day_ahead
        settings = {"forecast.kind": "persistence", "coordinator.kind": "none"}
        settings["producers.wind.power"] = power.where(power.index < gate, factor * power)
        settings["market.day_ahead"] = price.where(price.index < START, factor * price[::-1].to_numpy())
        return dc.plan(scenario, settings=settings).market.query("kind == 'producer'")

    usual = bids(1)
    other = bids(0.3)
    assert usual.bid_kw.equals(other.bid_kw)
    assert usual.bid_kw.std() > 1
    assert not usual.delivered_kw.equals(other.delivered_kw)


def test_a_producer_bids_every_day_and_bears_the_grids_curtailment():
    scenario = village(prosumers=[], producers=[producer(bus=5, battery=None)])
    scenario.grid.source.line["max_i_ka"] = 0.02
    free, limited = (
        dc.run(scenario, settings={"time.duration": "48h", "coordinator.kind": k}) for k in ("local", "admm")
    )
    assert free.market.query("kind == 'producer'").imbalance_kw.to_numpy() == pytest.approx(0, abs=1e-4)
    assert limited.market.bid_kw.notna().sum() == 48
    short = limited.market.query("imbalance_kw < 0")
    assert limited.summary["curtailment_cost"] == pytest.approx(-short.imbalance_kw @ short.deficit_price, abs=1e-6)
    assert limited.summary["curtailment_cost"] > 0.5


def test_the_secondary_controller_absorbs_what_the_forecast_missed():
    load = series(40)
    load["2022-06-15 01:00":"2022-06-15 01:45"] = 56
    home = dc.Prosumer(name="home", bus=2, load=load, load_forecast=40)
    wheel = flywheel(import_limit_kw=50, capacity_kwh=40, reserve_soc=0.9, reserve_from=0.1)
    settings = {"time.duration": "2h", "time.step": "15min", "forecast.update": False, "time.secondary_step": "30s"}
    rows = dc.run(village(prosumers=[home], substations=[wheel]), settings=settings).substations
    assert rows.transformer_kw[:120].max() < 50.1
    assert rows.transformer_kw[120] > 55  # it has yet to measure the rise
    assert rows.transformer_kw[121:180].to_numpy() == pytest.approx(50, abs=0.1)
    assert np.diff(rows.energy_kwh, prepend=0) == pytest.approx((rows.flywheel_kw - rows.loss_kw) / 120)


def test_it_runs_inside_a_running_event_loop():
    async def notebook_cell():
        return dc.run(household())

    assert asyncio.run(notebook_cell()).summary["bills"] == pytest.approx(0.6, abs=1e-3)


def test_a_follower_does_not_empty_itself_into_a_voltage_that_is_at_its_limit():
    scenario = village(substations=[flywheel(capacity_kwh=60, initial_soc=1)], step="15min", size_kw=30)
    settings = {"time.start": "2022-06-15T14:00:00", "time.horizon": "1h", "grid.v_max": 1.02}
    result = dc.plan(scenario, settings=settings)
    assert result.summary["max_vm_pu"] == pytest.approx(1.02, abs=2e-4)
    assert dc.plan(scenario, settings=settings | {"grid.v_max": 1.2}).substations.flywheel_kw.min() < -10
