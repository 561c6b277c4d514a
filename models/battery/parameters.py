"""A battery with linear charge and discharge losses (Tziovani 2023, eqs. 4.9 to 4.12). Charging is positive."""

from dataclasses import dataclass, replace

import numpy as np

from dercosim.models.battery.losses import decay
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats, Rows, compiled_in_place


@dataclass(frozen=True)
class Batteries(Rows):
    """The parameters of batteries with linear losses (Tziovani 2023, eqs. 4.9 to 4.12).

        dE/dt = stored(P) − self_discharge_per_h·E,   −discharge_kw ≤ P ≤ charge_kw
        stored(P) = charge_efficiency·P while P > 0, and P/discharge_efficiency otherwise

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
    charge_share: Floats  # of `power_kw`
    discharge_share: Floats
    self_discharge_per_h: Floats  # as the planner takes it to be; a plant has its own `Losses`

    @property
    def charge_kw(self) -> Floats:
        """The most that each battery charges."""
        return self.charge_share * self.power_kw

    @property
    def discharge_kw(self) -> Floats:
        """The most that each battery discharges."""
        return self.discharge_share * self.power_kw

    def decay(self, hours: float) -> tuple[Floats, Floats]:
        """Return (kept, gain) such that a step ends with the energy kept·before + gain·stored(P)."""
        return decay(self.self_discharge_per_h, hours)

    def path_kwh(self, start_kwh: Floats, stored_kw: Floats, hours: float) -> Floats:
        """Return the energy after each step, given the power that each step stores."""
        kept, gain = self.decay(hours)
        path_kwh = np.ascontiguousarray(gain * stored_kw)
        path_kwh[:, :1] += kept * start_kwh
        _accumulate(path_kwh, kept)
        return path_kwh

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
        """Return the rate at which a power at the terminals changes stored energy, without self-discharge."""
        return np.where(power_kw > 0, power_kw * self.charge_efficiency, power_kw / self.discharge_efficiency)

    def terminal_kw(self, stored_kw: Floats) -> Floats:
        """Return the power at the terminals that changes stored energy at a given rate."""
        return np.where(stored_kw > 0, stored_kw / self.charge_efficiency, stored_kw * self.discharge_efficiency)

    def clip_kw(self, wanted_kw: Floats, energy_kwh: Floats, hours: float) -> Floats:
        """Return the nearest power that takes the battery no further out of its range."""
        kept, gain = self.decay(hours)
        highest_kw = self.terminal_kw(np.maximum(self.max_kwh - kept * energy_kwh, 0) / gain)
        lowest_kw = self.terminal_kw(np.minimum(self.min_kwh - kept * energy_kwh, 0) / gain)
        return np.clip(wanted_kw, np.maximum(lowest_kw, -self.discharge_kw), np.minimum(highest_kw, self.charge_kw))

    def wear_per_hour(self, power_kw: Floats) -> Floats:
        """Return the cost of wear, which is linear in the power discharged and quadratic in the power either way."""
        return self.wear_per_kwh * np.maximum(-power_kw, 0) + self.wear_per_kw2h * power_kw**2


@compiled_in_place
def _accumulate(energy_kwh: Floats, kept: Floats) -> None:
    """Add to each step's energy the share that its battery keeps of the energy before it."""
    for row in range(len(energy_kwh)):
        before_kwh = 0.0
        for t in range(energy_kwh.shape[1]):
            before_kwh = energy_kwh[row, t] + kept[row, 0] * before_kwh
            energy_kwh[row, t] = before_kwh
