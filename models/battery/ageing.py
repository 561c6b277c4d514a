"""A battery's wear.

Cycles are counted by the rainflow method, or priced in depth segments (Tziovani 2023, section 6.3.2, after Xu et al.
2018). The state of charge and the charging power are priced by eq. 1 of Tenfen et al. 2016.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import rainflow

from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats

TENFEN_PRICE_PER_KWH = 400.0  # the price of the battery for which Tenfen et al. state their coefficients


def life_lost(depth: Floats, factor: float, exponent: float) -> Floats:
    """The share of its life that a battery loses in one cycle of a depth (eq. 6.9)."""
    return factor * depth**exponent


class Life(NamedTuple):
    factor: float
    exponent: float
    end_share: float  # of its capacity that a battery has left at the end of its life


def fit_life(depth: Floats, cycles: Floats, end_share: float) -> Life:
    """The power law that fits the cycles which a battery lasts at each depth, by least squares on logarithms."""
    exponent, log_factor = np.polyfit(np.log(depth), -np.log(cycles), 1)
    return Life(float(np.exp(log_factor)), float(exponent), end_share)


class Rainflow:
    """Counts the cycles of a state of charge that arrives in pieces. It keeps only the turns that are still open."""

    def __init__(self, life: Life, soc: float) -> None:
        self._life, self._open, self._closed = life, np.array([soc]), np.zeros(2)

    def save(self) -> Saved:
        return {"open": self._open.tolist(), "closed": self._closed.tolist()}

    def restore(self, saved: Saved) -> None:
        self._open, self._closed = np.array(saved["open"]), np.array(saved["closed"])

    def extend(self, socs: Floats) -> Floats:
        """The equivalent full cycles so far, and the share of its life that they have cost."""
        path, turns, halves = np.append(self._open, socs), set(), np.zeros(2)
        for depth, _, count, *ends in rainflow.extract_cycles(path.tolist()):
            wear = count * np.array([depth, life_lost(depth, *self._life[:2])])
            if count == 1:
                self._closed += wear
            else:
                halves += wear
                turns.update(ends)
        self._open = path[sorted(turns)]
        return self._closed + halves


@dataclass(frozen=True)
class Segments:
    """A battery's capacity cut into equal segments, each dearer to discharge than the one before."""

    size_kwh: float
    cost_per_kwh: Floats  # of stored energy taken out

    @classmethod
    def of(
        cls, capacity_kwh: float, replacement_per_kwh: float, factor: float, exponent: float, count: int
    ) -> "Segments":
        """Eq. 6.17, per kWh stored rather than per kWh delivered."""
        lost = life_lost(np.linspace(0, 1, count + 1), factor, exponent)
        return cls(capacity_kwh / count, replacement_per_kwh * count * np.diff(lost))

    def fill(self, energy_kwh: float) -> Floats:
        """The energy in each segment when the cheapest are filled first."""
        return _cheapest_first(energy_kwh, np.full(len(self.cost_per_kwh), self.size_kwh))

    def cycle(self, held_kwh: Floats, change_kwh: float) -> tuple[Floats, float]:
        """The segments after a change in stored energy, and its cost. On a closed cycle this is rainflow counting."""
        if change_kwh >= 0:
            return held_kwh + _cheapest_first(change_kwh, self.size_kwh - held_kwh), 0.0
        taken_kwh = _cheapest_first(-change_kwh, held_kwh)
        return held_kwh - taken_kwh, float(self.cost_per_kwh @ taken_kwh)


class TenfenWear(NamedTuple):
    """The cost of an hour of a battery's use (Tenfen et al. 2016, eq. 1).

        cost = price/400 · (BB·E·(SoC − AB)² + FB·P_discharge + GB·P_charge + HB·P_charge²/E)

    E is the capacity, and SoC is the state of charge as a step begins. The paper leaves E out of the first term, but
    the costs in its Table 2 need it. The defaults are its Table 1. For several batteries, each field is an array.
    """

    price_per_kwh: float = TENFEN_PRICE_PER_KWH  # of a new battery
    best_soc: float = 0.37  # AB
    soc_cost_per_kwh_h: float = 0.42  # BB
    discharge_cost_per_kwh: float = 0.0  # FB
    charge_cost_per_kwh: float = 0.006  # GB
    fast_charge_cost_per_kwh: float = 0.0065  # HB

    def cost_per_hour(self, capacity_kwh: Floats | float, soc: Floats | float, power_kw: Floats | float) -> Floats:
        """Charging is positive."""
        charge_kw = np.maximum(power_kw, 0)
        discharge_kw = charge_kw - power_kw
        resting = self.soc_cost_per_kwh_h * capacity_kwh * (soc - self.best_soc) ** 2
        discharging = self.discharge_cost_per_kwh * discharge_kw
        charging = self.charge_cost_per_kwh * charge_kw + self.fast_charge_cost_per_kwh * charge_kw**2 / capacity_kwh
        return np.asarray(self.price_per_kwh / TENFEN_PRICE_PER_KWH * (resting + discharging + charging))


def _cheapest_first(amount_kwh: float, room_kwh: Floats) -> Floats:
    return np.clip(amount_kwh - (np.cumsum(room_kwh) - room_kwh), 0, room_kwh)
