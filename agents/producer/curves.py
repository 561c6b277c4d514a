"""Scenario curves from past days (Tziovani 2023, section 6.5), and their reduction."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dercosim.models.numerics.arrays import Floats, Ints


class Curves(NamedTuple):
    """The scenarios of one uncertain series, with their probabilities."""

    weights: Floats  # they sum to 1
    values: Floats  # with one entry a curve along the first axis

    @classmethod
    def of(cls, importance: Floats | list[float], values: Floats | list[Floats]) -> "Curves":
        """Return curves whose weights are in proportion to their `importance`."""
        return cls(weights=np.divide(importance, np.sum(importance)), values=np.asarray(values))


def nearest(forecast: Floats, past: Floats, count: int) -> Curves:
    """Return the forecast and the `count` − 1 past days that are most like it (Methodology 1, eqs. 6.27 to 6.29).

    A curve at the Euclidean distance y from the forecast has the importance 1 − y/(the largest y of any past day).
    """
    candidates = np.vstack([forecast, past])
    distances = np.linalg.norm(candidates - forecast, axis=1)
    chosen = np.argsort(distances, kind="stable")[:count]
    importance = 1 - distances[chosen] / (distances.max() or 1)
    return Curves.of(importance, candidates[chosen])


def recency_weights(count: int) -> Floats:
    """Return the weights of so many past days, the oldest first: 1, 2, 3 and so on, scaled to a sum of 1."""
    ranks = np.arange(1.0, count + 1)
    return np.asarray(ranks / ranks.sum())


def recent(past: Floats) -> Curves:
    """Return the past days, given oldest first, with each weighing more than the one before (Methodology 2)."""
    return Curves(weights=recency_weights(len(past)), values=past)


def fast_forward_selection(curves: Curves, count: int) -> tuple[Ints, Floats]:
    """Return the indices of the `count` curves to keep, and their new weights (Heitsch and Römisch 2003).

    Each pass keeps the curve that most lowers the expected distance from a curve to the nearest one kept. At the end,
    every curve gives its weight to the nearest one kept.
    """
    distances = cdist(curves.values, curves.values)
    kept: list[int] = []
    distance_to_kept = np.full(len(distances), distances.max())
    for _ in range(min(count, len(distances))):
        expected_distance = curves.weights @ np.minimum(distances, distance_to_kept[:, None])
        expected_distance[kept] = np.inf
        best = int(expected_distance.argmin())
        kept.append(best)
        distance_to_kept = np.minimum(distance_to_kept, distances[best])
    nearest_kept = distances[:, kept].argmin(axis=1)
    weights = np.bincount(nearest_kept, weights=curves.weights, minlength=len(kept))
    return np.array(kept), weights.astype(np.float64)
