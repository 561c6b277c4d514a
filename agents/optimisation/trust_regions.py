"""The trust regions of successive convexification (Tziovani 2023, section 3.4). Powers are shares of a rating."""

from typing import NamedTuple

import numpy as np

from dercosim.models.numerics.arrays import Floats

_REPAIR_SHRINK = 0.7  # three such steps leave less than 0.1% of the waste that the whole hull allows
_IDLE = 1e-5


class Region(NamedTuple):
    low: Floats | float
    high: Floats | float
    width: float

    @property
    def is_whole(self) -> bool:
        return self.width == 2

    def narrowed(self, centre: Floats, shrink: float, *, opens: bool) -> "Region":
        """Lines 10 to 14 of Algorithm 1 (SCA-GN), which pull the chord down onto the losses.

        With `opens` it is Algorithm 2 (SCA-PL): linear losses are exact over a whole direction, so a region within
        one opens to all of it.
        """
        width, centre = self.width * (1 - shrink), np.clip(centre, -1, 1)
        low, high = np.maximum(centre - width / 2, -1), np.minimum(centre + width / 2, 1)
        sides = [opens & (low > 0), opens & (high < 0)]
        return Region(np.select(sides, [0, -1], low), np.select(sides, [1, 0], high), width)

    def repaired(self, realisable: Floats, *, linear: bool) -> "Region":
        """The next region for a wasteful plan, around the powers that would change the energy as planned.

        Those powers stay feasible, so no region is empty. That lets SCA-PL shrink all the way at once, which gives
        each step a direction. An idle step may then charge.
        """
        if linear:
            return self.narrowed(np.where(np.abs(realisable) <= _IDLE, _IDLE, realisable), 1, opens=True)
        return self.narrowed(realisable, _REPAIR_SHRINK, opens=False)


WHOLE = Region(-1.0, 1.0, 2.0)


def directions(realisable: Floats) -> Floats:
    """The repair of linear losses, as 1 where a store may only charge and −1 where it may only discharge."""
    region = WHOLE.repaired(realisable, linear=True)
    return np.asarray(region.low + region.high)
