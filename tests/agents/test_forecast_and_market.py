import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dercosim.agents.forecast.forecasters import SeriesForecast, noise
from dercosim.agents.forecast.history import MeterHistory
from dercosim.agents.market.agent import DayAheadMarket, MarketRules
from dercosim.agents.market.auction import Bid, auctions
from dercosim.agents.market.prices import Pricing, Tariff
from dercosim.agents.market.settlement import Accounts
from dercosim.agents.plugins.guard import PluginInstance, PluginSpec
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.site.plant import Reading

from support.connections import plain_connections

CLOCK = Clock(pd.Timestamp("2022-10-28T22:00Z"), "Europe/Madrid", 3600, 48, 24, 1, history=48, data_end=73)
RAMP = np.arange(-48.0, 73)


def meter_history(forecast_kw, past_kw=RAMP[:48], update=False):
    """Return one site's history, whose forecaster falls back on persistence where `forecast_kw` is NaN."""
    series = pd.DataFrame(np.full((1, 121), forecast_kw), ["home"], CLOCK.times(-48, 73))
    return MeterHistory(
        clock=CLOCK,
        forecaster=PluginInstance(PluginSpec("series", SeriesForecast, {"update": update}), series),
        shown=24,
        quantity="load_kw",
        sites=pd.Index(["home"]),
        past=np.full((1, 48), past_kw),
        opening=np.array([[0.5]]),
    )


def make_market(day_ahead, surplus, deficit, foresight=False):
    """Return a market of two prosumers, who pay a fee of 0.1 on imports, and one producer."""
    ones = np.ones(121)
    pricing = Pricing(
        importing=Tariff(factor=ones, fixed=0.1 * ones),
        exporting=Tariff(factor=ones, fixed=0 * ones),
        surplus=surplus * ones,
        deficit=deficit * ones,
        spread=0,
    )
    accounts = Accounts(
        retail=np.array([0, 1]),
        meters=plain_connections(np.full((2, 1), np.inf)),
        producers=np.array([2]),
        flywheels=np.array([], dtype=int),
    )
    rules = MarketRules(gate_closure=dt.time(12), publication=dt.time(13), foresight=foresight)
    return DayAheadMarket(CLOCK, day_ahead * ones, pricing, rules, accounts, EventLog())


def test_persistence_repeats_the_last_day_seen():
    history = meter_history(np.nan)
    history.observe(0, np.array([[100.0]]))
    assert history.predict(1, 1, 27)[0].tolist() == [*range(-23, 0), 100, -23, -22]
    assert history.predict(-12, 11, 13)[0].tolist() == [-13, -36]


def test_persistence_without_history_holds_the_last_reading():
    history = meter_history(np.nan, past_kw=np.nan)
    assert history.predict(0, 0, 2).tolist() == [[0.5, 0.5]]
    history.observe(0, np.array([[3.0]]))
    assert history.predict(1, 1, 3).tolist() == [[3, 3]]


def test_the_update_averages_the_next_step_with_the_last_measurement():
    history = meter_history(10.0, update=True)
    history.observe(0, np.array([[4.0]]))
    assert history.predict(1, 1, 4).tolist() == [[7, 10, 10]]


def test_noise_has_the_stated_variance_and_memory_and_depends_on_seed_and_name_alone():
    many = noise(CLOCK, 3, [str(name) for name in range(2000)], 2)
    assert many.std(axis=0) == pytest.approx(1, abs=0.07)
    assert (many[:, 1:] * many[:, :-1]).mean(axis=0) == pytest.approx(np.exp(-0.5), abs=0.1)
    assert noise(replace(CLOCK, history=5, data_end=9), 3, ["7"], 2)[0] == pytest.approx(many[7, 43:57])
    assert noise(CLOCK, 4, ["7"], 2)[0] != pytest.approx(many[7])


def test_gates_close_at_local_noon_and_a_long_day_is_bid_whole():
    assert auctions(CLOCK, dt.time(12)) == [(-13, 0, 24), (11, 24, 49), (36, 49, 73)]


def test_tomorrows_prices_are_unknown_until_published_and_imbalance_prices_until_past():
    market = make_market(RAMP, RAMP - 1, 2 * RAMP + 100)
    assert market.quote(12).expected(23, 26).day_ahead.tolist() == [23, 0, 1]
    assert market.quote(13).expected(23, 26).day_ahead.tolist() == [23, 24, 25]
    assert market.quote(12).expected(11, 13).deficit.tolist() == [122, 12 + 88]
    assert make_market(RAMP, RAMP, RAMP, foresight=True).quote(0).expected(60, 61).day_ahead == [60]


@pytest.mark.parametrize(
    ("prices", "delivered_kw", "curtailed_kw", "bill", "curtailment_cost"),
    [
        ((0.1, 0.06, 0.15), 14, 0, -1.24, 0),
        ((0.1, 0.06, 0.15), 4, 2, -0.1, 0.3),
        ((0.1, 0.0, 0.15), 14, 0, -1, 0),
        ((-0.02, -0.05, -0.01), 14, 0, 0.4, 0),
        ((-0.02, -0.05, -0.01), 0, 10, 0.1, 0),
    ],
)
def test_settlement_of_a_bid_of_ten(prices, delivered_kw, curtailed_kw, bill, curtailment_cost):
    day_ahead, surplus, deficit = prices
    market = make_market(day_ahead, surplus, deficit)
    market.close(market.auctions[-13], [Bid(producer=0, first=0, sold_kw=np.array([10.0]))])
    p_kw = np.array([[2.0], [-3], [-delivered_kw], [50]])  # the last site has no account
    reading = replace(Reading.of_storage(p_kw, 0 * p_kw, p_kw, p_kw), curtailed_kw=np.full_like(p_kw, curtailed_kw))
    settled = market.settle(0, reading)
    assert settled.bills == pytest.approx([2 * (day_ahead + 0.1), -3 * day_ahead, bill, 0])
    assert settled.trades.curtailment_cost == pytest.approx([curtailment_cost])
