"""The scenario tree of Tziovani 2023, section 6.4, collapsed exactly.

The recourse separates by step, and depends on the prices λ⁺ ≤ λ⁻ of surplus and deficit only through their signs. Let a
be the power available, b the battery's charging power, s the sale, g = s + b the scheduled generation, and L the grid's
limit. The best recourse, and what it earns an hour, is then:

    0 ≤ λ⁺       deliver all that fits          λ⁺·(a − g − (a − b − L)⁺) − (λ⁻ − λ⁺)·(g − a)⁺
    λ⁺ < 0 ≤ λ⁻  deliver no more than the sale  λ⁺·(−g)⁺ − λ⁻·(g − a)⁺
    λ⁻ < 0       deliver as little as fits      λ⁻·((b − L)⁺ − g) − (λ⁻ − λ⁺)·(−g)⁺

Each is linear in the prices, so a step's price scenarios merge into these three groups, and the expected revenue is a
sum of hinges in g and in b. No variable is left for any scenario. If the battery may not charge from the grid, the L
of (b − L)⁺ is 0.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.producer.curves import Curves
from dercosim.models.numerics.arrays import Floats


class RecourseCosts(NamedTuple):
    """The coefficients of the collapsed tree, which are prices per kWh weighted by probability.

    With the sum taken over the generation curves, the expected revenue an hour in one step is

        day_ahead·s − scheduled·g − forced_surplus·(−g)⁺ − over_limit·(b − L)⁺
        + Σ (curtailed·(a − (a − b − L)⁺) − deficit·(g − a)⁺)

    The arrays within the sum have the shape (generation curves, steps), and the others (steps,).
    """

    available_kw: Floats  # a
    day_ahead: Floats
    scheduled: Floats  # the price of the scheduled generation g
    deficit: Floats  # the price of (g − a)⁺, the scheduled generation that is not available
    curtailed: Floats  # the price of (a − b − L)⁺, which the export limit curtails; also what a earns
    forced_surplus: Floats  # the price of (−g)⁺, the surplus that remains with all generation curtailed
    over_limit: Floats  # the price of (b − L)⁺, the charging that the import limit leaves to generation

    @classmethod
    def of(
        cls, available_kw: Floats, weights: Floats, day_ahead: Floats, surplus_price: Floats, deficit_price: Floats
    ) -> "RecourseCosts":
        """Collapse any set of scenarios.

        `weights` holds the probability of each pair of a generation curve and a price scenario. The three prices have
        a row for each price scenario.
        """
        surplus_earns = surplus_price >= 0
        deficit_costs = deficit_price >= 0
        spread = deficit_price - surplus_price

        def by_case(deliver_all: Floats | float, deliver_sale: Floats | float, deliver_least: Floats | float) -> Floats:
            """Pick a price for each scenario and step, by the case of the module's table that it falls in."""
            return np.select([surplus_earns, deficit_costs], [deliver_all, deliver_sale], deliver_least)

        price_weights = weights.sum(axis=0)
        return cls(
            available_kw=available_kw,
            day_ahead=price_weights @ day_ahead,
            scheduled=price_weights @ by_case(surplus_price, 0, deficit_price),
            deficit=weights @ by_case(spread, deficit_price, 0),
            curtailed=weights @ (surplus_earns * surplus_price),
            forced_surplus=price_weights @ by_case(0, -surplus_price, spread),
            over_limit=price_weights @ (~deficit_costs * -deficit_price),
        )

    @classmethod
    def of_tree(cls, generation: Curves, day_ahead: Curves, spreads: Curves) -> "RecourseCosts":
        """Collapse the tree of every combination of three independent sets of curves.

        A curve of `spreads` has two rows: the surplus and the deficit price, each less the day-ahead price.
        """
        steps = generation.values.shape[1]
        surplus_price = day_ahead.values[:, None] + spreads.values[:, 0]
        deficit_price = day_ahead.values[:, None] + spreads.values[:, 1]
        price_weights = np.outer(day_ahead.weights, spreads.weights)
        return cls.of(
            available_kw=generation.values,
            weights=np.outer(generation.weights, price_weights),
            day_ahead=day_ahead.values.repeat(len(spreads.weights), axis=0),
            surplus_price=surplus_price.reshape(-1, steps),
            deficit_price=deficit_price.reshape(-1, steps),
        )

    @classmethod
    def certain(cls, available_kw: Floats, day_ahead: Floats) -> "RecourseCosts":
        """Return the coefficients of a single outcome, which has no imbalance."""
        zero = np.zeros((1, len(day_ahead)))
        return cls.of(
            available_kw=available_kw[None],
            weights=np.ones((1, 1)),
            day_ahead=day_ahead[None],
            surplus_price=zero,
            deficit_price=zero,
        )
