"""A flywheel's losses and power limit (Tziovani 2023, section 5.3). Charging is positive."""

import math
from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Floats

# The losses while charging and discharging, then the standby losses an hour, of section 5.5's two flywheels.
PRESETS = {"commercial": (0.075, 0.075, 0.2, 0.2), "prototype": (0.106, 0.223, 0.394, 0.419)}
_CHORDS = 10


@dataclass(frozen=True)
class Flywheel:
    """A flywheel with stored energy C and power P (Tziovani 2023, eqs. 5.1e and 5.4a to 5.4e).

        dC/dt = P − b·|P| − c·C
        |P| ≤ power_kw·min(empty_share + root_share·√(C/capacity), 1)

    It has one pair of loss coefficients (b, c) while it charges, and another otherwise.
    """

    capacity_kwh: float
    power_kw: float
    charge_loss: float
    discharge_loss: float
    charge_standby_per_h: float
    discharge_standby_per_h: float
    # Eq. 5.4e, as shares of rated power and with the state of charge as a fraction. These are the 6 kW prototype's.
    empty_share: float = 0.172 / 6
    root_share: float = 6.22 / 6

    def plane(self, hours: float, *, charging: bool) -> tuple[float, float]:
        """Return (kept, gain) such that a constant power P takes the energy from C to kept·C + gain·P.

        This integrates eq. 5.1e exactly, so planners and plant agree whatever their steps.
        """
        standby = self.charge_standby_per_h if charging else self.discharge_standby_per_h
        effective_hours = -math.expm1(-standby * hours) / standby if standby > 0 else hours
        stored_per_kw = 1 - self.charge_loss if charging else 1 + self.discharge_loss
        return math.exp(-standby * hours), effective_hours * stored_per_kw

    def after_kwh(self, energy_kwh: float, power_kw: float, hours: float) -> float:
        """Return the stored energy after a step at constant power."""
        kept, gain = self.plane(hours, charging=power_kw > 0)
        return kept * energy_kwh + gain * power_kw

    def limit_kw(self, energy_kwh: float) -> float:
        """Return the most power in either direction at a stored energy: eq. 5.4e, within the rating."""
        soc = max(energy_kwh, 0) / self.capacity_kwh
        return self.power_kw * min(self.empty_share + self.root_share * math.sqrt(soc), 1)

    def chords(self) -> tuple[Floats, Floats]:
        """Return lines whose minimum never exceeds the limit (eq. 5.5c): intercepts in kW, and slopes in kW per kWh."""
        root_soc_at_rating = min((1 - self.empty_share) / self.root_share, 1)
        energy_kwh = self.capacity_kwh * np.linspace(0, root_soc_at_rating, _CHORDS + 1) ** 2
        limit_kw = np.array([self.limit_kw(energy) for energy in energy_kwh])
        slopes = np.diff(limit_kw) / np.diff(energy_kwh)
        return limit_kw[:-1] - slopes * energy_kwh[:-1], slopes

    def clip_kw(self, wanted_kw: float, energy_kwh: float, hours: float) -> float:
        """Return the primary controller's power: the nearest within the limit that neither overfills nor overdraws."""
        kept, gain = self.plane(hours, charging=wanted_kw > 0)
        room_kwh = self.capacity_kwh - kept * energy_kwh if wanted_kw > 0 else kept * energy_kwh
        size_kw = min(abs(wanted_kw), self.limit_kw(energy_kwh), max(room_kwh, 0) / gain)
        return math.copysign(size_kw, wanted_kw)
