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
    """It loses b·|P| + c·C, with one pair (b, c) while charging and another otherwise (eqs. 5.4a to 5.4d)."""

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
        """(kept, gain) such that a constant power P takes the energy from C to kept·C + gain·P.

        This integrates eq. 5.1e exactly, so planners and plant agree whatever their steps.
        """
        standby = self.charge_standby_per_h if charging else self.discharge_standby_per_h
        effective_hours = -math.expm1(-standby * hours) / standby if standby > 0 else hours
        return math.exp(-standby * hours), effective_hours * (
            1 - self.charge_loss if charging else 1 + self.discharge_loss
        )

    def after_kwh(self, energy_kwh: float, power_kw: float, hours: float) -> float:
        kept, gain = self.plane(hours, charging=power_kw > 0)
        return kept * energy_kwh + gain * power_kw

    def limit_kw(self, energy_kwh: float) -> float:
        """Eq. 5.4e, within the rating."""
        return self.power_kw * min(
            self.empty_share + self.root_share * math.sqrt(max(energy_kwh, 0) / self.capacity_kwh), 1
        )

    def chords(self) -> tuple[Floats, Floats]:
        """Intercepts in kW and slopes in kW per kWh of lines whose minimum never exceeds the limit (eq. 5.5c)."""
        energy_kwh = (
            self.capacity_kwh * np.linspace(0, min((1 - self.empty_share) / self.root_share, 1), _CHORDS + 1) ** 2
        )
        limit_kw = np.array([self.limit_kw(energy) for energy in energy_kwh])
        slopes = np.diff(limit_kw) / np.diff(energy_kwh)
        return limit_kw[:-1] - slopes * energy_kwh[:-1], slopes

    def clip_kw(self, wanted_kw: float, energy_kwh: float, hours: float) -> float:
        """The primary controller: the nearest power within the limit that neither overfills nor overdraws."""
        kept, gain = self.plane(hours, charging=wanted_kw > 0)
        room_kwh = self.capacity_kwh - kept * energy_kwh if wanted_kw > 0 else kept * energy_kwh
        return math.copysign(min(abs(wanted_kw), self.limit_kw(energy_kwh), max(room_kwh, 0) / gain), wanted_kw)
