"""The loss models of Tziovani 2023, section 3.2. Charging is positive.

Power is a share of the store's rating, and energy is in hours at that rating, so the equations fit any size.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.special import exprel

from dercosim.models.numerics.arrays import Floats, Rows

LossKind = Literal["lossless", "linear", "self-discharging", "quadratic"]


@dataclass(frozen=True)
class Losses(Rows):
    """Arrays have one entry a store. Each store has linear losses or quadratic ones, not both."""

    charge: Floats  # 1 − η, and 1/η − 1 below (eq. 3.10)
    discharge: Floats
    quadratic: Floats  # eq. 3.6
    self_discharge_per_h: Floats  # eq. 3.5

    @classmethod
    def of(
        cls, kind: LossKind, efficiencies: tuple[float, float], quadratic: float, self_discharge_per_h: float
    ) -> Self:
        """One store, with those of its parameters that this kind of model has."""
        linear = 1 - efficiencies[0], 1 / efficiencies[1] - 1
        terms = {
            "lossless": (0, 0, 0, 0),
            "linear": (*linear, 0, 0),
            "self-discharging": (*linear, 0, self_discharge_per_h),
            "quadratic": (0, 0, quadratic, 0),
        }
        return cls(*np.array(terms[kind], dtype=np.float64)[:, None])

    def at(self, power: Floats) -> Floats:
        return np.maximum(self.charge * power, -self.discharge * power) + self.quadratic * power**2

    def chord(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The intercept and slope of the line that bounds the losses from above between two powers."""
        rise = self.at(high) - self.at(low)
        slope = np.divide(rise, high - low, out=np.zeros_like(rise), where=high > low)
        return self.at(low) - slope * low, slope

    def decay(self, hours: float | Floats) -> tuple[Floats, Floats]:
        """Eq. 3.1 with self-discharge integrated exactly: after = kept·before + gain·(power − losses)."""
        exponent = -self.self_discharge_per_h * hours
        return np.exp(exponent), hours * exprel(exponent)

    def terminal(self, stored: Floats) -> Floats:
        """The power that, less its losses, fills the store at a given rate. Infinite if none is that fast."""
        kept = np.where(stored > 0, 1 - self.charge, 1 + self.discharge)
        discriminant = kept**2 - 4 * self.quadratic * stored
        return np.where(discriminant < 0, np.inf, 2 * stored / (kept + np.sqrt(discriminant.clip(min=0))))

    def follow(self, wanted: Floats, energy: Floats, low: Floats, high: Floats, hours: float) -> tuple[Floats, Floats]:
        """The nearest power that takes the store no further out of its range, and the energy after it."""
        kept, gain = self.decay(hours)
        lowest = self.terminal(np.minimum(low - kept * energy, 0) / gain)
        highest = self.terminal(np.maximum(high - kept * energy, 0) / gain)
        power = np.clip(wanted, np.maximum(lowest, -1), np.minimum(highest, 1))
        return power, kept * energy + gain * (power - self.at(power))
