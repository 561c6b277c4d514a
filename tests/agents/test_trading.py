"""Bids, real-time operation, tariffs and the market that clears, as scenarios have them."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

from support.premises import alone, hourly
from support.scenarios import START, prices, producer, series, warned

DAY = pd.Timedelta(days=1)
TREE = {"bidding": "stochastic", "past_days": 4, "curves": 3, "price_days": 3, "imbalance_days": 2}


def trading(*producers, duration="48h", **market):
    given = {"day_ahead": prices(np.random.default_rng(0))} | market
    return dc.Scenario(
        time=dc.Time(start=START, zone="Europe/Madrid", step="1h", duration=duration, horizon="12h"),
        market=dc.Market(**given),
        forecast=dc.Forecast(kind="series"),
        coordinator=dc.Coordinator(kind="local"),
        producers=list(producers),
    )


def park(**keys):
    """Its forecast's errors last for hours."""
    plain = producer(bus=None)
    return producer(bus=None, **{"forecast": plain.power.rolling(96, center=True, min_periods=1).mean()} | keys)


@pytest.mark.parametrize("selection", ["errors", "nearest", "recent"])
@pytest.mark.parametrize("operation", ["schedule", "stochastic"])
@pytest.mark.slow_after(1)
def test_a_bid_uses_only_what_was_known_at_gate_closure(selection, operation):
    def outcome(factor):
        gate, price, power = START + pd.Timedelta(hours=12), prices(np.random.default_rng(0)), park().power

        def changed(values, start):
            return values.where(values.index < start, factor * values)

        market = {
            "surplus_price": changed(price.abs() / 2, gate) - 0.1,
            "deficit_price": changed(price.abs(), gate) + 0.2,
        }
        seller = park(**TREE, selection=selection, operation=operation, reduce_to=3, power=changed(power, gate))
        result = dc.run(trading(seller, duration="30h", day_ahead=changed(price, START + DAY), **market))
        return result.market.bid_kw, result.sites.battery_kw

    (usual, usual_kw), (other, other_kw) = outcome(1), outcome(0.3)
    assert usual.equals(other)
    assert usual[24:].std() > 0.5
    assert usual_kw[:13].equals(other_kw[:13])
    assert usual_kw.equals(other_kw) == (operation == "schedule")


def test_real_time_control_lowers_the_cost_of_imbalance():
    sellers = (park(**TREE, name=operation, operation=operation) for operation in ("schedule", "stochastic"))
    result = dc.run(trading(*sellers, imbalance_spread=0.8))
    costs = result.market.groupby("participant").imbalance_cost.sum()
    assert 0 < costs["stochastic"] < 0.8 * costs["schedule"]
    assert result.summary["clipped_kwh"] < 1e-3


@pytest.mark.parametrize("kind", ["none", "local", "admm", "central"])
def test_with_perfect_forecasts_a_schedule_delivers_its_bid(kind):
    settings = {"forecast.kind": "perfect", "coordinator.kind": kind, "time.replan": "12h"}
    result = dc.run(trading(park(operation="schedule")), settings=settings)
    assert result.market.imbalance_kw.abs().max() < 1e-2
    assert result.sites.battery_kw.abs().max() > 1
    assert len(result.steps) == 4


def test_energy_and_wear_carry_over_midnight_and_a_day_with_no_bid():
    battery = dc.ProducerBattery(capacity_kwh=30, power_kw=15, replacement_per_kwh=100, initial_soc=0.9, final_soc=0.2)
    seller = park(operation="schedule", battery=battery, no_bid=[dt.date(2022, 6, 16)])
    result = dc.run(trading(seller, duration="72h"), settings={"forecast.kind": "perfect"})
    bid_kw, energy_kwh = (
        column.to_numpy().reshape(3, 24) for column in (result.market.bid_kw, result.sites.energy_kwh)
    )
    assert np.isnan(bid_kw).all(axis=1).tolist() == [False, True, False]
    assert energy_kwh[1] == pytest.approx(energy_kwh[0, -1])
    assert energy_kwh[0, -1] < 0.5 * 30
    assert result.market.imbalance_kw.abs().max() < 1e-2


@pytest.mark.parametrize(("start", "hours"), [("2022-03-26", 23), ("2022-10-29", 25)])
def test_short_and_long_days_are_bid_and_settled_whole(start, hours):
    start, rng = pd.Timestamp(start, tz="Europe/Madrid"), np.random.default_rng(0)
    power, price = (hourly(size * rng.random(400), start - 8 * DAY) for size in (25, 0.2))
    scenario = trading(
        producer(bus=None, power=power, selection="recent", **TREE), duration=f"{24 + hours}h", day_ahead=price
    )
    market = dc.run(scenario, settings={"time.start": start, "time.horizon": "2h"}).market
    assert market.groupby(market.time.dt.tz_convert("Europe/Madrid").dt.day).bid_kw.count().tolist() == [24, hours]
    assert market.day_ahead_revenue.sum() == pytest.approx(market.bid_kw @ price[start:][: 24 + hours].to_numpy())


def test_too_little_history_is_refused_with_its_dates_unless_the_producer_warms_up():
    scenario = trading(park(bidding="stochastic", selection="recent", past_days=12))
    with pytest.raises(dc.InputError, match=r"wind.power: .* from 2022-06-02 00:00 CEST to 2022-06-06 00:00 CEST"):
        dc.check(scenario)
    late = {"producers.wind.warm_up": True, "market.day_ahead": scenario.market.day_ahead[START:]}
    result = dc.run(scenario, settings=late)
    assert result.market.bid_kw.notna().tolist() == [False] * 24 + [True] * 24
    assert warned(result)["no_bid"]["steps"] == 1


def test_a_surplus_price_above_the_deficit_price_is_refused_with_its_dates():
    surplus = series(0.0)
    surplus["2022-06-15 03:00":"2022-06-16 04:00"] = 2
    with pytest.raises(dc.InputError, match=r"at 2022-06-15 03:00 CEST, and in all on 2022-06-15, 2022-06-16;"):
        dc.check(trading(park(), surplus_price=surplus, deficit_price=1))


def test_time_of_use_follows_the_local_clock_and_weekday_across_a_clock_change():
    night = dc.Period(start=dt.time(22, 30), end=dt.time(6), days=["sat"], import_price=0.05)
    peak = dc.Period(start=dt.time(8), end=dt.time(10), days=["mon"], import_fee=0.5, export_price=0.3)
    market = {"import_factor": 1.2, "import_fee": 0.1, "export_price": 0.04, "periods": [night, peak]}
    scenario = alone([0.2] * 73, None, start=pd.Timestamp("2022-10-29", tz="Europe/Madrid"), load=1, market=market)
    table = dc.plan(scenario).market
    assert table.import_price.to_numpy() == pytest.approx(
        [0.34] * 22 + [0.245] + [0.15] * 8 + [0.34] * 26 + [0.74] * 2 + [0.34] * 14
    )
    assert np.flatnonzero(table.export_price != 0.04).tolist() == [57, 58]
    assert table.bill.sum() == pytest.approx(table.import_price.sum())


def test_a_tariffs_periods_are_known_before_the_days_prices_are():
    market = {"import_price": 0.1, "export_price": 0, "periods": [dc.Period(days=["thu"], import_price=0.9)]}
    scenario = alone([0.1] * 30, load=1, market=market, battery={"final_soc": 0.1})
    assert dc.plan(scenario, settings={"forecast.kind": "noise", "forecast.error": 0}).sites.p_kw[24:].max() < 1e-3


def cleared(demand_kw, *, kind="perfect", sites=(), producers=(), **clearing):
    return dc.run(
        dc.Scenario(
            time=dc.Time(start=START, zone="Europe/Madrid", step="4h", duration="48h"),
            market=dc.Market(
                clearing=dc.Clearing(demand=hourly(np.tile(demand_kw, 6), START - 2 * DAY, "4h"), **clearing)
            ),
            forecast=dc.Forecast(kind=kind, error=0),
            coordinator=dc.Coordinator(kind="local"),
            prosumers=list(sites) or [dc.Prosumer(name="idle")],
            producers=list(producers),
        )
    )


def test_the_price_is_the_marginal_cost_of_the_committed_generators():
    """Table 3.1: the cheap unit costs 3 + 0.04·P a MWh up to 50 MW, and the dear one 19.9 + 0.08·P from 2.4 MW."""
    result = cleared(1e3 * np.array([10, 30, 51, 70, 120, 30]))
    assert 1e3 * result.market.day_ahead_price[:6].to_numpy() == pytest.approx(
        [3.4, 4.2, 3 + 0.04 * 48.6, 21.5, 4000, 4.2], abs=1e-3
    )
    assert "could not meet" in warned(result)["price_limit"]["what"]


SLOPE = {"generators": [dc.Generator(max_kw=1e5, cost_per_kwh=0.02, cost_per_kw2h=5e-7)]}
DEMAND_KW = 1e3 * np.array([20, 30, 50, 50, 80, 40])


@pytest.mark.parametrize("kind", ["perfect", "noise"])
def test_a_large_fleet_of_batteries_narrows_the_spread_that_it_earns(kind):
    def earned(size_kw):
        battery = dc.Battery(capacity_kwh=4 * size_kw, power_kw=size_kw, min_soc=0, initial_soc=0)
        result = cleared(DEMAND_KW, kind=kind, sites=[dc.Prosumer(name="fleet", battery=battery)], **SLOPE)
        assert abs(result.summary["money_balance"]["residual"]) < 1e-6
        return -result.summary["bills"] / size_kw, np.ptp(result.market.day_ahead_price[:6])

    (small, wide), (large, narrow) = earned(1), earned(8000)
    assert wide == pytest.approx(0.06, abs=1e-4)
    assert narrow < wide - 0.012
    assert 0 < large < 0.85 * small


def test_a_producers_bid_lowers_the_price_until_it_meets_its_minimum():
    wind = dc.Producer(name="wind", power=25e3, inverter_kva=25e3, min_price=0.03)
    market = cleared(DEMAND_KW, producers=[wind], **SLOPE).market.query("kind == 'producer'")[:6]
    assert market.day_ahead_price.to_numpy() == pytest.approx([0.03, 0.03, 0.045, 0.045, 0.075, 0.035], abs=1e-6)
    assert market.bid_kw.to_numpy() == pytest.approx([10e3, 20e3, 25e3, 25e3, 25e3, 25e3], abs=1)


@pytest.mark.parametrize(
    ("market", "message"),
    [
        ({}, "day_ahead: is missing"),
        ({"day_ahead": 0.1, "clearing": {"demand": 1}}, "leave one out"),
        (
            {"clearing": {"demand": 1, "generators": [{"max_kw": 1, "min_kw": 2, "cost_per_kwh": 0}]}},
            "min_kw: must not",
        ),
        ({"day_ahead": 0.1, "periods": [{"days": ["monday"]}]}, "must be 'mon'"),
    ],
)
def test_a_bad_market_names_its_cure(market, message):
    with pytest.raises(dc.InputError, match=message):
        dc.check(alone([0.1, 0.2]), settings={"market": market})
