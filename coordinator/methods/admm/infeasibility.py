"""How ADMM recognises a horizon whose limits cannot be kept, without waiting for its residuals.

The network step gives a limit up once its multiplier has risen to the violation price. Two things make that slow. The
multiplier rises by only ρ times the gap between the plans and the network in each round, so a small gap takes hundreds
of rounds. And then the violation can move between steps at no cost, so the residuals hardly fall any further.
"""

from collections import deque

import numpy as np

from dercosim.coordinator.methods.admm.network_worker import LimitCheck, RoundProgress
from dercosim.models.numerics.arrays import Bools

_HIGH_PRICE = 2  # times the usual price
_STALLED = 0.95  # share of the last round's gap
_STALLED_ROUNDS = 2

_PROGRESS = 0.003  # share of the violation
_PATIENCE = 15  # rounds


class Stalls:
    """A watch for steps whose price climbs round after round while the plans come no nearer to the network's."""

    def __init__(self, steps: int, usual_price: float) -> None:
        self._usual_price = usual_price
        self._rounds = np.zeros(steps)
        self._apart_kw = np.full(steps, np.inf)
        self._price = np.zeros(steps)

    def update(self, progress: RoundProgress, is_apart: Bools) -> Bools:
        """Take in a round, and return which steps have stalled. `is_apart` marks those that are out of tolerance."""
        is_high = progress.highest_price > _HIGH_PRICE * self._usual_price
        is_climbing = is_high & (progress.highest_price > self._price)
        is_stalled = is_apart & is_climbing & (progress.apart_kw > _STALLED * self._apart_kw)
        self._rounds = np.where(is_stalled, self._rounds + 1, 0)
        self._apart_kw = progress.apart_kw
        self._price = progress.highest_price
        return self._rounds >= _STALLED_ROUNDS


class LeastViolation:
    """A record of the violation of the sites' own plans, for as long as the network step gives some limit up."""

    def __init__(self) -> None:
        self._least_kw = np.inf
        self._recent_kw: deque[float] = deque(maxlen=2 * _PATIENCE)
        self._rounds = 0  # since the violation last fell

    def update(self, check: LimitCheck | None) -> None:
        """Take in a round's check. None stands for a round in which no price was near the violation price."""
        if check is None or not check.given_up.any():
            self._least_kw = np.inf
            self._recent_kw.clear()
            self._rounds = 0
            return
        violation_kw = check.violation_kw.sum()
        self._recent_kw.append(violation_kw)
        self._rounds += 1
        if violation_kw < (1 - _PROGRESS) * self._least_kw:
            self._least_kw = violation_kw
            self._rounds = 0

    @property
    def is_reached(self) -> bool:
        """Whether sites have long answered the violation price without breaking the limits less.

        The violation must be back at its least, or have settled above a dip that the rounds only passed through.
        """
        if self._rounds < _PATIENCE:
            return False
        is_at_least = self._recent_kw[-1] <= (1 + _PROGRESS) * self._least_kw
        has_settled = self._rounds >= 2 * _PATIENCE and max(self._recent_kw) <= (1 + _PROGRESS) * min(self._recent_kw)
        return is_at_least or has_settled
