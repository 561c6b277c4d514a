"""The range of active and reactive power of an inverter."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Floats, Rows


@dataclass(frozen=True)
class Inverters(Rows):
    """The ratings of inverters, as columns of shape (sites, 1). An absent inverter is all zeros.

        P² + Q² ≤ kva²        |Q| ≤ max_kvar

    These are eqs. 4.14 and 4.15 of Tziovani 2023.
    """

    kva: Floats
    max_kvar: Floats

    @classmethod
    def rated(cls, kva: Floats, min_power_factor: Floats) -> "Inverters":
        """Return inverters whose reactive power is limited to kva·sin φ, where cos φ is the lowest power factor."""
        return cls(kva=kva, max_kvar=kva * np.sqrt(1 - min_power_factor**2))

    def headroom_kvar(self, power_kw: Floats) -> Floats:
        """Return the most reactive power that fits beside an active power."""
        return np.minimum(self.max_kvar, np.sqrt(np.maximum(self.kva**2 - power_kw**2, 0)))

    def clip_kvar(self, power_kw: Floats, wanted_kvar: Floats) -> Floats:
        """Return the reactive power delivered when active power has priority."""
        headroom_kvar = self.headroom_kvar(power_kw)
        return np.clip(wanted_kvar, -headroom_kvar, headroom_kvar)
