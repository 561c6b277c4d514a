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


class ConverterModel(NamedTuple):
    knots: Floats
    weights: Floats

    def loss(self, power: Any, maximum: Callable[[Any, Any], Any] = np.maximum) -> Any:
        parts = spline.terms(maximum(power, -power), self.knots, maximum)
        return sum(weight * part for weight, part in zip(self.weights.tolist(), parts, strict=True))


def fit_converter(power: Floats, loss: Floats) -> ConverterModel:
    """The spline through losses at rising powers from 0 to 1. It is level at 0, so its mirror image joins smoothly."""
    through = CubicSpline(power, loss, bc_type=("clamped", "not-a-knot"))
    return ConverterModel(power[1:-1].copy(), spline.weights_of(through, power[1:-1]))


@cache
def modelled_converter() -> ConverterModel:
    """A modelled converter, not a measured one: 0.3% standby loss and 97% efficiency at its rating."""
    power = np.array([0, 0.1, 0.2, 0.3, 0.5, 0.75, 1])
    return fit_converter(power, 0.003 + 0.008 * power + 0.02 * power**2)


@compiled
def dc_power(converter: ConverterModel, ac: float) -> float:
    """What reaches the DC side when the converter draws `ac`."""
    return ac - spline.value(converter.knots, converter.weights, abs(ac))


@compiled
def ac_power(converter: ConverterModel, dc: float) -> float:
    """The inverse of `dc_power`. The loss changes far more slowly than the power, so substitution converges."""
    ac = dc
    for _ in range(50):
        short = dc - dc_power(converter, min(max(ac, -1.0), 1.0)) - (ac - min(max(ac, -1.0), 1.0))
        ac += short
        if abs(short) < 1e-13:
            break
    return ac
