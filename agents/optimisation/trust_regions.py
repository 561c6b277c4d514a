"""The trust regions of successive convexification, which repairs a plan that wastes stored energy.

A relaxed battery's losses may lie anywhere between the true loss curve and its chord. Narrowing the range of power
pulls that chord down onto the curve. Powers are shares of a rating.

The source is section 3.4 of L. Tziovani, "Optimization and Management of Distributed Energy Resources in Power
Systems", PhD dissertation, University of Cyprus, 2023.
"""

from typing import NamedTuple

import numpy as np

from dercosim.models.numerics.arrays import Floats

_REPAIR_SHRINK = 0.7  # three such steps leave less than 0.1% of the waste that the whole hull allows
_IDLE_POWER = 1e-5  # up to which a step counts as idle


class TrustRegion(NamedTuple):
    """A trust region: the range within which a store's power must stay in each step."""

    low: Floats | float
    high: Floats | float
    width: float  # before the range was cut to the rating, or opened to a whole direction

    @property
    def is_whole(self) -> bool:
        """Whether the region still spans all powers from −1 to 1."""
        return self.width == 2

    def narrowed(self, centre: Floats, shrink: float, *, opens: bool) -> "TrustRegion":
        """Return the next region around the powers `centre`, by lines 10 to 14 of Algorithm 1 (SCA-GN).

            width ← (1 − shrink)·width,   low = max(centre − width/2, −1),   high = min(centre + width/2, 1)

        With `opens` it is Algorithm 2 (SCA-PL): linear losses are exact over a whole direction, so a region that lies
        within one direction opens to all of it.
        """
        width = self.width * (1 - shrink)
        centre = np.clip(centre, -1, 1)
        low = np.maximum(centre - width / 2, -1)
        high = np.minimum(centre + width / 2, 1)
        if opens:
            only_charges = low > 0
            only_discharges = high < 0
            low = np.select([only_charges, only_discharges], [0, -1], low)
            high = np.select([only_charges, only_discharges], [1, 0], high)
        return TrustRegion(low=low, high=high, width=width)

    def repair_region(self, realisable: Floats, *, linear: bool) -> "TrustRegion":
        """Return the next region for a wasteful plan, around the powers that would change the energy as planned.

        Those `realisable` powers stay feasible, so no region is empty. For `linear` losses, that lets SCA-PL shrink all
        the way at once, which gives each step a direction. An idle step may then charge.
        """
        if linear:
            centre = np.where(np.abs(realisable) <= _IDLE_POWER, _IDLE_POWER, realisable)
            return self.narrowed(centre, shrink=1, opens=True)
        return self.narrowed(realisable, shrink=_REPAIR_SHRINK, opens=False)


WHOLE_REGION = TrustRegion(low=-1.0, high=1.0, width=2.0)


def directions(realisable: Floats) -> Floats:
    """Return the repair of linear losses, as 1 where a store may only charge and −1 where it may only discharge."""
    region = WHOLE_REGION.repair_region(realisable, linear=True)
    return np.asarray(region.low + region.high)
