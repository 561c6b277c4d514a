import itertools

import numpy as np
import pytest

from dercosim.agents.bidding import Outcome, Park, deterministic_bid, stochastic_bid
from dercosim.agents.market import Prices
from dercosim.models.ageing import Segments
from dercosim.models.storage import Batteries


def park(capacity_kwh=0.0, efficiency=1.0, limit_kw=10.0, replacement_per_kwh=0.0):
    values = capacity_kwh, min(capacity_kwh, 1), 0, capacity_kwh, 0, 0, efficiency, efficiency, 0, 0
    wear = Segments.of(capacity_kwh, replacement_per_kwh, 5.24e-4, 2.03, 3)
    return Park(10, limit_kw, Batteries(*(np.array([[float(value)]]) for value in values)), wear)


def outcome(available_kw, price, surplus=None, deficit=None, weight=1):
    price = np.array(price, dtype=float)
    imbalance = (price if given is None else np.array(given, dtype=float) for given in (surplus, deficit))
    return Outcome(weight, np.array(available_kw, dtype=float), Prices(price, price, price, *imbalance))


@pytest.mark.parametrize("seed", range(8))
def test_the_deterministic_bid_is_the_best_of_all_whole_schedules(seed):
    rng, plant = np.random.default_rng(seed), park(3, limit_kw=2, replacement_per_kwh=150)
    day = outcome(rng.integers(0, 4, 6), rng.uniform(-0.05, 0.3, 6))
    profits = []
    for battery_kw in map(np.array, itertools.product([-1, 0, 1], repeat=6)):
        if battery_kw.cumsum().min() >= 0 and battery_kw.cumsum().max() <= 3:
            held_kwh, wear = np.zeros(3), 0
            for change_kwh in battery_kw:
                held_kwh, cost = plant.wear.cycle(held_kwh, change_kwh)
                wear += cost
            sold_kw = np.minimum(day.available_kw * (day.prices.day_ahead > 0) - battery_kw, 2)
            profits.append(sold_kw @ day.prices.day_ahead - wear)
    assert deterministic_bid(plant, np.zeros(3), 1, day).profit == pytest.approx(max(profits))


@pytest.mark.parametrize(("surplus", "deficit", "quantile_kw"), [(0.075, 0.175, 3), (0.025, 0.125, 8), (0, 0.6, 2)])
def test_without_storage_the_stochastic_bid_is_the_newsvendors_quantile(surplus, deficit, quantile_kw):
    """The best bid has the share (price − surplus)/(deficit − surplus) of the outcomes below it."""
    outcomes = [outcome([kw], [0.1], [surplus], [deficit]) for kw in range(1, 11)]
    assert stochastic_bid(park(), np.zeros(3), 1, outcomes).sold_kw == pytest.approx([quantile_kw])


def test_negative_prices_earn_nothing_from_curtailing_more_than_was_generated():
    plan = stochastic_bid(park(), np.zeros(3), 1, [outcome([4], [-0.1], [-0.2], [-0.05])])
    assert (plan.sold_kw[0], plan.profit) == pytest.approx((0, 0))


def test_negative_prices_do_not_make_the_battery_charge_and_discharge_at_once():
    plan = deterministic_bid(park(1, efficiency=0.8), np.zeros(3), 1, outcome([0] * 5, [-0.1] * 5))
    assert np.minimum(plan.charge_kw, plan.discharge_kw).max() < 1e-9
    assert plan.held_kwh.sum() == pytest.approx((0.8 * plan.charge_kw - plan.discharge_kw / 0.8).sum())
    assert plan.profit >= 0.125 - 1e-9
