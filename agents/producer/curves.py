"""Scenario curves from past days (Tziovani 2023, section 6.5), and their reduction."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dercosim.models.numerics.arrays import Floats, Ints


class Curves(NamedTuple):
    weights: Floats  # they sum to 1
    values: Floats  # with one entry a curve

    @classmethod
    def of(cls, importance: Floats | list[float], values: Floats | list[Floats]) -> "Curves":
        return cls(np.divide(importance, np.sum(importance)), np.asarray(values))


def nearest(forecast: Floats, past: Floats, count: int) -> Curves:
    """Methodology 1, eqs. 6.27 to 6.29: the forecast, and the `count` − 1 past days that are most like it."""
    curves = np.vstack([forecast, past])
    distances = np.linalg.norm(curves - forecast, axis=1)
    chosen = np.argsort(distances, kind="stable")[:count]
    return Curves.of(1 - distances[chosen] / (distances.max() or 1), curves[chosen])


def recency(count: int) -> Floats:
    """The weights of so many past days, the oldest first: 1, 2, 3 and so on, scaled to a sum of 1."""
    ranks = np.arange(1.0, count + 1)
    return np.asarray(ranks / ranks.sum())


def recent(past: Floats) -> Curves:
    """Methodology 2: past days, the oldest first, each weighing more than the one before."""
    return Curves(recency(len(past)), past)


def reduced(curves: Curves, count: int) -> tuple[Ints, Floats]:
    """Fast forward selection (Heitsch and Römisch 2003): the curves to keep, and the weights that they gather."""
    distances, kept = cdist(curves.values, curves.values), list[int]()
    to_kept = np.full(len(distances), distances.max())
    for _ in range(min(count, len(distances))):
        left = curves.weights @ np.minimum(distances, to_kept[:, None])
        left[kept] = np.inf
        kept.append(int(left.argmin()))
        to_kept = np.minimum(to_kept, distances[kept[-1]])
    gathered = np.bincount(distances[:, kept].argmin(axis=1), curves.weights, len(kept))
    return np.array(kept), gathered.astype(np.float64)
