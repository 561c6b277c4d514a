"""The scenario tree of Tziovani 2023, section 6.4, collapsed exactly.

The recourse separates by step, and depends on the prices λ⁺ ≤ λ⁻ of surplus and deficit only through their signs. With
a the power available, b the battery's, s the sale, g = s + b the generation that it counts on, and L the grid's limit:

    0 ≤ λ⁺       deliver all that fits         λ⁺·(a − g − (a − b − L)⁺) − (λ⁻ − λ⁺)·(g − a)⁺
    λ⁺ < 0 ≤ λ⁻  deliver no more than the sale  λ⁺·(−g)⁺ − λ⁻·(g − a)⁺
    λ⁻ < 0       deliver as little as fits     λ⁻·((b − L)⁺ − g) − (λ⁻ − λ⁺)·(−g)⁺

Each is linear in the prices, so a step's price scenarios merge into these three groups, and the expected revenue is a
sum of hinges in g and in b. No variable is left for any scenario.
"""

from typing import NamedTuple

import numpy as np

from dercosim.agents.producer.curves import Curves
from dercosim.models.numerics.arrays import Floats


class RecourseCosts(NamedTuple):
    """Prices are weighted by probability. Arrays have the shape (generation curves, steps), or (steps,)."""

    available_kw: Floats
    day_ahead: Floats
    counted: Floats  # the price of g
    lacking: Floats  # of (g − a)⁺
    spilt: Floats  # of (a − b − L)⁺, and what a earns
    forced: Floats  # of (−g)⁺
    stuck: Floats  # of (b − L)⁺

    @classmethod
    def of(
        cls, available_kw: Floats, weights: Floats, day_ahead: Floats, surplus: Floats, deficit: Floats
    ) -> "RecourseCosts":
        """`weights` are of each pair of a generation curve and a price scenario. Prices have a row for the latter."""
        paid, charged = surplus >= 0, deficit >= 0
        spread, shares = deficit - surplus, weights.sum(axis=0)
        return cls(
            available_kw,
            day_ahead=shares @ day_ahead,
            counted=shares @ np.select([paid, ~charged], [surplus, deficit], 0),
            lacking=weights @ np.select([paid, charged], [spread, deficit], 0),
            spilt=weights @ (paid * surplus),
            forced=shares @ np.select([paid, charged], [0, -surplus], spread),
            stuck=shares @ (~charged * -deficit),
        )

    @classmethod
    def of_tree(cls, generation: Curves, day_ahead: Curves, spreads: Curves) -> "RecourseCosts":
        """Every combination of three independent sets. A spread is both imbalance prices less the day-ahead price."""
        steps = generation.values.shape[1]
        surplus, deficit = ((day_ahead.values[:, None] + spreads.values[:, k]).reshape(-1, steps) for k in (0, 1))
        weights = np.outer(generation.weights, np.outer(day_ahead.weights, spreads.weights))
        prices = day_ahead.values.repeat(len(spreads.weights), axis=0)
        return cls.of(generation.values, weights, prices, surplus, deficit)

    @classmethod
    def certain(cls, available_kw: Floats, day_ahead: Floats) -> "RecourseCosts":
        """One outcome, with no imbalance."""
        zero = np.zeros((1, len(day_ahead)))
        return cls.of(available_kw[None], np.ones((1, 1)), day_ahead[None], zero, zero)
