import itertools

import numpy as np
import pytest

from dercosim.agents.producer import curves
from dercosim.agents.producer.bid_lp import ProducerPlant, TradingOptimiser
from dercosim.agents.producer.curves import Curves
from dercosim.agents.producer.recourse import RecourseCosts
from dercosim.models.battery.ageing import Segments
from dercosim.models.battery.parameters import Batteries

from support.full_tree import full_tree_profit


def make_plant(capacity_kwh=0.0, efficiency=1.0, limit_kw=10.0, replacement_per_kwh=0.0):
    """Return a plant of 10 kW, whose battery is empty and has at most 1 kW and three wear segments."""
    parameters = {
        "capacity_kwh": capacity_kwh,
        "power_kw": min(capacity_kwh, 1),
        "min_kwh": 0,
        "max_kwh": capacity_kwh,
        "initial_kwh": 0,
        "final_kwh": 0,
        "charge_efficiency": efficiency,
        "discharge_efficiency": efficiency,
        "wear_per_kwh": 0,
        "wear_per_kw2h": 0,
        "charge_share": 1,
        "discharge_share": 1,
        "self_discharge_per_h": 0,
    }
    battery = Batteries(**{name: np.array([[float(value)]]) for name, value in parameters.items()})
    wear = Segments.of(capacity_kwh, replacement_per_kwh, factor=5.24e-4, exponent=2.03, count=3)
    return ProducerPlant(rating_kw=10, limit_kw=limit_kw, battery=battery, wear=wear)


def one_price(outcomes_kw, price, surplus, deficit):
    """Return the recourse costs of one step with certain prices, and equally likely outcomes of generation."""
    generation = Curves.of(np.ones(len(outcomes_kw)), np.array(outcomes_kw, dtype=float)[:, None])
    spreads = Curves.of([1], [[[surplus - price], [deficit - price]]])
    return RecourseCosts.of_tree(generation, Curves.of([1], [[price]]), spreads)


@pytest.mark.parametrize("seed", range(8))
def test_the_deterministic_bid_is_the_best_of_all_whole_schedules(seed):
    """The reference tries every schedule in whole kW, with generation curtailed at negative prices."""
    rng = np.random.default_rng(seed)
    plant = make_plant(3, limit_kw=2, replacement_per_kwh=150)
    available_kw = rng.integers(0, 4, 6) * 1.0
    price = rng.uniform(-0.05, 0.3, 6)
    profits = []
    for battery_kw in map(np.array, itertools.product([-1, 0, 1], repeat=6)):
        if battery_kw.cumsum().min() >= 0 and battery_kw.cumsum().max() <= 3:
            held_kwh = np.zeros(3)
            wear_cost = 0
            for change_kwh in battery_kw:
                held_kwh, cost = plant.wear.cycle(held_kwh, change_kwh)
                wear_cost += cost
            sold_kw = np.minimum(np.where(price > 0, available_kw, 0) - battery_kw, 2)
            profits.append(sold_kw @ price - wear_cost)
    plan = TradingOptimiser(plant, 1).deterministic_bid(np.zeros(3), available_kw, price)
    assert plan.profit == pytest.approx(max(profits))


@pytest.mark.parametrize(("surplus", "deficit", "quantile_kw"), [(0.075, 0.175, 3), (0.025, 0.125, 8), (0, 0.6, 2)])
def test_without_storage_the_stochastic_bid_is_the_newsvendors_quantile(surplus, deficit, quantile_kw):
    """The best bid has the share (price − surplus)/(deficit − surplus) of the outcomes below it."""
    plan = TradingOptimiser(make_plant(), 1).stochastic_bid(np.zeros(3), one_price(range(1, 11), 0.1, surplus, deficit))
    assert plan.sold_kw == pytest.approx([quantile_kw])


@pytest.mark.parametrize("limit_kw", [0.6, 6])
@pytest.mark.parametrize("level", [-0.08, 0, 0.1])
def test_the_collapsed_tree_has_the_optimum_of_the_full_one(level, limit_kw):
    """One live model solves them all. The battery is lossless, so that no repair parts it from the relaxed one."""
    rng = np.random.default_rng(0)
    plant = make_plant(3, limit_kw=limit_kw, replacement_per_kwh=50)
    optimiser = TradingOptimiser(plant, 0.5)
    held_kwh = plant.wear.fill(1.2)
    negative_counts = set()  # of a scenario's two imbalance prices, which tell the three cases of the recourse apart
    for _ in range(3):
        generation = Curves.of(rng.random(4), rng.uniform(-3, 10, (4, 8)).clip(min=0))
        day_ahead = Curves.of(rng.random(3), rng.normal(level, 0.1, (3, 8)))
        spreads = Curves.of(rng.random(3), rng.uniform(-0.03, 0.1, (3, 2, 8)).clip(min=0) * [[-1], [1]])
        imbalance_prices = day_ahead.values[:, None, None] + spreads.values
        negative_counts |= set((imbalance_prices < 0).sum(axis=2).ravel())
        recourse = RecourseCosts.of_tree(generation, day_ahead, spreads)

        bid_profit = full_tree_profit(plant, held_kwh, 0.5, generation, day_ahead, spreads)
        assert optimiser.stochastic_bid(held_kwh, recourse).profit == pytest.approx(bid_profit, abs=1e-7)

        sold_kw = rng.uniform(-limit_kw, limit_kw, 8)
        operation_profit = full_tree_profit(plant, held_kwh, 0.5, generation, day_ahead, spreads, sold_kw)
        assert optimiser.operation(held_kwh, recourse, sold_kw).profit == pytest.approx(operation_profit, abs=1e-7)
    assert negative_counts == {0, 1, 2}


def test_negative_prices_earn_nothing_from_curtailing_more_than_was_generated():
    plan = TradingOptimiser(make_plant(), 1).stochastic_bid(np.zeros(3), one_price([4], -0.1, -0.2, -0.05))
    assert (plan.sold_kw[0], plan.profit) == pytest.approx((0, 0))


def test_negative_prices_do_not_make_the_battery_charge_and_discharge_at_once():
    optimiser = TradingOptimiser(make_plant(1, efficiency=0.8), 1)
    plan = optimiser.deterministic_bid(np.zeros(3), np.zeros(5), np.full(5, -0.1))
    assert np.minimum(plan.charge_kw, plan.discharge_kw).max() < 1e-9
    assert plan.held_kwh.sum() == pytest.approx((0.8 * plan.charge_kw - plan.discharge_kw / 0.8).sum())
    assert plan.profit >= 0.125 - 1e-9


def test_both_methods_of_selection_weigh_as_the_thesis_says():
    past = np.array([[3.0, 4], [0, 10], [0, 1]])
    near = curves.nearest(np.zeros(2), past, 3)
    assert near.values.tolist() == [[0, 0], [0, 1], [3, 4]]
    assert near.weights == pytest.approx(np.array([1, 0.9, 0.5]) / 2.4)
    assert curves.recent(past).weights == pytest.approx([1 / 6, 2 / 6, 3 / 6])


def test_reduction_keeps_one_curve_of_each_cluster_with_its_weight():
    values = np.array([[0.0], [0.1], [0.2], [5], [5.1], [5.2], [9]])
    kept, weights = curves.fast_forward_selection(Curves.of(np.ones(7), values), 3)
    assert dict(zip(values[kept, 0].round(), 7 * weights, strict=True)) == pytest.approx({0: 3, 5: 3, 9: 1})
