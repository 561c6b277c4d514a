"""The speed of bids, back-tests, the fair weight and the flywheel."""

import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from backtests import denmark_2021
from figures import Figure, seconds

import dercosim as dc


def bid() -> Iterator[Figure]:
    """Time a bid against the full tree, on 15·10·10 synthetic scenarios, 48 steps and 50 wear segments.

    Both times include building the model.
    """
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from dercosim.agents.producer.bid_lp import ProducerPlant, TradingOptimiser
    from dercosim.agents.producer.curves import Curves
    from dercosim.agents.producer.recourse import RecourseCosts
    from dercosim.models.battery.ageing import Segments
    from dercosim.models.battery.parameters import Batteries

    from support.full_tree import full_tree_profit

    rng = np.random.default_rng(0)
    hours = np.arange(48) / 2
    parameters = {
        "capacity_kwh": 10e3,
        "power_kw": 10e3,
        "min_kwh": 1500,
        "max_kwh": 9500,
        "initial_kwh": 2000,
        "final_kwh": 2000,
        "charge_efficiency": 0.96,
        "discharge_efficiency": 0.96,
        "wear_per_kwh": 0,
        "wear_per_kw2h": 0,
        "charge_share": 1,
        "discharge_share": 1,
        "self_discharge_per_h": 0,
    }
    battery = Batteries(**{name: np.array([[float(value)]]) for name, value in parameters.items()})
    wear = Segments.of(capacity_kwh=10e3, replacement_per_kwh=100, factor=5.24e-4, exponent=2.03, count=50)
    plant = ProducerPlant(rating_kw=10_800, limit_kw=9450, battery=battery, wear=wear)
    generation = Curves.of(rng.random(15), (6000 + rng.normal(0, 600, (15, 48)).cumsum(axis=1)).clip(0, 10_800))
    day_ahead = Curves.of(rng.random(10), 0.1 + 0.06 * np.cos(hours / 12 * 2 * np.pi) + rng.normal(0, 0.02, (10, 48)))
    spreads = Curves.of(rng.random(10), rng.exponential(0.03, (10, 2, 48)) * [[-1], [1]])
    held_kwh = wear.fill(2000)
    profits = []

    def collapsed() -> None:
        recourse = RecourseCosts.of_tree(generation, day_ahead, spreads)
        profits.append(TradingOptimiser(plant, 0.5).stochastic_bid(held_kwh, recourse).profit)

    def full() -> None:
        profits.append(full_tree_profit(plant, held_kwh, 0.5, generation, day_ahead, spreads))

    collapsed_s = statistics.median(seconds(collapsed) for _ in range(5))
    full_s = seconds(full)
    yield Figure("1,500 scenarios, collapsed, s", collapsed_s)
    yield Figure("the full tree, s", full_s)
    yield Figure("  times the collapsed one", full_s / collapsed_s, at_least=50)
    yield Figure("  relative difference in profit", abs(profits[0] / profits[-1] - 1), at_most=1e-7)


def backtest() -> Iterator[Figure]:
    """The whole study of wind in West Denmark in 2021, without real-time control."""
    settings = denmark_2021("wind") | {"real_time": False}
    yield Figure("a year of four strategies, s", seconds(lambda: dc.study("bidding", settings=settings)), at_most=120)


def fair() -> Iterator[Figure]:
    runs = (dc.plan("industrial", settings={"coordinator.loss_weight": "fair"}) for _ in range(5))
    yield Figure(
        "the fair point on industrial, s", statistics.median(r.summary["coordination_seconds"] for r in runs), at_most=2
    )


def flywheel() -> Iterator[Figure]:
    """One flywheel's closed loop, with the grid's power flow at each secondary step."""
    from dercosim.scenarios.loading.errors import IssueCollector
    from dercosim.studies.catalogue import keys_of
    from dercosim.studies.substation.flywheel import forecast
    from dercosim.studies.substation.station import violations

    issues = IssueCollector("flywheel")
    keys = keys_of("flywheel", {"time.duration": "24h", "time.horizon": "24h"}, issues)
    yield Figure(
        "a flywheel's day, 24 h ahead, s", seconds(violations, keys, *forecast(keys, issues), {"both": {}}), at_most=60
    )
