"""A store with any of the loss models of Tziovani 2023, section 3.2. Charging is positive."""

from dataclasses import dataclass

import numpy as np

from dercosim.models.arrays import Floats, Rows


@dataclass(frozen=True)
class Stores(Rows):
    """Parameters as columns of shape (stores, 1). Each store has linear losses or quadratic ones, not both."""

    min_mwh: Floats
    max_mwh: Floats
    initial_mwh: Floats
    power_mw: Floats
    charge_loss: Floats  # 1 − η, and 1/η − 1 below (eq. 3.10)
    discharge_loss: Floats
    quadratic_per_mw: Floats  # eq. 3.6

    def loss_mw(self, power_mw: Floats) -> Floats:
        linear_mw = np.maximum(self.charge_loss * power_mw, -self.discharge_loss * power_mw)
        return linear_mw + self.quadratic_per_mw * power_mw**2

    def chord(self, low_mw: Floats, high_mw: Floats) -> tuple[Floats, Floats]:
        """The intercept and slope of the line that bounds the losses from above between two powers."""
        rise_mw, width_mw = self.loss_mw(high_mw) - self.loss_mw(low_mw), high_mw - low_mw
        slope = np.divide(rise_mw, width_mw, out=np.zeros_like(rise_mw), where=width_mw > 0)
        return self.loss_mw(low_mw) - slope * low_mw, slope

    def follow(self, wanted_mw: Floats, hours: float) -> tuple[Floats, Floats]:
        """The plant: the power that its primary controller allows in each step, and the energy after it."""
        power_mw, path_mwh, energy_mwh = np.empty_like(wanted_mw), np.empty_like(wanted_mw), self.initial_mwh
        for t in range(wanted_mw.shape[1]):
            lowest_mw, highest_mw = (
                self._terminal_mw((end - energy_mwh) / hours) for end in (self.min_mwh, self.max_mwh)
            )
            now_mw = np.clip(
                wanted_mw[:, [t]], np.maximum(lowest_mw, -self.power_mw), np.minimum(highest_mw, self.power_mw)
            )
            energy_mwh = energy_mwh + hours * (now_mw - self.loss_mw(now_mw))
            power_mw[:, [t]], path_mwh[:, [t]] = now_mw, energy_mwh
        return power_mw, path_mwh

    def _terminal_mw(self, stored_mw: Floats) -> Floats:
        """The power that, less its losses, changes the energy at a given rate. Infinite if none is that fast."""
        kept = np.where(stored_mw > 0, 1 - self.charge_loss, 1 + self.discharge_loss)
        discriminant = kept**2 - 4 * self.quadratic_per_mw * stored_mw
        return np.where(discriminant < 0, np.inf, 2 * stored_mw / (kept + np.sqrt(discriminant.clip(min=0))))
