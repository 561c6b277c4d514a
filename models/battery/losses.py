"""The loss models of Tziovani 2023, section 3.2. Charging is positive.

Power is a share of the store's rating, and energy is in hours at that rating, so the equations fit any size.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.special import exprel

from dercosim.models.numerics.arrays import Floats, Rows

LossKind = Literal["lossless", "linear", "self-discharging", "quadratic"]


def decay(self_discharge_per_h: Floats, hours: float | Floats) -> tuple[Floats, Floats]:
    """Return (kept, gain) such that dE/dt = stored − self_discharge_per_h·E ends a step at kept·E + gain·stored."""
    exponent = -self_discharge_per_h * hours
    return np.exp(exponent), hours * exprel(exponent)


@dataclass(frozen=True)
class Losses(Rows):
    """The losses of some stores, with one entry a store (Tziovani 2023, eqs. 3.1 and 3.3 to 3.6).

        losses(P) = max(charge·P, −discharge·P) + quadratic·P²
        dE/dt = P − losses(P) − self_discharge_per_h·E

    Each store has linear losses or quadratic ones, not both.
    """

    charge: Floats  # 1 − η (eq. 3.10)
    discharge: Floats  # 1/η − 1
    quadratic: Floats  # eq. 3.6
    self_discharge_per_h: Floats  # eq. 3.5

    @classmethod
    def of(
        cls, kind: LossKind, efficiencies: tuple[float, float], quadratic: float, self_discharge_per_h: float
    ) -> Self:
        """Return the losses of one store, with those of its parameters that this kind of model has."""
        charge_efficiency, discharge_efficiency = efficiencies
        is_linear = kind in ("linear", "self-discharging")
        charge = 1 - charge_efficiency if is_linear else 0
        discharge = 1 / discharge_efficiency - 1 if is_linear else 0
        if kind != "quadratic":
            quadratic = 0
        if kind != "self-discharging":
            self_discharge_per_h = 0
        return cls(
            charge=np.array([charge], dtype=np.float64),
            discharge=np.array([discharge], dtype=np.float64),
            quadratic=np.array([quadratic], dtype=np.float64),
            self_discharge_per_h=np.array([self_discharge_per_h], dtype=np.float64),
        )

    def at(self, power: Floats) -> Floats:
        """Return the losses at a power, without self-discharge."""
        return np.maximum(self.charge * power, -self.discharge * power) + self.quadratic * power**2

    def chord(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return the intercept and slope of the line that bounds the losses from above between two powers."""
        rise = self.at(high) - self.at(low)
        slope = np.divide(rise, high - low, out=np.zeros_like(rise), where=high > low)
        return self.at(low) - slope * low, slope

    def decay(self, hours: float | Floats) -> tuple[Floats, Floats]:
        """Return (kept, gain) such that a step ends with the energy kept·before + gain·(power − losses).

        This is eq. 3.1, with self-discharge integrated exactly.
        """
        return decay(self.self_discharge_per_h, hours)

    def terminal(self, stored: Floats) -> Floats:
        """Return the power that, less its losses, fills the store at a given rate, or infinity if none is that fast."""
        kept = np.where(stored > 0, 1 - self.charge, 1 + self.discharge)
        discriminant = kept**2 - 4 * self.quadratic * stored
        power = 2 * stored / (kept + np.sqrt(discriminant.clip(min=0)))
        return np.where(discriminant < 0, np.inf, power)

    def follow(self, wanted: Floats, energy: Floats, low: Floats, high: Floats, hours: float) -> tuple[Floats, Floats]:
        """Return the nearest power that takes the store no further out of its range, and the energy after it."""
        kept, gain = self.decay(hours)
        lowest = self.terminal(np.minimum(low - kept * energy, 0) / gain)
        highest = self.terminal(np.maximum(high - kept * energy, 0) / gain)
        power = np.clip(wanted, np.maximum(lowest, -1), np.minimum(highest, 1))
        return power, kept * energy + gain * (power - self.at(power))
