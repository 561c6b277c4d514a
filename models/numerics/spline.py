"""Cubic splines on [0, 1] as sums of truncated powers, a form that numpy, numba and casadi can all evaluate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dercosim.models.numerics.arrays import Floats, compiled


def terms(x: Any, knots: Floats, maximum: Callable[[Any, float], Any] = np.maximum) -> list[Any]:
    """Return the spline's basis at x: 1, x, x², x³, and (x − knot)³ beyond each knot."""
    one = 0 * x + 1  # of the same type and shape as x
    powers = [one, x, x**2, x**3]
    truncated_powers = [maximum(x - knot, 0) ** 3 for knot in knots.tolist()]
    return powers + truncated_powers


def weighted_sum(weights: Floats, basis: list[Any]) -> Any:
    """Return the spline's value from its weights and the result of `terms`."""
    return sum(weight * term for weight, term in zip(weights.tolist(), basis, strict=True))


def weights_of(spline: Callable[[Floats], Any], knots: Floats) -> Floats:
    """Return the weights of the terms that add up to a given cubic spline with these knots."""
    edges = np.concatenate([[0], knots, [1]])
    x = np.linspace(edges[:-1], edges[1:], 6).ravel()
    basis = np.transpose(terms(x, knots))
    return np.asarray(np.linalg.lstsq(basis, spline(x), rcond=0)[0])


@compiled
def value(knots: Floats, weights: Floats, x: float) -> float:
    """Return the weighted sum of the terms at x. The knots must be in rising order."""
    total: float = weights[0] + x * (weights[1] + x * (weights[2] + x * weights[3]))
    for k in range(len(knots)):
        if x <= knots[k]:
            break
        total += weights[4 + k] * (x - knots[k]) ** 3
    return total
