"""An inverter's range: P² + Q² ≤ S² and |Q| ≤ S·sin φ (Tziovani 2023, eqs. 4.14 and 4.15)."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Floats, Rows


@dataclass(frozen=True)
class Inverters(Rows):
    """Ratings as columns of shape (sites, 1). An absent inverter is all zeros."""

    kva: Floats
    max_kvar: Floats

    @classmethod
    def rated(cls, kva: Floats, min_power_factor: Floats) -> "Inverters":
        return cls(kva, kva * np.sqrt(1 - min_power_factor**2))

    def headroom_kvar(self, power_kw: Floats) -> Floats:
        """The most reactive power that fits beside an active power."""
        return np.minimum(self.max_kvar, np.sqrt(np.maximum(self.kva**2 - power_kw**2, 0)))

    def clip_kvar(self, power_kw: Floats, wanted_kvar: Floats) -> Floats:
        """The reactive power delivered when active power has priority."""
        headroom_kvar = self.headroom_kvar(power_kw)
        return np.clip(wanted_kvar, -headroom_kvar, headroom_kvar)
