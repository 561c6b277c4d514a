"""Safeguarded Newton steps for increasing functions that have flat stretches and steep ramps."""

import math

from dercosim.models.numerics.arrays import compiled

MAX_TRIALS = 200
_TRUSTED_TRIALS = 8  # after these, every second trial halves the bracket, which bounds the work


@compiled
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@compiled
def newton(at: float, excess: float, slope: float, trial: int) -> float:
    """Return Newton's next trial, at − excess/slope, or NaN where the function is flat or bisection is due."""
    if slope <= 0 or (trial > _TRUSTED_TRIALS and trial % 2 == 0):
        return math.nan
    return at - excess / slope


@compiled
def trial_in_bracket(proposal: float, low: float, high: float, landmarks: tuple[float, ...], scale: float) -> float:
    """Return a trial strictly inside a bracket: the proposal, else a landmark, else the middle or a longer stride.

    Landmarks mark ramps so narrow that halving would take long to find them.
    The result is not inside the bracket only if no float is.
    """
    if low < proposal < high:
        return proposal
    for landmark in landmarks:
        if low < landmark < high:
            return landmark
    if high == math.inf:
        return low + scale + abs(low)
    if low == -math.inf:
        return high - scale - abs(high)
    return 0.5 * (low + high)
