"""The retailer of a market that clears: its bid, its imbalance, and a fleet that chases its own price."""

import datetime as dt

import numpy as np
import pytest

import dercosim as dc

from support.premises import hourly
from support.scenarios import START, warned

DAYS = 4


def cleared(prosumer, agents=(), **market):
    """Without the fleet the price is 0.07 at night and 0.11 by day."""
    demand_kw = hourly([2500, 2500, 4500, 4500] * (DAYS + 4), START - np.timedelta64(2, "D"), "6h")
    generator = dc.Generator(max_kw=20_000, cost_per_kwh=0.02, cost_per_kw2h=1e-5)
    scenario = dc.Scenario(
        time=dc.Time(start=START, zone="Europe/Madrid", step="6h", duration=f"{DAYS}d"),
        market=dc.Market(clearing=dc.Clearing(demand=demand_kw, generators=[generator]), **market),
        coordinator=dc.Coordinator(kind="local"),
        forecast=dc.Forecast(kind="persistence"),
        prosumers=[prosumer],
        agents=list(agents),
    )
    return dc.run(scenario)


def test_what_the_fleet_draws_beyond_the_bid_is_settled_at_the_deficit_price():
    load_kw = hourly([100] * 12 + [160] * 20, START - np.timedelta64(2, "D"), "6h")  # it rises on the second day
    result = cleared(dc.Prosumer(name="town", load=load_kw), deficit_price=0.3)
    rows = result.market.query("kind == 'prosumer'")
    assert rows.bid_kw.tolist()[:8] == pytest.approx([-100] * 8)
    assert rows.imbalance_kw.tolist()[:8] == pytest.approx([0] * 4 + [-60] * 4)
    expected = (6 * -rows.imbalance_kw * (0.3 - rows.day_ahead_price)).sum()
    assert result.summary["retailer_imbalance_cost"] == pytest.approx(expected)
    assert result.summary["money_balance"]["residual"] == pytest.approx(0, abs=1e-6)
    assert "price_swing" not in warned(result)


@pytest.mark.parametrize(("power_kw", "swings"), [(2000, True), (20, False)])
def test_a_fleet_that_is_large_enough_to_chase_its_own_price_is_warned_of(power_kw, swings):
    battery = dc.Battery(capacity_kwh=12 * power_kw, power_kw=power_kw, min_soc=0, initial_soc=0)
    assert ("price_swing" in warned(cleared(dc.Prosumer(name="fleet", battery=battery)))) == swings


def test_the_bid_holds_what_a_car_is_expected_to_draw():
    visit = {"arrive": dt.time(18), "depart": dt.time(6), "energy_kwh": 60}
    car = dc.Agent(name="car", kind="vehicles", behind="home", parameters={"visits": [visit], "efficiency": 1})
    result = cleared(dc.Prosumer(name="home", load=1, import_limit_kw=9), agents=[car])
    rows = result.market.query("kind == 'prosumer'")[4:12]
    # The fuse leaves 8 kW, so 48 kWh come in the six cheap hours, and the other 12 kWh in the evening before.
    assert rows.bid_kw.tolist() == pytest.approx([-9, -1, -1, -3] * 2, abs=0.01)
    assert rows.imbalance_kw.tolist() == pytest.approx([0] * 8, abs=0.01)
