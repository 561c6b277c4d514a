"""What a producer bids in a run: its ties, its battery's wear cap and its price forecast. All series are synthetic."""

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

from support.premises import hourly
from support.scenarios import START

PAST_DAYS = 6
FIRST_DAY = START - pd.Timedelta(days=PAST_DAYS)
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "initial_soc": 0}


def daily(values):
    """The same 24 hours on every day."""
    return hourly(np.tile(values, PAST_DAYS + 3), FIRST_DAY)


def scenario(market, forecast_kind, **producer):
    return dc.Scenario(
        time=dc.Time(start=START, zone="Europe/Madrid", step="1h", duration="24h"),
        market=dc.Market(**market),
        forecast=dc.Forecast(kind=forecast_kind),
        coordinator=dc.Coordinator(kind="local"),
        execution=dc.Execution(backend="local"),
        producers=[dc.Producer(name="plant", inverter_kva=100, **producer)],
    )


@pytest.mark.parametrize("rate", [1, 400, 0.01])
@pytest.mark.parametrize("selection", ["errors", "recent"])
@pytest.mark.parametrize(
    ("surplus", "deficit", "bid_kw"),
    [(0.06, 0.08, 50), (0.08, 0.1, 20), (0.08, 0.08, 30)],
    ids=["a deficit is free", "a surplus is free", "both are free"],
)
def test_among_equally_good_bids_the_one_with_the_least_imbalance_is_made(surplus, deficit, bid_kw, selection, rate):
    """The outcomes are 20, 50 and 30 kW, and the last weighs most. So the bid is their highest, lowest or median."""
    power = hourly(np.repeat([30, 30, 20, 50, 30, 30, 30, 30, 30], 24), FIRST_DAY)
    market = {"day_ahead": 0.08 * rate, "surplus_price": surplus * rate, "deficit_price": deficit * rate}
    days = {"past_days": 3, "price_days": 3, "imbalance_days": 3}
    given = scenario(market, "series", power=power, forecast=30, bidding="stochastic", selection=selection, **days)
    result = dc.plan(given, settings={"forecast.update": False, "time.horizon": "4h"})
    assert result.market.bid_kw.to_numpy() == pytest.approx(bid_kw)


def test_a_bid_keeps_silvas_wear_cap_so_that_perfect_forecasts_leave_no_imbalance():
    """Each kWh discharged uses 1/3650 of a kWh's life, so a life of 20 years allows half of the capacity a day."""
    life = {"cycle_factor": 1 / 3650, "cycle_exponent": 1}
    planner = {"kind": "silva", "model": "simple", "lifetime_years": 20}
    battery = dc.ProducerBattery(capacity_kwh=40, power_kw=40, planner=planner, **IDEAL, **life)
    prices = np.full(24, 0.1)
    prices[[3, 8, 13, 19]] = 0.05, 0.2, 0.06, 0.3
    result = dc.plan(scenario({"day_ahead": daily(prices)}, "perfect", power=50, battery=battery))
    expected_kw = np.full(24, 50)
    expected_kw[[3, 19]] = 30, 70
    assert result.market.bid_kw.to_numpy() == pytest.approx(expected_kw, abs=1e-3)
    assert result.market.imbalance_kw.abs().max() < 1e-3


@pytest.mark.parametrize(
    "bidding", [{}, {"bidding": "stochastic"}, {"bidding": "stochastic", "selection": "nearest", "curves": 2}], ids=str
)
def test_a_bid_follows_its_price_forecast_and_not_the_prices_of_past_days(bidding):
    past = np.full(24, 0.1)
    past[[2, 8]] = 0.05, 0.3
    forecast = np.full(24, 0.1)
    forecast[[13, 19]] = 0.05, 0.3
    battery = dc.ProducerBattery(capacity_kwh=10, power_kw=10, min_soc=0, initial_soc=0)
    keys = {"power": 50, "forecast": 50, "battery": battery, "past_days": 2, "price_days": 2, "imbalance_days": 2}
    given = scenario({"day_ahead": daily(past)}, "series", price_forecast=daily(forecast), **keys, **bidding)
    bid_kw = dc.plan(given).market.bid_kw
    assert (bid_kw.argmin(), bid_kw.argmax()) == (13, 19)


def test_a_price_forecast_is_noted_where_prices_are_known():
    notes = dc.check(scenario({"day_ahead": 0.1}, "perfect", power=50, price_forecast=0.2))
    assert any("price_forecast has no effect" in note for note in notes)


SHORT_STUDY = {"time.duration": "5d", "real_time": False, "battery.segments": 4, "selection": "nearest"}


def test_the_study_passes_on_the_producers_keys():
    usual = dc.study("bidding", settings=SHORT_STUDY).summary
    changed = dc.study("bidding", settings=SHORT_STUDY | {"imbalance_days": 1}).summary
    assert changed["deterministic_profit"] == pytest.approx(usual["deterministic_profit"])
    assert changed["stochastic_profit"] != pytest.approx(usual["stochastic_profit"])


def test_the_study_does_not_count_a_drained_battery_as_a_gain():
    """Prices are level, so a battery gains nothing. This one sells its 8 MWh, for 800 at 0.10 a kWh."""
    battery = IDEAL | {"initial_soc": 0.8, "final_soc": 0, "replacement_per_kwh": 0}
    level = {"generation": 1000, "forecast": 1000, "price": 0.1, "price_forecast": 0.1, "battery": battery}
    summary = dc.study("bidding", settings=level | {"time.duration": "48h", "real_time": False}).summary
    for name in "deterministic", "ideal":
        assert summary[f"{name}_profit"] - summary["base_profit"] == pytest.approx(800, abs=0.01)
        assert summary[f"{name}_stock_cost"] == pytest.approx(800, abs=0.01)
        assert summary[f"{name}_gain_percent"] == pytest.approx(0, abs=1e-3)
