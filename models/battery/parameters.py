"""A battery with linear charge and discharge losses (Tziovani 2023, eqs. 4.9 to 4.12). Charging is positive."""

from dataclasses import dataclass, replace

import numpy as np

from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats, Rows


@dataclass(frozen=True)
class Batteries(Rows):
    """The parameters of batteries with linear losses (Tziovani 2023, eqs. 4.9 to 4.12).

        dE/dt = charge_efficiency·P while P > 0, and P/discharge_efficiency otherwise

    Fields are columns of shape (sites, 1). An absent battery has no power and no capacity.
    """

    capacity_kwh: Floats
    power_kw: Floats
    min_kwh: Floats
    max_kwh: Floats
    initial_kwh: Floats
    final_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_per_kwh: Floats
    wear_per_kw2h: Floats

    def faded(self, capacity_kwh: Floats) -> "Batteries":
        """Return the same batteries with less capacity. Their range and end target shrink with it."""
        share = np.divide(capacity_kwh, self.capacity_kwh, out=np.ones_like(capacity_kwh), where=self.capacity_kwh > 0)
        return replace(
            self,
            capacity_kwh=capacity_kwh,
            min_kwh=share * self.min_kwh,
            max_kwh=share * self.max_kwh,
            final_kwh=share * self.final_kwh,
        )

    def save(self) -> Saved:
        """Return the fields that fading changes."""
        return {name: getattr(self, name) for name in ("capacity_kwh", "min_kwh", "max_kwh", "final_kwh")}

    def stored_kw(self, power_kw: Floats) -> Floats:
        """Return the rate at which stored energy changes under a power at the terminals."""
        return np.where(power_kw > 0, power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)

    def terminal_kw(self, stored_kw: Floats) -> Floats:
        """Return the power at the terminals that changes stored energy at a given rate."""
        return np.where(stored_kw > 0, stored_kw / self.charge_efficiency, stored_kw * self.discharge_efficiency)

    def clip_kw(self, wanted_kw: Floats, energy_kwh: Floats, hours: float) -> Floats:
        """Return the nearest power that takes the battery no further out of its range."""
        highest_kw = self.terminal_kw(np.maximum(self.max_kwh - energy_kwh, 0) / hours)
        lowest_kw = self.terminal_kw(np.minimum(self.min_kwh - energy_kwh, 0) / hours)
        return np.clip(wanted_kw, np.maximum(lowest_kw, -self.power_kw), np.minimum(highest_kw, self.power_kw))

    def wear_per_hour(self, power_kw: Floats) -> Floats:
        """Return the cost of wear, which is linear in the power discharged and quadratic in the power either way."""
        return self.wear_per_kwh * np.maximum(-power_kw, 0) + self.wear_per_kw2h * power_kw**2
