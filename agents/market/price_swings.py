"""Whether a cleared price swings from day to day because the retailer's fleet chases it.

A fleet that expects yesterday's prices moves its purchases into the hours that were cheap, and so makes them dear.
Its purchases then alternate from day to day, and so does the price: the cobweb of a market with lagging demand.
"""

import numpy as np

from dercosim.models.numerics.arrays import Floats

_LEAST_SWING = 0.05  # share of the mean price
_CLEAR_CORRELATION = 0.5


def chased_swing(prices: Floats, storing_kw: Floats) -> float:
    """Return the largest change in price from one day to the next if the fleet chased the price, or else 0.

    Each array has two rows, the day before and the day itself. `storing_kw` is the part of the retailer's bid that is
    for batteries. The fleet chased the price if that part moved toward the hours that had been cheap, and the price
    followed.
    """
    if np.isnan(prices).any() or np.isnan(storing_kw).any():
        return 0.0
    price_change = prices[1] - prices[0]
    moved_kw = storing_kw[1] - storing_kw[0]
    swing = float(np.abs(price_change).max())
    is_large = swing > _LEAST_SWING * np.abs(prices).mean()
    is_chased = _correlation(moved_kw, -prices[0]) > 0
    is_followed = _correlation(moved_kw, price_change) > _CLEAR_CORRELATION
    return swing if is_large and is_chased and is_followed else 0.0


def _correlation(one: Floats, other: Floats) -> float:
    """Return Pearson's correlation coefficient, or 0 if either series is constant."""
    scale = one.std() * other.std()
    if not scale:
        return 0.0
    covariance = ((one - one.mean()) * (other - other.mean())).mean()
    return float(covariance / scale)
