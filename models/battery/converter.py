"""A converter's loss as a cubic spline of its AC power (Aaslid et al. 2020, section 3.3).

Powers are shares of the converter's rating. The loss is the same in both directions.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from dercosim.models.numerics import spline
from dercosim.models.numerics.arrays import Floats, compiled
from dercosim.models.numerics.newton import clip


class ConverterModel(NamedTuple):
    """A converter's loss curve: DC power = AC power − loss(|AC power|), where power towards the DC side is positive."""

    knots: Floats
    weights: Floats

    def loss(self, power: Any, maximum: Callable[[Any, Any], Any] = np.maximum) -> Any:
        """Return the loss at an AC power in either direction."""
        terms = spline.terms(maximum(power, -power), self.knots, maximum)
        return spline.weighted_sum(self.weights, terms)


def fit_converter(power: Floats, loss: Floats) -> ConverterModel:
    """Return the spline through losses at rising powers from 0 to 1.

    It is level at 0, so its mirror image joins smoothly.
    """
    curve = CubicSpline(power, loss, bc_type=("clamped", "not-a-knot"))
    knots = power[1:-1].copy()
    return ConverterModel(knots=knots, weights=spline.weights_of(curve, knots))


@cache
def modelled_converter() -> ConverterModel:
    """Return a converter that is modelled, not measured: 0.3% standby loss and 97% efficiency at its rating."""
    power = np.array([0, 0.1, 0.2, 0.3, 0.5, 0.75, 1])
    return fit_converter(power, 0.003 + 0.008 * power + 0.02 * power**2)


@compiled
def dc_power(converter: ConverterModel, ac: float) -> float:
    """Return the power that reaches the DC side when the converter draws `ac`."""
    return ac - spline.value(converter.knots, converter.weights, abs(ac))


@compiled
def ac_power(converter: ConverterModel, dc: float) -> float:
    """Return the AC power at which `dc` reaches the DC side. Beyond the rating, the loss is that at the rating.

    The loss changes far more slowly than the power, so substitution converges.
    """
    ac = dc
    for _ in range(50):
        within_rating = clip(ac, -1.0, 1.0)
        shortfall = dc - dc_power(converter, within_rating) - (ac - within_rating)
        ac += shortfall
        if abs(shortfall) < 1e-13:
            break
    return ac
